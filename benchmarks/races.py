"""Ours against hand-written solvers and conic ones, to the same certified gap."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from unittest import mock

import cvxpy as cp
import numpy as np

from benchmarks.measure import isolated, peak_bytes, reset_peak, resident_bytes
from benchmarks.peers import PEERS, Finished, Referee, meets_gap
from benchmarks.workloads import Workload
from cvxfw.arrays import psd_factor

OURS = "ours"
CONIC = ("SCS", "CLARABEL")
#: Tightened in turn until the answer meets the gap.
_CONIC_TOLERANCES = (1e-6, 1e-8, 1e-10)
#: The threads of BLAS keep spinning for a while after the check of an answer. An attempt waits so
#: many seconds, so that it has both cores.
_PAUSE = 0.2

Maker = Callable[[], Workload]


@dataclass(frozen=True)
class Timing:
    """`seconds` is None if the gap was not reached within `cap`."""

    seconds: float | None
    cap: float
    peak: float = np.nan
    certificate_seconds: float = 0.0
    value: float = np.nan
    rank: int = 0
    data_bytes: int = 0
    baseline: int = 0

    @property
    def or_cap(self) -> float:
        return self.seconds or self.cap


def _repeated(
    make: Maker, cap: float, attempt: Callable[[Workload], Timing], is_warmed: bool = False
) -> Timing:
    """The best of up to five attempts in some three seconds; two at least, if it `is_warmed`."""
    baseline, workload = resident_bytes(), make()
    reset_peak()
    best = first = attempt(workload)
    seconds = first.seconds or np.inf
    for _ in range(int(np.clip(3 / seconds, is_warmed and seconds < 30, 4))):
        time.sleep(_PAUSE)
        again = attempt(workload)
        best = again if (again.seconds or np.inf) < best.seconds else best
    # Later peaks would include the benchmark's own check of the first answer.
    return replace(
        best, cap=cap, peak=first.peak, data_bytes=workload.data_bytes, baseline=baseline
    )


def _without_dense_values() -> AbstractContextManager:
    """As for a matrix that is too large to build. The peers build none either."""
    return mock.patch("cvxfw.compiler.values.fits_densely", return_value=False)


def _ours(cap: float, workload: Workload) -> Timing:
    began = time.perf_counter()
    problem = workload.problem()
    with _without_dense_values() if workload.is_factor_only else nullcontext():
        problem.solve(method="spectral_afw", time_limit=cap)
    seconds, peak = time.perf_counter() - began, peak_bytes()
    result = problem.solver_stats.extra_stats
    if result.status != "optimal":
        return Timing(None, cap)
    workload.prepare_for_peers()
    value, gap = workload.certificate(result.factor)
    return Timing(seconds if meets_gap(value, gap) else None, cap, peak, 0.0, value, result.rank)


def _peer(cap: float, name: str, variant: int, ours: Timing, workload: Workload) -> Timing:
    workload.prepare_for_peers()
    referee = Referee(workload, ours.value, cap)
    try:
        PEERS[name][variant](workload, ours.rank, referee)
    except Finished:
        return Timing(referee.seconds, cap, peak_bytes(), referee.certificate_seconds)
    return Timing(None, cap)


def _conic(cap: float, name: str, workload: Workload) -> Timing:
    workload.prepare_for_peers()
    for tolerance in _CONIC_TOLERANCES:
        settings = {"eps": tolerance, "time_limit_secs": cap}
        if name == "CLARABEL":
            settings = {
                "tol_gap_rel": tolerance / 100,
                "tol_feas": tolerance / 100,
                "time_limit": cap,
            }
        began = time.perf_counter()
        problem = workload.conic_problem()
        try:
            problem.solve(solver=name, **settings)
        except cp.SolverError:
            break
        seconds, factor = time.perf_counter() - began, psd_factor(problem.variables()[0].value)
        if seconds > cap:
            break
        if meets_gap(*workload.certificate(factor * workload.trace**0.5 / np.linalg.norm(factor))):
            return Timing(seconds, cap, peak_bytes())
    return Timing(None, cap)


def race(
    make: Maker, rivals: list[str], cap: float | None = None, lead: float = 4
) -> dict[str, Timing]:
    """Without a `cap`, a rival gets `lead` times our time, and at least six seconds."""
    ours = isolated(partial(_repeated, make, 3600, partial(_ours, 3600), True), 2, 3700)
    if ours is None or ours.seconds is None:
        return {OURS: Timing(None, 3600)}
    timings, cap = {OURS: ours}, cap or max(6.0, lead * ours.seconds)
    for name in rivals:
        best = Timing(None, cap)
        for variant in range(len(PEERS.get(name, [name]))):
            # SCS is built without threads.
            for threads in (2,) if name == "SCS" else (2, 1):
                limit = best.seconds or cap
                if name in PEERS:
                    # The referee ends it. A timeout would charge it for the checks off its clock.
                    attempt, timeout = partial(_peer, limit, name, variant, ours), None
                else:
                    attempt, timeout = partial(_conic, limit, name), 3 * limit + 40
                timing = isolated(partial(_repeated, make, cap, attempt), threads, timeout)
                if timing and (timing.seconds or np.inf) < (best.seconds or np.inf):
                    best = timing
        timings[name] = best
    return timings
