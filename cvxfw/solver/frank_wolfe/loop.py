"""The main loop: minimises a smooth convex f over the spectrahedron, the PSD X of trace 1.

With G = ∇f(X), convexity gives the Frank-Wolfe gap as a bound on the error:

    f(X) − min f  ≤  ⟨G, X⟩ − λ_min(G).

Each iteration has three parts.

1. Burer-Monteiro descent improves the factor Y of X = Y Yᴴ (`solver/factor/`). It converges far
   faster than steps of rank one, but cannot prove that the rank is right. `refine=False` skips it.
2. The lowest eigenvalue of G gives the gap. The loop ends if that is small enough, or has stalled.
3. Otherwise the loop takes one step of a Frank-Wolfe method, which can change the rank. By default
   that is Algorithm 1 of Garber, arXiv 2503.01441 (`algorithm1.py`).

The loop has no limit on the iterations or the time. Its caller stops it at one of its events.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from cvxfw.arrays import norm
from cvxfw.model.points.point import Point
from cvxfw.records import Step
from cvxfw.solver.block_step import growth
from cvxfw.solver.events import Event, Iteration
from cvxfw.solver.factor.burer_monteiro import BurerMonteiro
from cvxfw.solver.factor.context import DescentResult
from cvxfw.solver.frank_wolfe import algorithm1, rivals, variants
from cvxfw.solver.moves import Move, Smoothness, best
from cvxfw.solver.settings import Settings, StoppingRule
from cvxfw.spectrum.choice import gradient_at
from cvxfw.spectrum.gradient import GapBound, Gradient
from cvxfw.spectrum.tuning import TUNING as SPECTRUM


@dataclass(frozen=True)
class LoopTuning:
    #: The loop gives up after this many iterations without progress.
    patience_with_descent: int = 6
    #: Frank-Wolfe steps alone can need many iterations to make any progress.
    patience_without_descent: int = 300
    #: A gap counts as progress if it is below this share of the last one that did.
    gap_progress: float = 0.9
    #: A decrease of f counts if it is above this share of the gap, and above rounding error.
    value_progress: float = 1e-9
    #: The nudge towards I/n takes a dense SVD, so it is tried only up to this order.
    largest_nudged: int = 1000
    #: The nudge may raise f by about this share of the gap that is needed.
    nudge_share: float = 0.1


TUNING = LoopTuning()


@dataclass(frozen=True)
class Outcome:
    """The result of minimising one smooth objective."""

    #: The final iteration. If the loop stalled, it is the one with the least gap.
    last: Iteration
    #: Whether the stopping rule is met.
    is_met: bool
    iterations: int
    #: The number of L-BFGS and Newton steps on the factor.
    work: int
    #: Whether the last descent took Newton steps, and not those of L-BFGS.
    used_newton: bool
    #: A point of lower rank, which the dual bound of `last` may certify too.
    lower_rank: Point | None = None


@dataclass
class _Progress:
    """Notices when neither the value nor the gap has improved for `patience` iterations."""

    patience: int
    value: float = np.inf
    gap: float = np.inf
    idle: int = 0

    def has_stalled(self, point: Point, gap: float) -> bool:
        self.idle += 1
        if gap < TUNING.gap_progress * self.gap:
            self.gap, self.idle = gap, 0
        if point.value < self.value - max(point.noise, TUNING.value_progress * gap):
            self.value, self.idle = point.value, 0
        return self.idle >= self.patience


@dataclass
class _State:
    """The state of one call of `Loop.minimise`. `step` is the kind of step that led to `point`."""

    point: Point
    step: Step
    stopping: StoppingRule
    is_similar: bool
    progress: _Progress
    rank_one_updates: int = 0
    iterations: int = 0
    work: int = 0
    used_newton: bool = False
    #: The best lower bound on min f so far, and the iteration with the least gap.
    lower_bound: float = -np.inf
    closest: Iteration | None = None

    def note_descent(self, descent: DescentResult) -> None:
        self.point, self.used_newton = descent.point, descent.used_newton
        self.work += descent.work
        self.lower_bound = max(self.lower_bound, descent.lower_bound)
        self.is_similar = True

    def note_move(self, move: Move, point: Point) -> None:
        self.point, self.step, self.rank_one_updates = point, move.kind, move.rank_one_updates

    def event(self, point: Point, gap: float, bound: GapBound | None = None) -> Iteration:
        stats = self.stopping.stats(point, gap)
        return Iteration(self.step, self.rank_one_updates, point, bound, stats)

    def outcome(self, last: Iteration, is_met: bool) -> Outcome:
        return Outcome(last, is_met, self.iterations, self.work, self.used_newton)


class Loop:
    """Minimises one objective after another, such as a series of augmented Lagrangians.

    The estimate of β, the preconditioner and the L-BFGS pairs carry over from one to the next.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._burer_monteiro = BurerMonteiro(settings)
        self._beta = Smoothness(
            settings.beta,
            is_given=settings.beta is not None,
            uses_quadratic_bound=settings.step_rule == "quadratic_bound",
        )
        self._atoms: rivals.Atoms | None = None
        #: The Lanczos steps that the next bound on the gap is expected to take.
        self._products = SPECTRUM.refined_products

    def minimise(
        self, point: Point, stopping: StoppingRule, step: Step, is_similar: bool = True
    ) -> Generator[Event, None, Outcome]:
        """Minimise the point's objective, until the stopping rule is met or the loop stalls.

        `step` labels the first iteration in the history. Unless the objective's curvature
        `is_similar` to the last one's, descent forgets what it has learnt of it.
        """
        has_descent = self._settings.refine
        patience = TUNING.patience_with_descent if has_descent else TUNING.patience_without_descent
        state = _State(point, step, stopping, is_similar, _Progress(patience))
        del point  # Its measurements can take gigabytes.
        while True:
            if (outcome := (yield from self._descend(state))) is not None:
                return outcome
            if (outcome := (yield from self._bound_and_step(state))) is not None:
                return outcome

    def _descend(self, state: _State) -> Generator[Event, None, Outcome | None]:
        """Descend on the factor, and take each step that descent proposes to change the rank.

        Return an outcome only if the stopping rule is met without a bound on the gap.
        """
        while self._settings.refine and not self._settings.is_late():
            descent = yield from self._burer_monteiro.refine(
                state.point, state.stopping, state.is_similar
            )
            state.note_descent(descent)
            if descent.move is not None:
                yield state.event(state.point, max(state.point.value - state.lower_bound, 0.0))
                state.note_move(descent.move, descent.move.build())
                del descent  # It holds measurements, which can take gigabytes.
            elif descent.gap is not None:
                # This gap is only an estimate, so the history does not get it.
                yield state.event(state.point, np.inf)
                state.iterations += 1
                return state.outcome(state.event(state.point, descent.gap), is_met=True)
            else:
                break
        return None

    def _bound_and_step(self, state: _State) -> Generator[Event, None, Outcome | None]:
        """Bound the gap. Return the outcome if the loop ends here, and otherwise take a step."""
        state.point = self._on_spectrahedron(state.point.in_double())
        needed = state.stopping.needed(state.point)
        gradient, bound = self._bound_without_drift(state.point, needed)
        nudged = self._bound_after_nudge(state.point, bound, needed, state.progress.idle > 0)
        if nudged and nudged[1].gap <= needed:
            gradient, bound = nudged
        point = state.point = gradient.point
        state.iterations += 1
        state.lower_bound = max(state.lower_bound, point.value - bound.gap)
        last = state.event(point, bound.gap, bound)
        yield last
        if bound.gap <= needed:
            return state.outcome(last, is_met=True)
        self._burer_monteiro.note_bound(bound.gap, needed)

        # The loop does not go on from the nudged point, but may return it if it stalls.
        if nudged and nudged[1].gap < bound.gap:
            nudged_gradient, nudged_bound = nudged
            last = state.event(nudged_gradient.point, nudged_bound.gap, nudged_bound)
        state.closest = min(state.closest or last, last, key=lambda each: each.stats.gap)
        if state.progress.has_stalled(point, bound.gap):
            return state.outcome(state.closest, is_met=False)

        move = self._choose_move(gradient)
        moved = _with_fewest_columns(move.build()) if self._settings.refine else move.build()
        # At the very edge of the domain, rounding can put the built point outside.
        state.note_move(move, moved if moved.is_finite else point)
        return None

    def _on_spectrahedron(self, point: Point) -> Point:
        """If the trace is only bounded, add the slack that brings it to 1."""
        return self._settings.ball.with_slack(point) if self._settings.ball else point

    def _choose_move(self, G: Gradient) -> Move:
        """Return the step of the chosen algorithm, and update the estimate of β."""
        settings, beta, name = self._settings, self._beta, self._settings.algorithm
        if name == "afw":
            move, beta = algorithm1.iteration(G, beta, settings.rng)
            if settings.refine and move.kind != Step.DROP:
                # A block step is a fourth candidate, beside the paper's three.
                move = best(growth(G), move)
        elif name == "block":
            move, beta = rivals.block_frank_wolfe(G, beta, settings)
        elif name == "spectral":
            move = rivals.spectral_frank_wolfe(G, beta, settings)
        elif name == "regularized":
            move, beta, self._atoms = rivals.regularized_frank_wolfe(
                G, beta, self._atoms, settings.rng
            )
        else:
            move, beta = variants.variant(name, G, beta, settings.rng)
        self._beta = beta
        return move

    def _bound_without_drift(self, point: Point, needed: float) -> tuple[Gradient, GapBound]:
        """Bound the gap, and confirm one that would end the loop on fresh measurements.

        Frank-Wolfe steps update the measurements A(X) along with X, so the two can drift apart.
        """
        gradient, bound = self._bound(point, needed)
        if bound.gap <= needed and not point.is_exact and (rebuilt := point.rebuilt()).is_finite:
            return self._bound(rebuilt, needed)
        return gradient, bound

    def _bound_after_nudge(
        self, point: Point, bound: GapBound, needed: float, is_stuck: bool
    ) -> tuple[Gradient, GapBound] | None:
        """If the gap is too large, bound it at a point slightly nearer to I/n, or return None.

        This helps if the gradient is singular on the boundary of the domain. So it is tried for a
        spectral function such as an entropy, and for any other that is not quadratic once the last
        iteration has made no progress.
        """
        objective = point.objective
        if bound.gap <= needed or self._settings.is_late():
            return None
        may_be_singular = objective.is_spectral or (is_stuck and not objective.is_quadratic)
        is_affordable = self._settings.refine and objective.n <= TUNING.largest_nudged
        if not (may_be_singular and is_affordable):
            return None
        inside = _nudged_inward(point, TUNING.nudge_share * needed)
        return self._bound(inside, needed) if inside.is_finite else None

    def _bound(self, point: Point, needed: float) -> tuple[Gradient, GapBound]:
        """Return G and a bound on the gap. Its eigenvectors may be rough if descent follows."""
        settings = self._settings
        products = self._products if settings.refine else SPECTRUM.unknown_products
        gradient = gradient_at(point, products, not settings.refine, settings.rng, settings.is_late)
        bound = gradient.bound_gap(needed)
        self._products = gradient.products or self._products
        return gradient, bound


def _with_fewest_columns(point: Point) -> Point:
    """If X holds several variables as diagonal blocks, factor those with the fewest columns."""
    if (partition := point.objective.operator.partition) is None:
        return point
    factor = partition.compressed(point.factor)
    if partition.free_order:
        # The block that embeds the free variables may have lost trace, which goes to the slack.
        factor[-1, 0] = max(1 - norm(factor[:-1]) ** 2, 0.0) ** 0.5
    return Point.compressed(point.objective, factor)


def _nudged_inward(point: Point, allowance: float) -> Point:
    """Return (X + s I/n) / (1 + s), for a share s that raises f by about `allowance` at most.

    The logarithm of an eigenvalue near rounding error is meaningless, and can give G a very low
    eigenvalue, which spoils the gap. Once that eigenvalue of X is above its optimal value, its
    eigenvector is no direction of descent, and f has hardly changed.
    """
    objective, multiplier = point.objective, point.trace_multiplier
    # This is |⟨G, I/n − X⟩|, the size of the directional derivative towards I/n.
    derivative = abs(float(point.z_gradient @ objective.center) - multiplier)
    # The logarithm of rounding error is about −40. A share above 1e-8 would be visible in X.
    share = min(allowance / (derivative + 40 * abs(multiplier) + allowance + 1e-300), 1e-8)
    raised = (share / objective.n) ** 0.5 * np.eye(objective.n)
    return Point.compressed(objective, np.hstack([point.factor, raised]))
