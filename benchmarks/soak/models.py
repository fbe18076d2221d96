"""The parts from which a random model is put together."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from benchmarks.soak.additions import ADDITIONS
from benchmarks.soak.spelling import Spelling
from benchmarks.soak.writer import UNITS, Units, Writer, inner, measured

Constraints = list[cp.Constraint]


def misfit(w: Writer, truth: np.ndarray, noise: float | None = None) -> cp.Expression:
    A = w.vectors(int(w.rng.integers(w.n, 3 * w.n**2)))
    noise = w.rng.choice([0.01, 0.3, 2.0]) if noise is None else noise
    return w.forms(A) - (measured(A, truth) + noise * w.rng.standard_normal(len(A)))


def probabilities(w: Writer) -> cp.Expression:
    return w.forms(w.vectors(int(w.rng.integers(2, 4 * w.n))))


def uneven(w: Writer, expression: cp.Expression) -> cp.Expression:
    return cp.multiply(10 ** w.rng.uniform(-1.5, 1.5, expression.shape), expression)


def weighted(w: Writer, expression: cp.Expression) -> cp.Expression:
    return w.rng.uniform(0.1, 1, expression.shape) @ expression


#: Each is convex in X, given a matrix that the data are drawn around. All are bounded below on the
#: cone once a positive definite cost is added.
OBJECTIVES: dict[str, Callable[[Writer, np.ndarray], cp.Expression]] = {
    "linear": lambda w, _: cp.Constant(0),
    "projection": lambda w, truth: cp.sum_squares(w.matrix - truth - w.hermitian()),
    "weighted fit": lambda w, truth: cp.sum_squares(uneven(w, w.matrix - truth - w.hermitian())),
    "least squares": lambda w, truth: cp.sum_squares(misfit(w, truth)),
    "uneven rows": lambda w, truth: cp.sum_squares(uneven(w, misfit(w, truth))),
    "exact fit": lambda w, truth: cp.sum_squares(misfit(w, truth, 0.0)),
    "huber": lambda w, truth: cp.sum(cp.huber(misfit(w, truth), 0.3)),
    "norm": lambda w, truth: cp.norm(misfit(w, truth)),
    "hinge": lambda w, truth: cp.sum_squares(cp.pos(misfit(w, truth))),
    "fourth power": lambda w, truth: cp.sum(misfit(w, truth) ** 4),
    "logistic": lambda w, truth: cp.sum(cp.logistic(uneven(w, misfit(w, truth)) / 10)),
    "log_sum_exp": lambda w, truth: cp.log_sum_exp(misfit(w, truth)),
    "likelihood": lambda w, _: -weighted(w, cp.log(probabilities(w))),
    "sqrt": lambda w, _: -weighted(w, cp.sqrt(probabilities(w))),
    "inv_pos": lambda w, _: weighted(w, cp.inv_pos(probabilities(w))),
    "entr": lambda w, _: -weighted(w, cp.entr(probabilities(w))),
    "quad_over_lin": lambda w, truth: cp.quad_over_lin(misfit(w, truth), probabilities(w)[0] + 0.1),
    "log_det": lambda w, _: -w.log_det(),
    "matrix_frac": lambda w, _: w.matrix_frac(w.rng.standard_normal(w.n)),
}
#: These are infinite on a singular matrix, and so on every face.
NEED_FULL_RANK = ("log_det", "matrix_frac")
#: These grow more slowly than any linear function, or are zero.
SUBLINEAR = ("linear", "likelihood", "sqrt", "inv_pos", "log_det", "matrix_frac")


def expectations(w: Writer, truth: np.ndarray, sense: str = "==", room: float = 0.0) -> Constraints:
    draw = w.dense_hermitian if sense == "==" else w.hermitian
    costs = [draw() for _ in range(w.rng.integers(1, w.n + 1))]
    return [w.relation(w.inner(C), sense, inner(C, truth) + room) for C in costs]


def weighted_trace(w: Writer, truth: np.ndarray) -> Constraints:
    W = w.definite()
    return [w.relation(w.inner(W), "==", inner(W, truth))]


def measured_exactly(w: Writer, truth: np.ndarray) -> Constraints:
    A = w.draw(int(w.rng.integers(1, w.n + 2)), w.n)
    return [w.relation(w.forms(A), "==", measured(A, truth))]


def margins(w: Writer, truth: np.ndarray) -> Constraints:
    A = w.vectors(int(w.rng.integers(w.n, 8 * w.n)))
    return [w.relation(w.forms(A), ">=", w.rng.uniform(0.3, 0.95, len(A)) * measured(A, truth))]


def trace(w: Writer, _: np.ndarray) -> cp.Expression:
    return w.real(cp.trace(w.matrix))


def diagonal(w: Writer, truth: np.ndarray) -> Constraints:
    return [w.relation(w.real(cp.diag(w.matrix)), "==", truth.diagonal().real)]


#: Each holds at the given matrix.
DOMAINS: dict[str, Callable[[Writer, np.ndarray], Constraints]] = {
    "no trace": lambda w, _: [],
    "trace": lambda w, truth: [w.relation(trace(w, truth), "==", truth.trace().real)],
    "trace bound": lambda w, truth: [w.relation(trace(w, truth), "<=", 1.2 * truth.trace().real)],
    "loose bound": lambda w, truth: [w.relation(trace(w, truth), "<=", 1e4)],
    "weighted trace": weighted_trace,
    "diagonal": diagonal,
}
ORDINARY: dict[str, Callable[[Writer, np.ndarray], Constraints]] = {
    "none": lambda w, _: [],
    "equalities": expectations,
    "inequalities": lambda w, truth: expectations(w, truth, "<=", 0.1),
    "rank-one equalities": measured_exactly,
    "margins": margins,
    "entries": lambda w, truth: [w.relation(w.matrix[0, 1:], "==", truth[0, 1:])],
    "floors": lambda w, truth: [w.relation(w.real(w.matrix), ">=", truth.real.min() - 0.01)],
    "box": lambda w, truth: [w.relation(cp.abs(w.matrix - truth), "<=", 0.2)],
}


def null_vector(w: Writer, _: np.ndarray, kernel: np.ndarray) -> Constraints:
    return [w.relation(w.forms(kernel.T), "==", np.zeros(kernel.shape[1]))]


def null_projector(w: Writer, _: np.ndarray, kernel: np.ndarray) -> Constraints:
    return [w.relation(w.inner(kernel @ kernel.conj().T), "<=", 0.0)]


def pinned_fidelity(w: Writer, truth: np.ndarray, kernel: np.ndarray) -> Constraints:
    support, total = np.eye(w.n) - kernel @ kernel.conj().T, truth.trace().real
    return [w.relation(trace(w, truth), "==", total), w.relation(w.inner(support), "==", total)]


def singular_block(w: Writer, truth: np.ndarray, kernel: np.ndarray) -> Constraints:
    order = int(np.flatnonzero(np.abs(kernel).sum(axis=1)).max()) + 1
    return [w.relation(w.matrix[:order, :order], "==", truth[:order, :order])]


#: Each holds at the given matrix, and confines X to the complement of the kernel.
DEGENERATE = {
    function.__name__.replace("_", " "): function
    for function in (null_vector, null_projector, pinned_fidelity, singular_block)
}


def correlation(w: Writer, truth: np.ndarray, size: float) -> Constraints:
    """Feasible on the cone just if size ≤ 1, since a correlation is at most 1."""
    limits, cross = truth.diagonal().real[:2], truth[0, 1].real
    return [
        w.relation(w.real(cp.diag(w.matrix))[:2], "<=", limits),
        w.relation(np.sign(cross) * w.real(w.matrix[0, 1]), ">=", size * np.prod(limits) ** 0.5),
    ]


def contradiction(w: Writer, truth: np.ndarray) -> Constraints:
    C, a, gap = w.hermitian(), w.draw(1, w.n), 10 ** w.rng.uniform(-3, 0)
    choices = [
        lambda: [
            w.relation(w.inner(C), s, inner(C, truth) + g) for s, g in (("<=", 0), (">=", gap))
        ],
        lambda: [w.relation(w.inner(C), "==", inner(C, truth) + g) for g in (0, gap)],
        lambda: [w.relation(w.forms(a), "<=", -gap * np.ones(1))],
        lambda: correlation(w, truth, 1 + gap),
    ]
    return choices[w.rng.integers(len(choices))]()


KINDS = {"ordinary": 0.5, "barely feasible": 0.1, "degenerate": 0.15, "infeasible": 0.13}
KINDS["unbounded"] = 1 - sum(KINDS.values())


@dataclass(frozen=True)
class Recipe:
    seed: int
    n: int
    is_complex: bool
    kind: str
    objective: str
    domain: str
    constraints: str
    degeneracy: str
    units: str
    addition: str

    @classmethod
    def draw(cls, seed: int) -> "Recipe":
        rng = np.random.default_rng([seed, 0])
        kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
        objectives = SUBLINEAR if kind == "unbounded" else list(OBJECTIVES)
        objectives = [o for o in objectives if kind != "degenerate" or o not in NEED_FULL_RANK]
        domains = ["no trace"] if kind == "unbounded" else list(DOMAINS)
        names = (objectives, domains, list(ORDINARY), list(DEGENERATE), UNITS)
        n, is_complex = int(rng.choice([2, 3, 4, 5, 6, 8, 12])), bool(rng.random() < 0.3)
        chosen = [str(rng.choice(own)) for own in names]
        # A degenerate set has no room for a further cone.
        additions = [a for a in ADDITIONS if kind != "degenerate" or a != "further cones"]
        addition = str(rng.choice(additions)) if rng.random() < 0.5 else "nothing"
        return cls(seed, n, is_complex and n < 12, kind, *chosen, addition)

    def build(
        self, is_reference: bool, spelling: Spelling | None = None
    ) -> tuple[cp.Problem, Writer]:
        """The reference is in natural units, and on the face of a degenerate model."""
        rng = np.random.default_rng([self.seed, 3])
        units = Units.draw("none" if is_reference else self.units, self.n, rng)
        structure = {"hermitian" if self.is_complex else "symmetric": True}
        w = Writer(self.is_complex, units, self.seed, spelling or Spelling(self.seed))
        X = w.X
        truth, constraints = w.definite(), [X >> 0]
        if self.kind == "degenerate":
            order = int(w.rng.integers(2, self.n + 1))
            kernel = np.linalg.qr(w.draw(order, int(w.rng.integers(1, order))))[0]
            kernel = np.pad(kernel, ((0, self.n - order), (0, 0)))
            face = np.linalg.svd(kernel)[0][:, kernel.shape[1] :]
            truth = face @ (face.conj().T @ truth @ face) @ face.conj().T
            if is_reference:
                Z = cp.Variable((face.shape[1],) * 2, **structure)
                constraints = [
                    w.real(Z) >= 0 if Z.size == 1 else Z >> 0,
                    X - face @ Z @ face.conj().T == 0,
                ]
            constraints += DEGENERATE[self.degeneracy](w, truth, kernel)
        if self.kind == "barely feasible":
            share = 1 - 10 ** w.rng.uniform(-4, -2)
            truth = _with_correlation(truth, (1 + share) / 2)
            constraints += correlation(w, truth, share)
        constraints += contradiction(w, truth) if self.kind == "infeasible" else []
        constraints += DOMAINS[self.domain](w, truth) + ORDINARY[self.constraints](w, truth)
        objective = OBJECTIVES[self.objective](w, truth)
        is_bounded = self.domain not in ("no trace", "loose bound")
        if self.kind == "unbounded":
            objective += w.inner(w.hermitian() - w.definite())
        elif self.objective != "exact fit":
            objective += w.inner(w.hermitian() if is_bounded else w.definite())
        if self.addition in ADDITIONS:
            term, further = ADDITIONS[self.addition](w, truth)
            objective, constraints = objective + term, constraints + further
        problem = cp.Problem(cp.Minimize(units.objective * objective), constraints)
        return w.spelling.finished(problem, w), w


def _with_correlation(truth: np.ndarray, size: float) -> np.ndarray:
    """A positive definite matrix like `truth` whose first two variables have that correlation."""
    root = np.linalg.cholesky(truth)
    root[1, :2] = np.linalg.norm(root[1]) * np.array([size, (1 - size**2) ** 0.5])
    return root @ root.conj().T
