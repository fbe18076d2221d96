"""Random affine expressions, as source text."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.trees.draws import Draws, Shape
from benchmarks.trees.model import dense

#: An expression is drawn again if it has more entries than this, or a larger one at the anchor.
#: The models then stay small and well scaled, so that Clarabel can judge them.
MOST_ENTRIES, LARGEST_ENTRY = 100, 1e3


class AffineTrees(Draws):
    def attempt(
        self, grow: Callable[[], Any], accept: Callable[[cp.Expression], bool] = lambda e: True
    ) -> str:
        for _ in range(40):
            try:
                text = grow()
                e = self.get(text)
                value = dense(e.value)
                if (
                    0 < e.size <= MOST_ENTRIES
                    and value.shape == e.shape
                    and np.abs(value).max() < LARGEST_ENTRY
                    and accept(e)
                ):
                    return text
            except Exception:
                continue
        raise LookupError("No expression was found.")

    def affine(self, depth: int) -> str:
        if self.shared and self.chance(0.12):
            return self.pick(*self.shared)
        text = self.pick(*self.variables)
        for _ in range(self.between(0, depth)):
            text = self.attempt(partial(self.affine_step, text, depth - 1))
        if self.chance(0.1):
            self.shared.append(text := self.name("e", text))
        return text

    def real(self, e: str) -> str:
        return (
            f"cp.{self.pick('real', 'real', 'imag') if 'trace' not in e else 'real'}({e})"
            if self.get(e).is_complex()
            else e
        )

    def fitted(self, e: str, shape: Shape) -> str:
        own, size = self.get(e).shape, int(np.prod(shape))
        if own == shape:
            return e
        flat, count = f"cp.vec({e}, order='{self.pick('C', 'F')}')", self.get(e).size
        if count > size and self.chance(0.5):
            flat = f"{flat}[:{size}]"
        elif count != size:
            if len(own) == len(shape) == 2:
                left, right = self.numbers((shape[0], own[0])), self.numbers((own[1], shape[1]))
                return f"({self.literal(left)} @ {e} @ {self.literal(right)})"
            flat = f"{flat}[{self.rng.integers(count, size=size).tolist()}]"
        return f"cp.reshape({flat}, {shape}, order='{self.pick('C', 'F')}')"

    def key(self, n: int) -> str:
        a, b = sorted(self.rng.choice(n + 1, 2, replace=False))
        listed = self.rng.integers(-n, n, size=self.between(1, 4)).tolist()
        mask = f"np.array({(self.rng.random(n) < 0.6).tolist()})"
        return self.pick(
            ":",
            ":",
            f"{a}:{b}",
            f"{a}:{b}",
            "::-1",
            "::2",
            f"{b - 1}::-2",
            f"{a}",
            "-1",
            f"{listed}",
            mask,
        )

    def axis(self, e: str, may_keep: bool = True) -> str:
        ndim = self.get(e).ndim
        if ndim == 0 or self.chance(0.25):
            return ""
        axis = self.between(-ndim, ndim - 1) if self.chance(0.15) else self.between(0, ndim - 1)
        return f", axis={axis}" + (", keepdims=True" if may_keep and self.chance(0.3) else "")

    def broadcastable(self, shape: Shape) -> Shape:
        return self.pick(shape, shape, shape, (), shape[-1:], tuple(self.pick(1, k) for k in shape))

    def moved(self, e: str) -> str:
        """A step that only moves or adds entries, and so keeps the curvature."""
        shape, size, order = self.get(e).shape, self.get(e).size, self.pick("'C'", "'F'")
        rows = self.pick(*[k for k in range(1, size + 1) if size % k == 0])

        def lists(length: int) -> str:
            return ", ".join(str(self.rng.integers(k, size=length).tolist()) for k in shape)

        return self.pick(
            lambda: f"{e}[{', '.join(self.key(k) for k in shape)}]",
            lambda: f"{e}[{', '.join(self.key(k) for k in shape)}]",
            lambda: f"{e}[{self.key(shape[0])}]",
            lambda: f"{e}[{lists(4)}]",
            lambda: f"{e}[np.array({(self.rng.random(shape) < 0.5).tolist()})]",
            lambda: f"{e}[np.ix_({lists(2)})]",
            lambda: f"{e}.T",
            lambda: f"cp.reshape({e}, {(rows, size // rows)}, order={order})",
            lambda: f"cp.reshape({e}, {self.pick((rows, -1, 2), (2, rows, -1))}, order={order})",
            lambda: f"cp.vec({e}, order={order})",
            lambda: f"cp.diag({e}, {self.pick(0, 0, 0, 1, -1)})",
            lambda: f"cp.upper_tri({e})",
            lambda: f"cp.trace({e})",
            lambda: f"cp.sum({e}{self.axis(e)})",
            lambda: f"cp.mean({e}{self.axis(e)})",
            lambda: f"cp.cumsum({e}{self.axis(e, False)})",
            lambda: f"cp.multiply({self.weights(self.broadcastable(shape))}, {e})",
            lambda: f"({self.weights(self.pick((), (2,)) + shape[-2:][:1])} @ {e})",
            lambda: f"cp.broadcast_to({e}, {(2, *shape)})",
            lambda: self.pick(
                f"{e}[None]", f"{e}[..., None]", f"cp.squeeze({e})", f"cp.swapaxes({e}, 0, -1)"
            ),
            lambda: f"cp.transpose({e}, {tuple(self.rng.permutation(len(shape)).tolist())})",
        )()

    def affine_step(self, e: str, depth: int) -> str | None:
        if self.chance(0.42):
            return self.moved(e)
        shape, k = self.get(e).shape, self.between(1, 4)

        def other(wanted: Shape = shape) -> str:
            return (
                self.data(wanted)
                if self.chance(0.25)
                else self.fitted(self.affine(max(depth, 0)), wanted)
            )

        def parts() -> str:
            dims = self.pick(
                *[(a, shape[0] // a) for a in range(1, shape[0] + 1) if shape[0] % a == 0]
            )
            dims = (2, 2, 2) if shape[0] == 8 and self.chance(0.5) else dims
            return f"{dims}, {self.between(0, len(dims) - 1)}"

        def divisor() -> str:
            sizes = np.round(self.rng.uniform(0.5, 2, self.broadcastable(shape)), 1)
            return self.literal(sizes * self.pick(1, -1))

        def sandwich() -> str:
            A = self.data((k, shape[0]))
            return self.pick("({})", "cp.diag({})").format(f"{A} @ {e} @ {A}.T")

        return self.pick(
            lambda: f"({e} {self.pick('+', '-')} {other(self.broadcastable(shape))})",
            lambda: f"({other(self.broadcastable(shape))} {self.pick('+', '-')} {e})",
            lambda: f"({e} {self.pick('+', '-')} {e}.{self.pick('T', 'H')})",
            lambda: f"({self.data(self.pick((k,), (k,), (), (2, k)) + shape[-2:][:1])} @ {e})",
            lambda: f"({e} @ {self.data(shape[-1:] + self.pick((k,), (k,), ()))})",
            sandwich,
            lambda: f"cp.multiply({self.data(self.broadcastable(shape))}, {e})",
            lambda: f"cp.multiply({e}, {self.data(self.pick((k, 1), (k, *shape)))})",
            lambda: self.pick(f"(-{e})", f"({self.data(())} * {e})"),
            lambda: f"({e} / {divisor()})",
            lambda: "cp.kron({}, {})".format(
                *self.rng.permutation([e, self.data((self.between(1, 2), self.between(1, 2)))])
            ),
            lambda: f"cp.partial_trace({e}, {parts()})",
            lambda: f"cp.partial_transpose({e}, {parts()})",
            lambda: f"cp.{self.pick('hstack', 'vstack')}([{e}, {other()}])",
            lambda: (
                f"cp.{self.pick('concatenate', 'stack')}([{other()}, {e}], "
                f"axis={self.between(0, len(shape) - 1)})"
            ),
            lambda: (
                f"cp.bmat([[{e}, {other((shape[0], k))}], "
                f"[{other((1, shape[1]))}, {other((1, k))}]])"
            ),
            lambda: f"cp.hstack([{e}[i] * (i + 1) for i in range({shape[0]})])",
            lambda: f"sum({e}[i] * (i - 1.5) for i in range({shape[0]}))",
            lambda: f"cp.diff({e}, {self.between(1, 2)}, axis={self.between(0, len(shape) - 1)})",
            lambda: (
                f"cp.{self.pick('real', 'imag', 'conj', 'conj')}({e})"
                if self.get(e).is_complex()
                else None
            ),
            lambda: f"cp.convolve({self.data((k,))}, {e})",
            lambda: "cp.outer({}, {})".format(*self.rng.permutation([e, self.data((k,))])),
            lambda: "cp.vdot({}, {})".format(*self.rng.permutation([e, self.data(shape)])),
            lambda: f"cp.trace({self.data(shape[::-1])} @ {e})",
            lambda: f"cp.vec_to_upper_tri({e}, strict={self.chance(0.5)})",
            lambda: f"cp.quad_form({self.literal(self.numbers(shape[:1]))}, {e})",
            lambda: (
                f"cp.einsum('{self.pick('ij,jk->ik', 'ij,kj->ki', 'ij,ij->j', 'ii,ij->j')}', "
                f"{e}, {self.data(shape)})"
            ),
        )()
