"""The verdict `optimal`: a feasible point whose value is close to a dual bound.

By convexity g lies above its tangent at any anchor, and each h_j above the linear function of its
multipliers. Their sum is a constant plus ⟨S, X⟩, with S = A*(slope). Over the matrices of trace τ,
the least of that is the constant plus τ λ_min(S).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxfw.arrays import EPS, Array, row_norms
from cvxfw.certificate.faces import face_congruence
from cvxfw.certificate.sizes import (
    gradient_terms,
    infeasibility,
    lower_bound,
    own_scaling,
    row_sizes,
    unit_share,
)
from cvxfw.certificate.tolerance import ROUNDING, Tolerances, is_exact_fit, rounding_of_value
from cvxfw.certificate.verdict import CLOSE, Verdict
from cvxfw.model.evidence import Candidate, Dual
from cvxfw.model.model import Model
from cvxfw.records import Stop
from cvxfw.reductions.congruence import Congruence, trace_congruence
from cvxfw.spectrum.choice import Clock

#: Without a stated trace, the gap covers matrices up to this many times the candidate's trace.
_REACH = 2.0
#: The solver keeps a stated trace exactly, so that a larger relative error is a fault.
_TRACE_ERROR = 1e-9
#: A further variable that only inactive constraints read has vanishing terms, which cannot cancel
#: to a small share. At its natural size, they count as this share of the greatest at least.
_IDLE_FLOOR = 1e-3
#: Two ways of computing a slope agree to this share.
_SAME_SLOPE = 64 * EPS


@dataclass(frozen=True)
class _Case:
    """A candidate, with what is costly to compute about it and not always needed."""

    model: Model
    candidate: Candidate
    tolerances: Tolerances
    is_late: Clock

    @cached_property
    def sizes(self) -> Array:
        return row_sizes(self.model.operator, self.candidate.factor)

    @cached_property
    def share(self) -> float:
        return unit_share(self.model, self.candidate.factor)

    @cached_property
    def face(self) -> Congruence:
        return face_congruence(self.model, self.candidate.dual.exposing)


def judge_optimal(
    model: Model, candidate: Candidate, tolerances: Tolerances, is_late: Clock = lambda: False
) -> Verdict:
    point = judge_point(model, candidate.factor, tolerances)
    if not np.isfinite(point.value):
        return point
    if not model.trace.is_equality and (candidate.dual.ignores_bound or not model.trace.is_stated):
        reach = min(_free_reach(model, candidate.factor), model.trace.bound)
        point = replace(point, trace_bound=reach)
    case = _Case(model, candidate, tolerances, is_late)
    verdict = point = replace(point, tolerance=tolerances.gap(point.value, model.constant))
    if model.has_objective:
        verdict = _tested(case, _with_bound(case, point))
    if verdict.objection or not model.has_objective:
        verdict = _as_exact_fit(case, replace(point, eigenvalues=verdict.eigenvalues)) or verdict
    return verdict if verdict.objection else replace(verdict, proven=Stop.CONVERGED)


def judge_point(model: Model, factor: Array, tolerances: Tolerances) -> Verdict:
    """The point alone. There is no objection if it is feasible, with a finite value."""
    if not np.isfinite(factor).all():
        return Verdict(objection="The matrix is not finite.")
    z, trace, used = model.measure(factor), model.trace, model.trace.of(factor)
    value, violation = float(model.definition(z)), infeasibility(model, factor, z)
    figures = Verdict(value=value, infeasibility=violation, trace_bound=trace.bound, measurements=z)
    if not np.isfinite(value):
        return replace(figures, value=np.inf, objection="The objective is not finite there.")
    surplus = abs(used - trace.bound) if trace.is_equality else used - trace.bound
    if surplus > _TRACE_ERROR * trace.bound:
        objection = f"The trace is {used:.9g}, not {trace.bound:.9g}."
        return replace(figures, objection=objection, infeasibility=np.inf)
    excess = violation / tolerances.feasibility
    objection = "" if excess <= 1 else f"The relative infeasibility is {violation:.2e}."
    return replace(figures, objection=objection, excess=excess)


def _free_reach(model: Model, factor: Array) -> float:
    assert model.units is not None
    natural = unit_share(model, factor) * model.trace.of(model.units[:, None]) / model.n
    return _REACH * max(model.trace.of(factor), natural)


def _with_bound(case: _Case, point: Verdict) -> Verdict:
    dual, z = case.candidate.dual, point.measurements
    model = case.model.linearised(dual.anchor)
    at_anchor, slope = _tangent(model, dual)
    if not np.isfinite(at_anchor + slope.sum()):
        return point
    smooth, level = slice(model.smooth.size), float(slope @ z)
    tangent = model.constant + at_anchor + float(slope[smooth] @ (z[smooth] - dual.anchor[smooth]))
    lagrangian, spectrum = tangent + model.priced(z, slope), dual.spectrum
    if spectrum is None or not _are_same(model, spectrum.weights, slope):
        enough = (level - point.tolerance) / (point.trace_bound or 1.0)
        spectrum = lower_bound(model, case.face, slope, case.candidate.factor, enough, case.is_late)
    lowest = spectrum.lower if model.trace.is_equality else min(spectrum.lower, 0.0)
    inner_gap = level - point.trace_bound * lowest
    if model.parts:
        # Large multipliers can cancel each other, and leave only their rounding error.
        inner_gap += EPS * float(np.abs(slope) @ (case.sizes + model.sides))
    bound = lagrangian - inner_gap
    # An infeasible X can lie below the dual bound; that counts against it as well.
    gap = max(inner_gap, 0.0) + abs(point.value - lagrangian)
    eigenvalues = spectrum.eigenvalues
    return replace(point, gap=gap, bound=bound, slope=slope, lowest=lowest, eigenvalues=eigenvalues)


def _tangent(model: Model, dual: Dual) -> tuple[float, Array]:
    """g at the anchor, and its gradient there by autograd, followed by the multipliers."""
    slope = np.empty(model.operator.size)
    slope[model.smooth.size :] = dual.multipliers
    value = sum(term.trace(dual.anchor[rows], slope[rows]) for term, rows in model.term_rows)
    for part, rows in model.parts:
        slope[rows] = part.admissible(slope[rows])
    return value, slope


def _are_same(model: Model, first: Array, second: Array) -> bool:
    for rows in [*model.smooth.rows, *(rows for _, rows in model.parts)]:
        size, difference = np.abs(second[rows]), first[rows] - second[rows]
        size += size.mean()
        size *= _SAME_SLOPE
        if not (np.abs(difference, out=difference) <= size).all():
            return False
    return True


def _tested(case: _Case, verdict: Verdict) -> Verdict:
    """With the objections to its gap and, without a stated trace, to its gradient."""
    gap, tolerance, objections = verdict.gap, verdict.tolerance, [verdict.objection]
    if not gap <= tolerance and case.tolerances.eps_abs is None:
        floor = rounding_of_value(case.model, verdict, case.sizes, case.share)
        tolerance = max(tolerance, floor)
    if not gap <= tolerance:
        objections.insert(0, f"The gap is {gap:.2e}, against a tolerance of {tolerance:.2e}.")
    excess = max(verdict.excess, gap / max(tolerance, np.finfo(float).tiny))
    if verdict.trace_bound < case.model.trace.bound and -np.inf < verdict.lowest < 0:
        # The test takes another eigenvalue, and can decide nothing for a candidate that is far off.
        shortfall = _shortfall(case, verdict) if excess <= CLOSE else excess
        if not shortfall <= 1:
            verdict = replace(verdict, bound=-np.inf)
        if not shortfall <= max(excess, 1):
            objections.append("The objective may still fall as X grows.")
            excess = shortfall
    objection = " ".join(filter(None, objections))
    return replace(verdict, objection=objection, excess=excess, tolerance=tolerance)


def _shortfall(case: _Case, verdict: Verdict) -> float:
    """By how many times its allowed share of its own terms the gradient fails to be PSD.

    A gap inside a bound of our choosing proves nothing about the matrices beyond it.
    """
    model, factor, allowed = case.model, case.candidate.factor, case.tolerances.feasibility
    assert model.units is not None
    # A slope such as 2 (z − b) has terms of its own, which leave rounding error when they cancel.
    cancelled = np.abs(model.smooth.hessian(case.candidate.dual.anchor)(case.sizes))
    weights = np.abs(verdict.slope) + np.nan_to_num(cancelled, posinf=0) * ROUNDING / allowed
    scales = np.hypot(row_norms(factor), case.share**0.5 * model.units)
    terms = gradient_terms(model, weights, scales)
    if model.operator.partition:
        terms += _IDLE_FLOOR * (terms * scales**2).max() / scales**2
    root = trace_congruence(model).inverse
    known = -verdict.lowest * (root**2 if root.ndim == 1 else np.full(model.n, np.inf))
    deficit = float((known[terms > 0] / terms[terms > 0]).max(initial=0.0))
    if not deficit <= allowed:
        scaling = own_scaling(terms, case.face)
        deficit = -lower_bound(model, scaling, verdict.slope, factor, -allowed, case.is_late).lower
    return deficit / allowed


def _as_exact_fit(case: _Case, point: Verdict) -> Verdict | None:
    """No misfit is negative, so that a slope of zero bounds a sum of them by zero."""
    model, z = case.model, point.measurements
    misfit = point.value - model.constant
    allowed = max(point.tolerance, misfit) if case.tolerances.eps_abs is None else point.tolerance
    if not (0 <= misfit <= allowed and is_exact_fit(model, z, case.sizes, case.share)):
        return None
    slope, bound = np.zeros(len(z)), model.constant
    return replace(point, gap=misfit, tolerance=allowed, bound=bound, slope=slope, lowest=0.0)
