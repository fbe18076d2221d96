"""Small models for each atom, kind of argument and place, to be compared with Clarabel.

`python -m tests.compiler.sweep [WORD ...]` runs all whose names hold the words, and lists those
that differ. `test_sweep.py` runs a sample.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxfw

TARGET = np.array([[1.0, -0.7, 0.3], [-0.7, 0.8, 0.4], [0.3, 0.4, -0.2]])
SKEW = np.array([[0.0, 0.6, -0.2], [-0.6, 0, 0.5], [0.2, -0.5, 0]])
MIX = np.array([[1.0, 0.3, -0.2], [0.4, -0.9, 0.1], [0.2, 0.5, 1.1]])
PAIR = np.array([1.0, -0.5, 0.7])


def given(value):
    return cp.Parameter(np.shape(value), value=value, complex=np.iscomplexobj(value))


def positive(value):
    return cp.Parameter(nonneg=True, value=value)


def first(x):
    return cp.vec(x, order="F")[0]


ATOMS: dict[str, Callable] = {
    **{
        name: getattr(cp, name)
        for name in """abs pos neg square sqrt inv_pos exp log log1p entr logistic xexp huber
        sum_squares norm1 norm_inf max min log_sum_exp geo_mean harmonic_mean inv_prod var std ptp
        tv cummax log_normcdf loggamma""".split()  # noqa: SIM905
    },
    **{
        f"power {p:.3g}{'' if approx else ' exact'}": (
            lambda x, p=p, approx=approx: cp.power(x, p, approx=approx)
        )
        for p in (-2, 0, 0.3, 1, 4 / 3, 1.5, 3, 4, 6)
        for approx in (True, False)
    },
    **{f"pnorm {p}": lambda x, p=p: cp.pnorm(x, p) for p in (-1, 0.5, 1.5, 2, 3)},
    "pnorm exact": lambda x: cp.pnorm(x, 2.5, approx=False),
    "huber given": lambda x: cp.huber(x, positive(0.3)),
    "huber of abs": lambda x: cp.huber(cp.abs(x), 0.3),
    "cube of abs": lambda x: cp.abs(x) ** 3,
    "square of norm": lambda x: cp.pnorm(x, 2) ** 2,
    "square of neg": lambda x: cp.square(cp.neg(x)),
    "maximum": lambda x: cp.maximum(x, given(0.1), 2 * first(x)),
    "minimum": lambda x: cp.minimum(0.2, x),
    "scalene": lambda x: cp.scalene(x, 2, 0.5),
    "geo_mean weighted": lambda x: cp.geo_mean(cp.vec(x, "F"), np.arange(x.size) % 3),
    "geo_mean of one": lambda x: cp.geo_mean(cp.vec(x, "F"), np.eye(x.size)[0]),
    "sum_largest": lambda x: cp.sum_largest(x, 2),
    "sum_smallest": lambda x: cp.sum_smallest(x, 1.5),
    "dotsort": lambda x: cp.dotsort(x, given(np.array([2.0, 1]))),
    "cvar": lambda x: cp.cvar(x, 0.4),
    "quad_over_lin": lambda x: cp.quad_over_lin(x, positive(2.0)),
    "quad_over_lin below": lambda x: cp.quad_over_lin(PAIR, first(x)),
    "quad_over_lin both": lambda x: cp.quad_over_lin(x, first(x) + 1),
    "quad_form": lambda x: cp.quad_form(x, np.abs(MIX @ MIX.T)),
    "quad_form sparse": lambda x: cp.quad_form(x, -sp.eye_array(x.size, format="csc")),
    "rel_entr": lambda x: cp.rel_entr(x, first(x) + 1),
    "rel_entr left": lambda x: cp.rel_entr(x, 0.5),
    "rel_entr right": lambda x: cp.rel_entr(np.arange(x.size).reshape(x.shape), x),
    "kl_div left": lambda x: cp.kl_div(x, positive(0.5)),
    "kl_div right": lambda x: cp.kl_div(0.5, x),
    **{
        f"{name} along": lambda x, name=name: getattr(cp, name)(x, axis=x.ndim - 1, keepdims=True)
        for name in ("max", "min", "norm1", "norm_inf", "log_sum_exp", "sum_squares", "pnorm")
    },
    "geo_mean along": lambda x: cp.geo_mean(x, axis=0),
    "sum_largest along": lambda x: cp.sum_largest(x, 2, axis=0),
}
#: The variables are a PSD matrix X, a plain matrix Y, and a complex matrix Z.
ARGUMENTS: dict[str, Callable] = {
    "vector": lambda X, Y, Z: X[0] + 0.2,
    "scalar": lambda X, Y, Z: X[0, 1],
    "one entry": lambda X, Y, Z: cp.multiply(sp.csr_array([[1.5]]), X[:1, 1:2]),
    "sparse": lambda X, Y, Z: sp.csr_array(np.triu(MIX)[:2]) @ Y + 0.3,
    "given": lambda X, Y, Z: given(MIX) @ X[1] + given(0.1),
    "batch": lambda X, Y, Z: cp.stack([X[:2, :2], Y[:2, 1:]]),
    "complex": lambda X, Y, Z: Z[0] + X[1],
    "convex": lambda X, Y, Z: cp.square(X[0]) - 0.6,
    "convex above 0": lambda X, Y, Z: cp.square(X[0]) + cp.abs(Y[0]),
    "kinked": lambda X, Y, Z: cp.abs(X[0]) - 0.6,
    "nuclear": lambda X, Y, Z: cp.normNuc(X) - 3,
    "partly convex": lambda X, Y, Z: cp.hstack([X[0, 1], cp.exp(X[1, 1:]) - 2]),
    "concave": lambda X, Y, Z: cp.sqrt(X[0] + 0.5) - 0.2,
    "concave below 0": lambda X, Y, Z: -cp.exp(X[0]) / 9,
    "hidden domain": lambda X, Y, Z: X[0] ** 3,
    "unread domain": lambda X, Y, Z: cp.hstack([X[0] ** 3, cp.square(X[2])])[3:],
    "first power": lambda X, Y, Z: X[0] ** 1,
}
MATRIX_ATOMS: dict[str, Callable] = {
    **{
        name: getattr(cp, name)
        for name in """log_det tr_inv von_neumann_entr lambda_max lambda_min sigma_max normNuc
        """.split()  # noqa: SIM905
    },
    "lambda_sum_largest": lambda M: cp.lambda_sum_largest(M, 2),
    "lambda_sum_smallest": lambda M: cp.lambda_sum_smallest(M, 1.5),
    "matrix_frac": lambda M: cp.matrix_frac(PAIR[: M.shape[0]], M),
    "matrix_frac both": lambda M: cp.matrix_frac(M[:, :2] - 1, M),
    "matrix_frac above": lambda M: cp.matrix_frac(M, cp.Constant(np.eye(M.shape[0]) + 0.5)),
    "quantum_rel_entr": lambda M: cp.quantum_rel_entr(M, np.eye(M.shape[0]) + 0.5),
    "matrix 1-norm": lambda M: cp.norm(M, 1),
    "mixed_norm": lambda M: cp.mixed_norm(M, 2, 1),
}
MATRICES: dict[str, Callable] = {
    "psd": lambda X, Y, Z: X,
    "plain": lambda X, Y, Z: Y,
    "shifted": lambda X, Y, Z: Y + np.eye(3),
    "skewed": lambda X, Y, Z: X + Y / 2 + given(SKEW),
    "congruent": lambda X, Y, Z: MIX[:2] @ X @ MIX[:2].T + sp.eye_array(2) / 4,
    "wrapped": lambda X, Y, Z: cp.symmetric_wrap(Y + Y.T),
    "one entry": lambda X, Y, Z: X[:1, 1:2] + 1,
    "complex": lambda X, Y, Z: Z + np.eye(3),
    "hermitian": lambda X, Y, Z: cp.hermitian_wrap(Z + Z.H),
    "batch": lambda X, Y, Z: cp.stack([X, Y]),
}
#: Each takes a convex expression, and gives a term of the objective and constraints.
PLACES: dict[str, Callable] = {
    "objective": lambda f: (cp.sum(f), []),
    "weight zero": lambda f: (0 * cp.sum(f), []),
    "nested": lambda f: (cp.logistic(cp.sum(f) / f.size), []),
    "limit": lambda f: (cp.square((t := cp.Variable()) + 9) / 18, [cp.sum(f) <= t]),
    "limits": lambda f: (cp.sum(t := cp.Variable(f.shape)), [f <= t]),
}
PATTERN = ([0, 1, 2, 0], [0, 2, 2, 1])
ATTRIBUTES: dict[str, Callable[[], dict]] = {
    **{
        " ".join(names): lambda names=names: dict.fromkeys(names, True)
        for pattern in ((), ("symmetric",), ("diag",), ("PSD",), ("NSD",), ("hermitian",))
        for other in ((), ("nonneg",), ("nonpos",), ("pos",), ("neg",), ("complex",), ("imag",))
        for names in [pattern + other]
        if not (
            pattern == ("hermitian",) and other in [("nonneg",), ("nonpos",), ("pos",), ("neg",)]
        )
    },
    "sparsity": lambda: {"sparsity": PATTERN},
    "sparsity complex": lambda: {"sparsity": PATTERN, "complex": True},
    "sparsity nonneg": lambda: {"sparsity": PATTERN, "nonneg": True},
    "sparsity bounds": lambda: {"sparsity": PATTERN, "bounds": [-0.05, 0.5]},
    "sparse bounds": lambda: {
        "sparsity": PATTERN,
        "bounds": [sp.coo_array(([1.5, -np.inf, 0.1, -0.05], PATTERN), (3, 3)), None],
    },
    "diag bounds": lambda: {"diag": True, "bounds": [0, 0.5]},
    "nonneg bounds": lambda: {"nonneg": True, "bounds": [0.2, 0.9]},
    "nonpos bounds": lambda: {"nonpos": True, "bounds": [-0.5, -0.1]},
    "symmetric bounds": lambda: {"symmetric": True, "bounds": [SKEW - 0.5, None]},
    "PSD bounds": lambda: {"PSD": True, "bounds": [-0.1, 0.6]},
    "infinite bounds": lambda: {"bounds": [np.where(SKEW > 0, 0.3, -np.inf), np.inf]},
    "given bounds": lambda: {"bounds": [given(SKEW - 0.3), 2 * given(0.25)]},
    "given infinite bounds": lambda: {
        "bounds": [given(np.where(SKEW > 0, 0.3, -np.inf)), given(np.inf)]
    },
}
#: Each takes the variable with the attributes, and X.
USES: dict[str, Callable] = {
    "alone": lambda V, X: (0, []),
    "semidefinite": lambda V, X: (0, [V + np.eye(3) / 4 >> 0]),
    "bare": lambda V, X: (0, [V >> 0]),
    "self-adjoint": lambda V, X: (0, [V == V.H]),
    "defined": lambda V, X: (0, [X - cp.Variable((3, 3), complex=V.is_complex()) == V]),
    "nuclear": lambda V, X: (cp.normNuc(V), []),
    "corner": lambda V, X: (0, [cp.bmat([[X, V], [V.H, np.eye(3)]]) >> 0]),
    "spectral": lambda V, X: (cp.lambda_max(V), []),
}
CONES: dict[str, Callable] = {
    "SOC": lambda x: cp.SOC(first(x) / 2 + 0.1, x - 0.2),
    "SOC columns": lambda x: cp.SOC(x[0] / 2 + 0.3, x - 0.2),
    "SOC rows": lambda x: cp.SOC(x[:, 0] / 2 + 0.3, x - 0.2, axis=1),
    "SOC constant": lambda x: cp.SOC(first(x), given(PAIR)),
    "ExpCone": lambda x: cp.ExpCone(1 - x, x + 1, 2 * x),
    "ExpCone constant": lambda x: cp.ExpCone(x, np.ones(x.shape), np.full(x.shape, 1.5)),
    "PowCone3D": lambda x: cp.PowCone3D(x + 1, 1 - x, 2 * x - 1, 0.3),
    "PowCone3D each": lambda x: cp.PowCone3D(
        x + 1, 1 - x, 2 * x - 1, np.linspace(0.2, 0.8, x.size).reshape(x.shape)
    ),
    "NonNeg": lambda x: cp.constraints.NonNeg(x - 0.1),
    "Zero": lambda x: cp.constraints.Zero(first(x) - 0.1),
    "PSD": lambda x: cp.constraints.PSD(x - 0.3),
    "scalar bound": lambda x: x <= cp.Constant(sp.csr_array([[0.1]])),
}


def _variables():
    return cp.Variable((3, 3), PSD=True), cp.Variable((3, 3)), cp.Variable((3, 3), complex=True)


def _problem(variables, term, constraints):
    """The misfit pulls the arguments out of most domains."""
    used = {own.id for part in [cp.Constant(0) + term, *constraints] for own in part.variables()}
    misfit = cp.sum_squares(variables[0] - TARGET)
    for own in (own for own in variables[1:] if own.id in used):
        misfit += cp.sum_squares(own - TARGET - SKEW - (1j * MIX if own.is_complex() else 0))
    return cp.Problem(cp.Minimize(misfit + term), constraints)


def _of_atom(atom, argument, place, is_stock):
    value = atom(argument(*(variables := _variables())))
    return _problem(variables, *place(value if value.is_convex() else -value))


def _of_attributes(attributes, use, is_stock):
    X, V = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), **attributes())
    V, stated = _spelt_out(V) if is_stock else (V, [])
    term, constraints = use(V, X)
    return _problem([X, V], term + 0 * cp.sum_squares(V), constraints + stated)


def _spelt_out(variable):
    """The attributes as constraints, since a stock solve drops some from complex matrices."""
    V, has = cp.Variable((3, 3), complex=variable.is_complex()), variable.attributes
    is_free = np.eye(3) if has["diag"] else np.ones((3, 3))
    if has["sparsity"]:
        is_free = sp.coo_array((np.ones(4), PATTERN)).toarray()
    stated = [cp.multiply(1 - is_free, V) == 0]
    stated += [V == V.H] if has["hermitian"] or has["PSD"] or has["NSD"] else []
    stated += [V == V.T] if has["symmetric"] else []
    stated += [V >> 0] if has["PSD"] else [V << 0] if has["NSD"] else []
    stated += [cp.real(V) == 0] if has["imag"] else []
    stated += [V >= 0] if variable.is_nonneg() else [V <= 0] if variable.is_nonpos() else []
    for bound, sign in zip(variable.bounds or (), (-1, 1), strict=False):
        limits = bound.toarray() if sp.issparse(bound) else getattr(bound, "value", bound)
        stated.append(sign * V <= np.minimum(sign * limits, 100))
    return V, stated


def _of_cone(cone, argument, is_stock):
    return _problem(variables := _variables(), 0, [cone(argument(*variables))])


def _is_degenerate(atom, argument, place=""):
    """Whether there is no answer to compare: the domain is empty, or a stock solve is at fault."""
    has_edge = ("sqrt", "inv_", "geo_mean", "harmonic", "pnorm -", "pnorm 0", "power -", "power 0.")
    is_empty = (
        atom.startswith((*has_edge, "rel_entr", "quad_over_lin b", "loggamma")) or atom == "log"
    )
    # CVXPY's cone program contradicts its `.value` for the norms of a batch, for the power 0 of
    # several numbers, and for the sum of more entries than there are.
    is_single = argument in ("scalar", "one entry", "nuclear")
    is_at_fault = (
        (atom in ("mixed_norm", "pnorm along") and argument == "batch")
        or (atom in ("power 0", "power 0 exact") and not is_single)
        or (("sum_largest" in atom or "sum_smallest" in atom) and is_single)
    )
    return is_at_fault or (is_empty and argument == "concave below 0")


def models() -> Iterator[tuple[str, Callable[[bool], cp.Problem]]]:
    for build, tables in (
        (_of_atom, (ATOMS, ARGUMENTS, PLACES)),
        (_of_atom, (MATRIX_ATOMS, MATRICES, PLACES)),
        (_of_attributes, (ATTRIBUTES, USES)),
        (_of_cone, (CONES, ARGUMENTS)),
    ):
        for chosen in product(*(table.items() for table in tables)):
            names, parts = zip(*chosen, strict=True)
            if not _is_degenerate(*names):
                yield " | ".join(names), partial(build, *parts)


def outcome(build: Callable[[bool], cp.Problem], seconds: float = 1.0) -> tuple[str, str]:
    """One of invalid, unjudged, ok, short, refused and WRONG, with details."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            if not (theirs := build(True)).is_dcp():
                return "invalid", ""
        except Exception:
            return "invalid", ""
        try:
            theirs.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        except Exception as error:
            failure = repr(error)[:60]
        else:
            failure = "" if theirs.status in ("optimal", "infeasible") else theirs.status
        try:
            (ours := build(False)).solve(method="spectral_afw", time_limit=seconds)
        except cvxfw.UnsupportedProblemError as error:
            return "refused", f"{theirs.status}: {error}"[:150]
    found = f"{ours.status} {ours.value:.7g}"
    if failure:
        return "unjudged", f"{found}, against {failure}"
    # The value of the cone program, since `tr_inv` has no `.value` at a matrix with a skew part.
    value = theirs.solution.opt_val
    found += f", against {theirs.status} {value:.7g}"
    if ours.status in ("user_limit", "optimal_inaccurate"):
        return "short", found
    is_same = ours.status == theirs.status and np.isclose(ours.value, value, 1e-4, 1e-5)
    return "ok" if is_same else "WRONG", found


if __name__ == "__main__":
    tally = Counter()
    for name, build in models():
        if all(word in name for word in sys.argv[1:]):
            kind, details = outcome(build)
            tally[kind] += 1
            if kind not in ("ok", "invalid"):
                print(f"{kind:9}{name:60}{details}", flush=True)
    print(dict(tally))
