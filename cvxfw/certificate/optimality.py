"""The verdict `optimal`: a feasible point whose value is close to a dual bound.

By convexity g lies above its tangent at any anchor, and each h_j above the linear function of its
multipliers. Their sum is a constant plus ⟨S, X⟩, with S = A*(slope). Over the matrices of trace τ,
the least of that is the constant plus τ λ_min(S).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from cvxfw.arrays import EPS, Array, row_norms
from cvxfw.certificate.sizes import deficit, gradient_terms, infeasibility, row_sizes
from cvxfw.certificate.tolerance import ROUNDING, Tolerances, is_exact_fit, rounding_of_value
from cvxfw.certificate.verdict import Verdict
from cvxfw.model.evidence import Candidate, Dual, Spectrum
from cvxfw.model.model import Model
from cvxfw.records import Stop
from cvxfw.reductions.congruence import trace_congruence
from cvxfw.spectrum.choice import Clock, bound_spectrum

#: Without a stated trace, the gap covers matrices up to this many times the candidate's trace, or
#: that of the given share of the model's units.
_REACH, _LEAST_REACH = 2.0, 1e-3
#: The solver keeps a stated trace exactly, so that a larger relative error is a fault.
_TRACE_ERROR = 1e-9
#: Two ways of computing a slope agree to this share.
_SAME_SLOPE = 64 * EPS


def judge_optimal(
    model: Model, candidate: Candidate, tolerances: Tolerances, is_late: Clock = lambda: False
) -> Verdict:
    point = judge_point(model, candidate.factor, tolerances)
    if not np.isfinite(point.value):
        return point
    factor, z, value = candidate.factor, point.measurements, point.value
    sizes = cache(lambda: row_sizes(model.operator, factor))
    verdict = replace(point, tolerance=tolerances.gap(value, model.constant))
    if model.objective.terms:
        verdict = _with_bound(model, candidate, verdict, sizes() if model.parts else None, is_late)
        if not verdict.gap <= verdict.tolerance and tolerances.eps_abs is None:
            floor = rounding_of_value(model, z, model.objective.evaluate(z)[1], sizes())
            verdict = replace(verdict, tolerance=max(verdict.tolerance, floor))
        verdict = _with_objections(model, candidate, verdict, sizes, tolerances, is_late)
    misfit = value - model.constant
    allowed = misfit if tolerances.eps_abs is None else verdict.tolerance
    needs_bound = verdict.objection or not model.objective.terms
    if needs_bound and 0 <= misfit <= allowed and is_exact_fit(model, z, sizes()):
        # No misfit is negative, so that a slope of zero gives the bound.
        verdict = replace(
            verdict,
            objection=point.objection,
            excess=point.excess,
            gap=misfit,
            tolerance=max(verdict.tolerance, misfit),
            bound=model.constant,
            slope=np.zeros(len(z)),
            lowest=0.0,
        )
    return verdict if verdict.objection else replace(verdict, proven=Stop.CONVERGED)


def judge_point(model: Model, factor: Array, tolerances: Tolerances) -> Verdict:
    """The point alone. There is no objection if it is feasible, with a finite value."""
    if not np.isfinite(factor).all():
        return Verdict(objection="The matrix is not finite.")
    z, trace, used = model.measure(factor), model.trace, model.trace.of(factor)
    value, violation = float(model.definition(z)), infeasibility(model, factor, z)
    reach = trace.bound if trace.is_stated else _REACH * max(used, _least_trace(model))
    figures = Verdict(value=value, infeasibility=violation, trace_bound=reach, measurements=z)
    if not np.isfinite(value):
        return replace(figures, value=np.inf, objection="The objective is not finite there.")
    surplus = abs(used - trace.bound) if trace.is_equality else used - trace.bound
    if surplus > _TRACE_ERROR * trace.bound:
        return replace(figures, objection=f"The trace is {used:.9g}, not {trace.bound:.9g}.")
    excess = violation / tolerances.feasibility
    objection = "" if excess <= 1 else f"The relative infeasibility is {violation:.2e}."
    return replace(figures, objection=objection, excess=excess)


def _least_trace(model: Model) -> float:
    assert model.units is not None
    return _LEAST_REACH * model.trace.of(model.units[:, None])


def _with_bound(
    model: Model, candidate: Candidate, point: Verdict, sizes: Array | None, is_late: Clock
) -> Verdict:
    """`sizes` are given where multipliers may cancel, so that their rounding error counts."""
    z, anchor, smooth = point.measurements, candidate.dual.anchor, slice(model.smooth.size)
    at_anchor, slope = _tangent(model, candidate.dual)
    if not np.isfinite(at_anchor + slope.sum()):
        return point
    tangent = model.constant + at_anchor + float(slope[smooth] @ (z[smooth] - anchor[smooth]))
    lagrangian, level = tangent + model.priced(z, slope), float(slope @ z)
    enough = (level - point.tolerance) / (point.trace_bound or 1.0)
    spectrum = lowest_of(model, slope, candidate, enough, is_late)
    lowest = spectrum.lower if model.trace.is_equality else min(spectrum.lower, 0.0)
    inner_gap = max(level - point.trace_bound * lowest, 0.0)
    if sizes is not None:
        inner_gap += EPS * float(np.abs(slope) @ (sizes + model.sides))
    # An infeasible X can lie below the dual bound; that counts against it as well.
    gap = inner_gap + abs(point.value - lagrangian)
    bound, eigenvalues = lagrangian - inner_gap, spectrum.eigenvalues
    return replace(point, gap=gap, bound=bound, slope=slope, lowest=lowest, eigenvalues=eigenvalues)


def _tangent(model: Model, dual: Dual) -> tuple[float, Array]:
    """g at the anchor, and its gradient there by autograd, followed by the multipliers."""
    slope = np.concatenate([np.empty(model.smooth.size), dual.multipliers])
    value = sum(term.trace(dual.anchor[rows], slope[rows]) for term, rows in model.term_rows)
    for part, rows in model.parts:
        slope[rows] = part.admissible(slope[rows])
    return value, slope


def lowest_of(
    model: Model, weights: Array, candidate: Candidate, enough: float, is_late: Clock
) -> Spectrum:
    """A bound on A*(weights) against the trace's weight: the candidate's, if it is for these."""
    known = candidate.dual.spectrum
    if known is not None and _are_same(model, known.weights, weights):
        return known
    operator, near = model.operator, candidate.factor.astype(model.smooth.dtype, copy=False)
    congruence = trace_congruence(model)
    operator = congruence.substituted(operator, model.is_complex)
    return bound_spectrum(operator, weights, congruence.contract(near), enough, is_late)


def _are_same(model: Model, first: Array, second: Array) -> bool:
    for rows in [*model.smooth.rows, *(rows for _, rows in model.parts)]:
        size, difference = np.abs(second[rows]), first[rows] - second[rows]
        size += size.mean()
        if not (np.abs(difference, out=difference) <= _SAME_SLOPE * size).all():
            return False
    return True


def _with_objections(
    model: Model,
    candidate: Candidate,
    verdict: Verdict,
    sizes: Callable[[], Array],
    tolerances: Tolerances,
    is_late: Clock,
) -> Verdict:
    objections, excess = [verdict.objection], verdict.excess
    if not verdict.gap <= verdict.tolerance:
        gap = f"The gap is {verdict.gap:.2e}, against a tolerance of {verdict.tolerance:.2e}."
        objections.insert(0, gap)
    excess = max(excess, verdict.gap / max(verdict.tolerance, np.finfo(float).tiny))
    if not model.trace.is_stated and -np.inf < verdict.lowest < 0:
        allowed = tolerances.feasibility
        shortfall = _shortfall(model, candidate, verdict, sizes(), allowed, is_late)
        excess = max(excess, shortfall / allowed)
        if not shortfall <= allowed:
            objections.append("The objective may still fall as X grows.")
            verdict = replace(verdict, bound=-np.inf)
    return replace(verdict, objection=" ".join(filter(None, objections)), excess=excess)


def _shortfall(
    model: Model, candidate: Candidate, verdict: Verdict, sizes: Array, allowed: float, late: Clock
) -> float:
    """By what share of its own terms the gradient fails to be PSD.

    A gap inside a bound of our choosing proves nothing about the matrices beyond it.
    """
    assert model.units is not None
    # A slope such as 2 (z − b) has terms of its own, which leave rounding error when they cancel.
    cancelled = np.abs(model.smooth.hessian(candidate.dual.anchor)(sizes))
    weights = np.abs(verdict.slope) + np.nan_to_num(cancelled, posinf=0) * ROUNDING / allowed
    terms = gradient_terms(model, weights, np.hypot(row_norms(candidate.factor), model.units))
    known = -verdict.lowest * trace_congruence(model).inverse ** 2
    shortfall = float((known[terms > 0] / terms[terms > 0]).max(initial=0.0))
    if shortfall <= allowed:
        return shortfall
    near = candidate.factor.astype(model.smooth.dtype, copy=False)
    return deficit(model, verdict.slope, terms, near, allowed, late)
