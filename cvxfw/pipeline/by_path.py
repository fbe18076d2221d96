"""Follows the central path, and turns its points into proposals."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from cvxfw.arrays import Array, dagger
from cvxfw.certificate.infeasibility import constant_less_margin
from cvxfw.certificate.sizes import Sizes, rounding_of_sum
from cvxfw.certificate.tolerance import Tolerances
from cvxfw.model.evidence import Candidate, Ray
from cvxfw.model.model import Model
from cvxfw.pipeline.cleaning import cleaned_ray
from cvxfw.pipeline.frame import Frame
from cvxfw.pipeline.proposals import Progress, Proposal
from cvxfw.records import Refinement, Step
from cvxfw.solver.path.rows import dense_rows, tabulated
from cvxfw.solver.path.steps import Station, follow_path
from cvxfw.solver.settings import Figures


@dataclass(frozen=True)
class PathProposalTuning:
    #: Points are proposed once the gap is this share of the tolerance, which leaves room to drop
    #: the eigenvalues that belong at zero; or within the tolerance, after a step that left more
    #: than `slow` of it; or at this share of the first gap, after such a step or near zero.
    tolerance_share: float = 1e-2
    slow: float = 0.3
    first_gap_share: float = 1e-13
    #: A value is near zero if it is within this many gaps.
    near_zero: float = 10.0
    #: Near a value of zero, the steps from this share on are kept to fall back on.
    passed_gap_share: float = 1e-9
    #: A lower rank is preferred if it uses at most this share of the violation that is allowed.
    violation_share: float = 0.25
    #: The path ends at this share of the first gap.
    last_gap_share: float = 1e-28
    #: X has run away once it has grown by this factor.
    runaway: float = 1e2
    #: Along a ray, a feasible point is sought within these multiples of the start's trace.
    ray_bounds: tuple[float, ...] = (1e2, 1e6)
    #: Multiples of the natural X that are tried as a start, alone and then added to a known point.
    multiples: tuple[float, ...] = (1, 1e1, 1e-1, 1e3, 1e-3, 1e6, 1e-6, 1e-9, 1e-12)


TUNING = PathProposalTuning()


def by_path(
    frame: Frame, inside: Array, tolerances: Tolerances
) -> Generator[Proposal, None, Candidate | None]:
    """`inside` is a factor of X at which the objective is finite. Returns the last candidate."""
    model, start = frame.model, _start(frame, frame.congruence.contract(inside))
    if start is None:
        return None
    last, first_gap, ray, size = None, None, None, _size(frame, start)
    passed: list[Station] = []
    next_ray, next_farkas = TUNING.runaway * size, 0.0
    table = tabulated(model, frame.scaling.units, frame.congruence, frame.reduced)
    rows = dense_rows(frame.reduced, table, start, frame.scaling.sizes, model.trace.bound)
    if (contradiction := rows.equalities.contradiction).any():
        yield frame.farkas(contradiction[model.constraint_rows], frame.reduced.measure(start))
    for station in follow_path(frame.reduced, rows, start):
        is_slow = last is not None and station.gap > TUNING.slow * last.gap
        value = _value(model, station)
        bound = value if last is None else _value(model, last) - last.gap
        first_gap, last = first_gap or station.gap, station
        yield _progress(frame, station, Refinement.PATH, np.nan)
        if frame.is_late() or station.gap < TUNING.last_gap_share * first_gap:
            break
        tolerance = tolerances.gap(value, model.constant)
        aim = tolerance * (1 if is_slow else TUNING.tolerance_share)
        if is_slow or tolerance <= TUNING.near_zero * tolerances.relative * station.gap:
            aim = max(aim, TUNING.first_gap_share * first_gap)
        if station.gap <= aim and not _undercuts(
            frame, station, bound - TUNING.tolerance_share * aim
        ):
            yield from _candidates(frame, station, tolerances)
            yield from _earlier(frame, passed)
        elif station.gap <= max(tolerance, TUNING.passed_gap_share * first_gap):
            passed.append(station)
        if (
            model.constraints
            and (constant := _contradiction(frame, station)) > next_farkas + station.gap
        ):
            next_farkas = 2 * constant
            yield frame.farkas(station.slope[model.constraint_rows], station.z)
        if (
            not model.trace.is_stated
            and (used := frame.reduced.trace.of(station.factor)) > next_ray
        ):
            next_ray = TUNING.runaway**0.5 * used
            if (ray := _ray(frame, station)) is not None:
                break
    if last is None:
        return None
    # Under a curved objective the steps can die out before X has run far.
    if ray is None and not model.trace.is_stated and frame.reduced.trace.of(last.factor) > size:
        ray = _ray(frame, last)
    if ray is not None:
        yield from rays_by_path(frame, inside, ray, tolerances)
    yield from _candidates(frame, last, tolerances)
    yield from _earlier(frame, passed)
    return _candidate(frame, last, _purified(frame, last))


def _undercuts(frame: Frame, station: Station, bound: float) -> bool:
    """Whether the value is below an earlier bound, as it is while X runs along a faint slope."""
    if (shortfall := bound - _value(frame.model, station)) <= 0:
        return False
    factor = frame.congruence.expand(station.factor)
    return shortfall > rounding_of_sum(frame.model, station.slope[:-1], factor)


def _earlier(frame: Frame, passed: list[Station]) -> Iterator[Candidate]:
    """Steps can lose digits as the gap falls, so an earlier one may be better than the last."""
    while passed:
        station = passed.pop()
        yield _candidate(frame, station, station.factor)


def _start(frame: Frame, inside: Array) -> Array | None:
    """A factor in the model's units whose blocks are square, inside the objective's domain."""
    model, reduced, partition = frame.model, frame.reduced, frame.reduced.partition
    natural = frame.congruence.contract(frame.scaling.units[:, None] * model.partition.identities())
    if model.terms and not model.trace.is_equality:
        # A tiny constant, as in X >> 1e-10 I, misleads the units. The objective may know better.
        natural *= (
            max(reduced.smooth.best_multiple(reduced.measure(natural), frame.is_late), 1) ** 0.5
        )
    for base in (inside[:, :0], inside):
        for multiple in TUNING.multiples:
            wide = np.hstack([base, multiple**0.5 * natural]).astype(model.smooth.dtype)
            triangles = (np.linalg.qr(wide[rows].conj().mT, "r") for rows in partition.groups)
            squares = [np.asarray(own).conj().mT for own in triangles]
            factor = _on_trace(frame, partition.joined(partition.plain_values(base), squares))
            factor = factor.astype(model.smooth.dtype, copy=False)
            if reduced.objective.evaluate(reduced.measure(factor))[0] < np.inf:
                return factor
    return None


def _value(model: Model, station: Station) -> float:
    kinks = sum(part.value(station.z[rows] + part.offset) for part, rows in model.parts)
    return station.value + kinks + model.constant


def _size(frame: Frame, start: Array) -> float:
    """The start's trace, with the plain variables at their natural size."""
    natural = (
        frame.scaling.units[:, None]
        * (np.arange(frame.model.n) < frame.model.partition.arrow)[:, None]
    )
    return frame.reduced.trace.of(start) + frame.model.trace.of(natural)


def _contradiction(frame: Frame, station: Station) -> float:
    """The constant of the multipliers' combination, less what the trace can make up."""
    model = frame.model.linearised(station.z)
    constant = constant_less_margin(model, model.combination(station.slope[model.constraint_rows]))
    return constant - (model.trace.bound * station.slope[-1] if model.trace.is_stated else 0.0)


def _ray(frame: Frame, station: Station) -> Array | None:
    rough = frame.congruence.expand(station.factor)
    return cleaned_ray(frame.model, frame.scaling, station.z, rough, frame.is_late)


def rays_by_path(
    frame: Frame, inside: Array, ray: Array, tolerances: Tolerances
) -> Iterator[Proposal]:
    """The ray from feasible points. The objective only pulls away from them, so it is left out
    first; but it may be needed to stay within its domain."""
    model, start = frame.model, _start(frame, frame.congruence.contract(inside))
    if start is None:
        return
    table = tabulated(model, frame.scaling.units, frame.congruence, frame.reduced)
    for reduced, multiple in product((frame.aimless().reduced, frame.reduced), TUNING.ray_bounds):
        rows = dense_rows(
            reduced, table, start, frame.scaling.sizes, multiple * _size(frame, start)
        )
        for station in follow_path(reduced, rows, start):
            if frame.is_late():
                return
            factor = frame.congruence.expand(station.factor)
            allowed = tolerances.feasibility * frame.references(factor, station.z)
            if (np.abs(model.violation(station.z)) <= allowed).all():
                yield Ray(factor, ray)
            elif _contradiction(frame, station) > TUNING.runaway * station.gap:
                yield frame.farkas(station.slope[model.constraint_rows], station.z)


def _candidates(frame: Frame, station: Station, tolerances: Tolerances) -> Iterator[Proposal]:
    pure = _purified(frame, station)
    aim = tolerances.gap(_value(frame.model, station), frame.model.constant)
    yield _progress(frame, station, Step.OUTER, aim, pure)
    factors = [pure]
    if np.count_nonzero(pure) < np.count_nonzero(station.factor):
        sizes = Sizes(frame.model, frame.congruence.expand(pure), frame.reduced.measure(pure))
        is_feasible = sizes.infeasibility <= TUNING.violation_share * tolerances.feasibility
        factors = [pure, station.factor] if is_feasible else [station.factor, pure]
    for factor in factors:
        yield from frame.readings(_candidate(frame, station, factor))


def _purified(frame: Frame, station: Station) -> Array:
    """Without the eigenvalues that only the barrier keeps from zero.

    Each times the dual's is the same μ. So those below the geometric mean of the two sizes are the
    ones whose dual is large.
    """
    model = frame.model
    scaled = frame.congruence.expand(station.factor) / frame.scaling.units[:, None]
    spectra = [
        np.linalg.svd(scaled[rows], full_matrices=False)[1:] for rows in model.partition.spans
    ]
    size = max([1.0, *(singular.max(initial=0.0) ** 2 for singular, _ in spectra)])
    terms = size * float(np.abs(station.slope[:-1]) @ frame.scaling.sizes) + station.gap
    least, partition = (
        size * (station.gap / terms) ** 0.5 / model.partition.width,
        frame.reduced.partition,
    )
    pure = station.factor.copy()
    for rows, (singular, right) in zip(partition.spans, spectra, strict=True):
        kept = station.factor[rows] @ dagger(right[singular**2 > least])
        pure[rows] = np.pad(kept, ((0, 0), (0, pure.shape[1] - kept.shape[1])))
    return pure[:, pure.any(axis=0)]


def _on_trace(frame: Frame, factor: Array) -> Array:
    trace = frame.reduced.trace
    used = trace.of(factor)
    must_move = used > 0 and (trace.is_equality or used > trace.bound)
    return factor * (trace.bound / used) ** 0.5 if must_move else factor


def _candidate(frame: Frame, station: Station, factor: Array) -> Candidate:
    found = frame.candidate(_on_trace(frame, factor), station.z, station.slope[:-1], None)
    return replace(found, dual=replace(found.dual, domains=station.domains))


def _progress(
    frame: Frame, station: Station, step: Step | Refinement, aim: float, factor: Array | None = None
) -> Progress:
    factor = station.factor if factor is None else factor
    figures = Figures(_value(frame.model, station), station.gap, np.nan, aim)
    return Progress(step, figures, factor.shape[1], partial(_candidate, frame, station, factor))
