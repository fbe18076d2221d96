"""What a random model may have beside its matrix: variables, kinks, balls, blocks and cones.

Each returns a term that is bounded below, and constraints that can hold at the given matrix.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from benchmarks.soak.writer import Writer, inner, measured

Addition = tuple[cp.Expression | float, list[cp.Constraint]]


def residuals(w: Writer, truth: np.ndarray) -> tuple[cp.Expression, np.ndarray]:
    """With their value at the given matrix."""
    A = w.vectors(int(w.rng.integers(2, 4 * w.n)))
    noise = 0.3 * w.rng.standard_normal(len(A))
    return w.forms(A) - (measured(A, truth) - noise), noise


def one_of(w: Writer, *choices: Callable[[], Addition]) -> Addition:
    return choices[w.rng.integers(len(choices))]()


def plain_variables(w: Writer, truth: np.ndarray) -> Addition:
    r, count = residuals(w, truth)[0], int(w.rng.integers(1, 4))
    B = w.rng.standard_normal((r.size, count))

    def boxed() -> Addition:
        u = w.plain(count)
        return cp.sum_squares(r + B @ u), [w.relation(u, "<=", 0.1), w.relation(u, ">=", -0.1)]

    def level() -> Addition:
        t = w.plain()
        return t, [w.relation(r - t, "<=", 0.0), w.relation(t, ">=", -1.0)]

    def defined() -> Addition:
        v = w.plain(r.size)
        return cp.sum_squares(v), [v == r]

    def signed() -> Addition:
        slack = w.plain(r.size, nonneg=True)
        return cp.sum(slack), [w.relation(r - slack, "<=", 0.0)]

    return one_of(
        w, lambda: (cp.sum_squares(r + B @ w.plain(count)), []), boxed, level, defined, signed
    )


def kinks(w: Writer, truth: np.ndarray) -> Addition:
    r, D = residuals(w, truth)[0], w.matrix - truth - w.hermitian() / 3
    terms = [
        lambda: cp.norm1(r),
        lambda: cp.sum(cp.abs(D)) / w.n,
        lambda: cp.sum(cp.pos(r)),
        lambda: cp.norm_inf(r),
        lambda: cp.max(cp.hstack([r, -1])),
        lambda: cp.sum_largest(cp.abs(r), 2),
        lambda: cp.tv(r),
        lambda: cp.lambda_max(D),
        lambda: cp.sigma_max(D[:2]),
        lambda: cp.normNuc(D[:2]),
    ]
    return terms[w.rng.integers(len(terms))](), []


def convex_constraints(w: Writer, truth: np.ndarray) -> Addition:
    (r, at), room = residuals(w, truth), 1 + 10 ** w.rng.uniform(-2, 0)
    A = w.vectors(w.n)
    atoms = [cp.norm, cp.norm1, cp.norm_inf, cp.sum_squares, lambda x: cp.sum(cp.huber(x, 0.2))]
    atoms += [lambda x: cp.sum(cp.exp(x)), lambda x: cp.pnorm(x, 3)]
    atom = atoms[w.rng.integers(len(atoms))]
    logs = np.log(measured(A, truth)).sum()
    constraints = [
        *[lambda: w.relation(atom(r), "<=", room * atom(cp.Constant(at)).value)] * 4,
        lambda: cp.SOC(room * np.linalg.norm(at) * w.forms(A[:1]) / measured(A[:1], truth), r),
        lambda: w.relation(cp.sum(cp.log(w.forms(A))), ">=", logs - np.log(room)),
    ]
    return 0.0, [constraints[w.rng.integers(len(constraints))]()]


def blocks(w: Writer, truth: np.ndarray) -> Addition:
    others = [w.block(int(w.rng.integers(1, 5))) for _ in range(w.rng.integers(1, 4))]
    constraints = [own.X >> 0 if own.n > 1 else own.real(own.X) >= 0 for own in others]
    cost = sum(own.inner(own.definite()) for own in others)
    traces, C = sum(own.real(cp.trace(own.matrix)) for own in others), w.hermitian()

    def completed() -> Addition:
        rest = w.block(w.n, w.is_complex)
        total = w.matrix + rest.matrix == truth + w.definite()
        return cost + rest.inner(rest.definite()), [*constraints, rest.X >> 0, total]

    def fitted() -> Addition:
        misfit = sum(cp.sum_squares(own.matrix - own.hermitian()) for own in others)
        total = w.real(cp.trace(w.matrix)) + traces
        return misfit, [*constraints, w.relation(total, "==", truth.trace().real + 1)]

    def coupled() -> Addition:
        return cost, [*constraints, w.relation(w.inner(C) - traces, "<=", inner(C, truth) - 1)]

    return one_of(w, completed, fitted, coupled)


def further_cones(w: Writer, truth: np.ndarray) -> Addition:
    def schur() -> Addition:
        x, t = w.plain(w.n, 1), w.plain(1, 1)
        misfit = cp.sum_squares(x - w.rng.standard_normal((w.n, 1))) + cp.sum(t)
        return misfit, [cp.bmat([[w.matrix, x], [x.T, t]]) >> 0]

    def pencil() -> Addition:
        u = w.plain(2)
        matrix = w.matrix + w.identity(w.n) + u[0] * w.hermitian() + u[1] * w.hermitian()
        return cp.sum_squares(u - 2), [matrix >> 0]

    def image() -> Addition:
        B = w.draw(2, w.n)
        floor = B @ truth @ B.conj().T - 0.1 * w.identity(2)
        return 0.0, [B @ w.matrix @ B.conj().T >> floor]

    ceiling = 1.1 * np.linalg.eigvalsh(truth)[-1] * w.identity(w.n)
    return one_of(w, schur, pencil, image, lambda: (0.0, [w.matrix << ceiling]))


ADDITIONS = {
    function.__name__.replace("_", " "): function
    for function in (plain_variables, kinks, convex_constraints, blocks, further_cones)
}
