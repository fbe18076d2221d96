"""Random convex expressions, as source text. The anchor lies in the domain of each."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.trees.affine import AffineTrees


def is_convex(e: cp.Expression) -> bool:
    return e.is_convex() and not e.is_complex() and not e.is_constant()


class ConvexTrees(AffineTrees):
    def positive(self, e: str) -> str:
        """The same expression, shifted so that it is positive at the anchor."""
        low = self.at(e)
        if low.min() > 0.05 and self.chance(0.7):
            return e
        return (
            f"({e} + {self.literal(np.round(0.6 - (low if self.chance(0.5) else low.min()), 1))})"
        )

    def hermitian(self, is_definite: bool = False) -> str:
        if self.chance(0.5):
            e = self.pick(*self.matrices)
            n = self.get(e).shape[0]
            k = self.between(1, n)
            A = self.literal(self.numbers((k, n)))
            e = self.pick(
                e,
                e,
                f"{e}[:{k}, :{k}]",
                f"({A} @ {e} @ {A}.T)",
                f"({e} + {self.literal(self.definite(n))})",
            )
        else:
            k = self.between(2, 4)
            e = self.fitted(self.affine(2), (k, k))
            e = f"({e} + {e}.{'H' if self.get(e).is_complex() else 'T'})"
        lowest = np.linalg.eigvalsh(self.at(e))[0]
        if is_definite and lowest < 0.05:
            e = f"({e} + {float(np.round(0.6 - lowest, 1))} * np.eye({self.get(e).shape[0]}))"
        return e

    def atom(self, raw: str) -> str:
        """A convex function of `raw`. A concave atom comes negated."""
        e = self.real(raw)
        shape, size = self.get(e).shape, self.get(e).size
        flat, k = f"cp.vec({e}, order='F')", self.between(1, size)

        def partner() -> str:
            wanted = self.broadcastable(shape)
            return (
                self.fitted(self.real(self.affine(1)), wanted)
                if self.chance(0.6)
                else f"cp.Constant({self.literal(self.numbers(wanted), False)})"
            )

        def scalar() -> str:
            return self.positive(self.fitted(self.real(self.affine(1)), ()))

        def relative() -> str:
            pair = [self.positive(e), self.positive(partner())]
            return "cp.{}({}, {})".format(
                self.pick("kl_div", "rel_entr"), *self.rng.permutation(pair)
            )

        def fraction() -> str:
            P = self.hermitian(True)
            x = self.fitted(e, self.get(P).shape[:1] + self.pick((), (2,)))
            return f"cp.matrix_frac({x}, {P})"

        return self.pick(
            lambda: f"cp.abs({raw})",
            lambda: f"cp.{self.pick('square', 'pos', 'neg', 'exp', 'logistic')}({e})",
            lambda: f"cp.{self.pick('square', 'pos', 'neg', 'exp', 'logistic')}({e})",
            lambda: f"cp.huber({e}, {self.pick(1, 0.3, 2)})",
            lambda: f"cp.scalene({e}, 0.5, 2)",
            lambda: f"cp.power({self.pick(e, self.positive(e))}, {self.pick(1, 2, 4)})",
            lambda: f"cp.power({self.positive(e)}, {self.pick(1.5, 3, -1, -0.5, -2)})",
            lambda: f"(-cp.power({self.positive(e)}, {self.pick(0.25, 0.5, 0.75)}))",
            lambda: f"(-cp.{self.pick('log', 'log1p', 'entr', 'sqrt')}({self.positive(e)}))",
            lambda: f"cp.{self.pick('inv_pos', 'xexp')}({self.positive(e)})",
            relative,
            lambda: f"cp.maximum({e}, {partner()}{self.pick('', '', ', 0.2')})",
            lambda: f"(-cp.minimum({partner()}, {e}))",
            lambda: f"cp.sum_squares({raw}{self.axis(e)})",
            lambda: f"cp.sum_squares({raw})",
            lambda: f"cp.norm({raw}, {self.pick(1, 2, 2, 'np.inf')}{self.axis(e)})",
            lambda: f"cp.norm({raw}, {self.pick(1, 2, 'np.inf', repr('fro'), repr('nuc'))})",
            lambda: f"cp.{self.pick('norm1', 'norm_inf')}({raw}{self.axis(e)})",
            lambda: f"cp.pnorm({raw}, {self.pick(1.5, 2, 3)}{self.axis(e)})",
            lambda: f"(-cp.pnorm({self.positive(flat)}, {self.pick(0.5, -1)}))",
            lambda: (
                f"cp.mixed_norm({e}, {self.pick(1, 2, repr('inf'))}, "
                f"{self.pick(1, 2, repr('inf'))})"
            ),
            lambda: f"cp.{self.pick('max', 'log_sum_exp', 'ptp')}({e}{self.axis(e)})",
            lambda: f"(-cp.min({e}{self.axis(e)}))",
            lambda: f"cp.{self.pick('std', 'var')}({e}{self.axis(e)}{self.pick('', ', ddof=1')})",
            lambda: f"cp.cummax({e}{self.axis(e, False)})",
            lambda: f"cp.sum_largest({e}, {self.pick(k, 1, 2, 1.5)}{self.axis(e)})",
            lambda: self.pick(f"(-cp.sum_smallest({e}, {k}))", f"cp.cvar({flat}, 0.6)"),
            lambda: f"cp.dotsort({e}, {self.literal(self.numbers((k,)))})",
            lambda: f"cp.tv({e})",
            lambda: (
                f"(-cp.{self.pick('geo_mean', 'harmonic_mean')}({self.positive(f'{flat}[:4]')}))"
            ),
            lambda: (
                f"(-cp.geo_mean({self.positive(f'{flat}[:3]')}, {self.pick([1, 2, 1], [1, 0, 3])}))"
            ),
            lambda: f"cp.inv_prod({self.positive(f'{flat}[:2]')})",
            lambda: (
                f"cp.quad_over_lin({raw}, {self.pick(scalar, scalar, lambda: 2)()}{self.axis(e)})"
            ),
            lambda: (
                f"cp.quad_form({flat}[:{min(k, 5)}], "
                f"{self.literal(self.definite(min(k, 5), rank=self.pick(None, 1)), False)})"
            ),
            lambda: (
                f"cp.{self.pick('sigma_max', 'normNuc')}"
                f"({self.fitted(raw, (self.between(1, 3), self.between(2, 4)))})"
            ),
            lambda: self.pick(
                "cp.lambda_max({})",
                "(-cp.lambda_min({}))",
                "cp.lambda_sum_largest({}, 2)",
                "(-cp.lambda_sum_smallest({}, 2))",
            ).format(self.hermitian()),
            lambda: self.pick("(-cp.log_det({}))", "(-cp.log_det({}))", "cp.tr_inv({})").format(
                self.hermitian(True)
            ),
            fraction,
        )()

    def convex(self) -> str:
        text = self.attempt(lambda: self.atom(self.affine(3)), is_convex)
        for _ in range(self.pick(0, 0, 0, 1, 1, 2, 3)):
            text = self.attempt(partial(self.convex_step, text), is_convex)
        return text

    def convex_step(self, e: str) -> str:
        return self.pick(
            lambda: self.moved(e),
            lambda: self.moved(e),
            lambda: self.atom(self.pick(e, f"(-{e})")),
            lambda: f"({e} + {self.fitted(self.real(self.affine(1)), self.get(e).shape)})",
            lambda: f"cp.hstack([{e}, {self.atom(self.affine(1))}])",
        )()

    def term(self) -> str:
        if self.chance(0.2):
            e = self.real(self.affine(3))
            return f"cp.sum(cp.multiply({self.literal(self.numbers(self.get(e).shape))}, {e}))"
        e = self.convex()
        e = f"cp.sum({e})" if self.get(e).shape else e
        return self.pick(e, e, f"{self.weights(())} * {e}", f"{e} / 4")
