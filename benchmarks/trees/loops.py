"""Terms and constraints that are written as Python loops, which the compiler gathers."""

import numpy as np

from benchmarks.trees.convex import is_convex
from benchmarks.trees.draws import Shape
from benchmarks.trees.model import dense
from benchmarks.trees.variables import Variables


class Loops(Variables):
    def looped(self, count: int) -> str:
        """An affine expression in the index i. It is checked at every i."""

        def each(shape: Shape) -> str:
            style = self.pick("own", "own", "own", "same", "parameter")
            if style == "same":
                return self.data(shape)
            values = self.numbers((count, *shape), self.is_complex and self.chance(0.3))
            if style == "parameter" and self.chance(0.3):
                return self.name("p", f"parameter(np.array({values.tolist()}))") + "[i]"
            return self.literal(values, False) + "[i]"

        def indices(n: int) -> str:
            return (
                self.literal(self.rng.integers(-n * self.chance(0.2), n, size=count), False) + "[i]"
            )

        def step(e: str) -> str:
            shape, k = self.get(e).shape, self.between(1, 3)
            return self.pick(
                lambda: f"{e}[{', '.join(map(indices, shape))}]",
                lambda: f"{e}[{', '.join(map(indices, shape))}]",
                lambda: f"{e}[{indices(shape[0])}]",
                lambda: f"({each(self.pick((), (k,)) + shape[-2:][:1])} @ {e})",
                lambda: f"({e} @ {each(shape[-1:] + self.pick((), (k,)))})",
                lambda: f"cp.trace({each(shape[::-1])} @ {e})",
                lambda: f"cp.trace({e} @ {each(shape[::-1])})",
                lambda: f"cp.sum(cp.multiply({each(self.broadcastable(shape))}, {e}))",
                lambda: f"cp.multiply({e}, {each(self.broadcastable(shape))})",
                lambda: f"({e} - {each(self.broadcastable(shape))})",
                lambda: f"({e} / (1 + i % 3))",
                lambda: f"cp.quad_form({each(shape[:1])}, {e})",
                lambda: f"cp.vdot({each(shape)}, {e})",
                lambda: f"({e} + {self.fitted(self.affine(1), self.broadcastable(shape))})",
                lambda: f"cp.diag({e}, (-1) ** i)",
                lambda: self.moved(e),
            )()

        def holds(text: str) -> str | None:
            shapes = {e.shape for e in self.get(f"[{text} for i in range({count})]")}
            return text if len(shapes) == 1 else None

        self.scope["i"], shared = 0, self.affine(1)
        text = self.name("e", shared) if self.chance(0.7) else shared
        for _ in range(self.between(1, 3)):
            text = self.attempt(lambda e=text: holds(step(e)))
        if self.get(text).size > 4:
            text = self.attempt(lambda: holds(step(text)), lambda e: e.size <= 4)
        return text

    def loop(self) -> None:
        count = self.between(16, 19)
        e = self.looped(count)
        e, over = self.real(e), f"for i in range({count})"

        def values(text: str) -> np.ndarray:
            return np.array([dense(own.value) for own in self.get(f"[{text} {over}]")])

        if self.chance(0.35):
            e = f"cp.sum({e})" if self.get(e).size > 1 and self.chance(0.7) else e
            e, sign = self.pick(
                (e, "=="), (e, "<="), (e, "<="), (f"cp.abs({e})", "<="), (f"cp.square({e})", "<=")
            )
            side = np.round(values(e), 12) if sign == "==" else np.round(values(e) + 0.3, 1)
            self.model.constraints.append(f"*[{e} {sign} {self.literal(side, False)}[i] {over}]")
            return
        targets = np.round(values(e) + self.numbers(values(e).shape), 1)
        r = f"({e} - {self.literal(targets, False)}[i])"
        up = f"({e} + {self.literal(np.round(0.6 - values(e), 1), False)}[i])"
        w = self.literal(
            np.round(self.rng.uniform(0.2, 2, count), 1)
            * (self.rng.random(count) < self.pick(1, 1, 0.7)),
            False,
        )
        atom = self.pick(
            *(
                f"cp.{name}({r})"
                for name in (
                    "square",
                    "abs",
                    "pos",
                    "huber",
                    "logistic",
                    "sum_squares",
                    "norm",
                    "norm1",
                    "max",
                )
            ),
            f"cp.square(cp.pos({r}))",
            f"cp.huber({r}, 1 + i % 2)",
            f"cp.maximum({r}, {w}[i])",
            f"cp.norm({r}) ** 2",
            f"(-cp.log({up}))",
            f"(-cp.sqrt({up}))",
            f"cp.inv_pos({up})",
            f"(-cp.entr({up}))",
            f"cp.kl_div({w}[i], {up})",
            f"cp.quad_over_lin({r}, cp.sum({up}))",
            f"cp.quad_over_lin({r}, 1 + {w}[i])",
            f"cp.rel_entr({up}, 1 + {w}[i])",
        )
        atom = f"cp.sum({atom})" if self.get(atom).shape and self.chance(0.6) else atom
        atom = self.pick(atom, f"{w}[i] * {atom}", f"{atom} / (1 + i)")
        total = self.pick(
            f"sum({atom} {over})", f"cp.sum([{atom} {over}])", f"cp.hstack([{atom} {over}])"
        )
        total = self.attempt(
            lambda: self.pick("cp.sum({})", "cp.sum({})", "cp.max({})").format(total), is_convex
        )
        self.bounded(total) if self.chance(0.2) else self.model.terms.append(total)
