"""Which method proposes when."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxfw.model.evidence import Candidate, Farkas, Ray
from cvxfw.model.kinks import Norms
from cvxfw.model.model import Model
from cvxfw.model.projections import Discs, Linear
from cvxfw.pipeline.by_path import by_path, rays_by_path
from cvxfw.pipeline.proposals import Progress, Proposal
from cvxfw.pipeline.search import Brief, Search
from cvxfw.records import Stop
from cvxfw.solver.path.steps import TUNING, step_cost


class Strategy:
    """Algorithm 1 on the factor comes first, and gets as much work as the central path would take.

    So a model that suits it never pays for the path, and one that does not pays about twice.
    Afterwards `stop` says why there are no more proposals.
    """

    def __init__(self, brief: Brief) -> None:
        self._brief, self._frame = brief, brief.frame
        self.stop = Stop.STALLED

    def __iter__(self) -> Iterator[Proposal]:
        has_started = yield from self._proposals()
        if not has_started and self._frame.model.constraints:
            yield from self._contradictions()

    def _proposals(self) -> Generator[Proposal, None, bool]:
        """Returns whether a point was found at which the objective is finite."""
        frame, settings, tolerances = self._frame, self._brief.settings, self._brief.tolerances
        # With a constant to spare, a combination that exposes a face rules out all of it.
        yield from (Farkas(each, frame.exposing[:k]) for k, each in enumerate(frame.exposing))
        if not frame.congruence.n:
            yield from self._at_zero()
            return True
        may_follow = settings.refine and frame.model.trace.bound > 0
        budget = TUNING.usual_steps * step_cost(frame.reduced) if may_follow else np.inf
        first = budget
        if _is_composite(frame.model):
            # Where all variables are plain, a factor has nothing to save.
            is_path_first = budget <= TUNING.cheap or not frame.model.partition.orders
            first = -1.0 if is_path_first else TUNING.composite_share * budget
        search = Search(self._brief)
        proposals, work, latest = _while_finite(search), 0.0, None
        if budget <= TUNING.cheap:
            proposals = self._with_feasible_rays(proposals)
        for proposal in proposals:
            yield proposal
            if isinstance(proposal, Progress) and budget < np.inf:
                work, latest = work + proposal.work, proposal
                if work > first:
                    break
            del proposal  # Its measurements can take gigabytes.
        if latest is not None:
            last = yield from by_path(frame, latest.candidate().factor, tolerances)
            if last is not None and last.factor.any():
                # At the right rank, Newton steps on the factor reach digits that the path cannot.
                polish = replace(self._brief, start=last.factor, multipliers=last.dual.multipliers)
                yield from _within(_while_finite(Search(polish)), budget)
            yield from proposals
        self.stop = search.stop
        return search.has_started

    def _with_feasible_rays(self, proposals: Iterator[Proposal]) -> Iterator[Proposal]:
        """A ray that was rejected lacks a feasible point, which the path finds sooner."""
        for proposal in proposals:
            yield proposal
            if isinstance(proposal, Ray):
                inside, tolerances = proposal.factor, self._brief.tolerances
                yield from rays_by_path(self._frame, inside, proposal.direction, tolerances)
                break
        yield from proposals

    def _contradictions(self) -> Iterator[Proposal]:
        """Where the objective is finite nowhere, the constraints may be to blame."""
        aimless = Strategy(replace(self._brief, frame=self._frame.aimless(), start=None))
        for proposal in aimless._proposals():
            if isinstance(proposal, Farkas):
                yield proposal
            elif isinstance(proposal, Candidate):
                return

    def _at_zero(self) -> Iterator[Proposal]:
        frame, zeros = self._frame, np.zeros(self._frame.model.operator.size)
        yield frame.farkas(frame.model.violation(zeros), zeros)
        yield frame.candidate(np.zeros((0, 0)), zeros, zeros, None)


def _is_composite(model: Model) -> bool:
    """Whether it has several variables, or kinks or cones at which multipliers converge slowly."""
    has_kinks = not all(isinstance(part, Linear | Norms | Discs) for part in model.dualized)
    return has_kinks or model.operator.partition is not None


def _while_finite(search: Search) -> Iterator[Proposal]:
    """A decomposition fails only on numbers that have overflowed. The best point so far stands."""
    with suppress(np.linalg.LinAlgError):
        yield from search


def _within(proposals: Iterator[Proposal], budget: float) -> Iterator[Proposal]:
    for proposal in proposals:
        yield proposal
        if isinstance(proposal, Progress):
            budget -= proposal.work
            if budget < 0:
                yield proposal.candidate()
                return
