"""What the L-BFGS loop and the Newton loop are given and return, and how they estimate the gap.

Let G be the gradient of f at X = Y Yᴴ, and λ the multiplier of the trace. Over the PSD matrices of
trace ρ, the Frank-Wolfe gap is

    ⟨G − λ I, X⟩ − ρ λ_min(G − λ I).

While the trace is free to change below ρ, λ is zero, and the second term counts only if positive.

The lowest eigenvalue is expensive. But G Y is known at every step, and gives two blocks of G − λ I:
the one inside the image of X, and the one that couples the image to its complement. `MinimalFace`
holds them. The estimates here replace the third block by a multiple of I that is not negative, so
they assume that the rank is high enough. They are not bounds.
"""

from dataclasses import dataclass

import numpy as np

from cvxfw.model.points.minimal_face import MinimalFace
from cvxfw.model.points.point import Point
from cvxfw.solver.factor.tuning import TUNING
from cvxfw.solver.moves import Move
from cvxfw.solver.settings import Settings


@dataclass(frozen=True)
class DescentContext:
    """The solver's settings, and whether descent may stop to propose a change of rank."""

    settings: Settings
    may_change_rank: bool = True
    #: Descent aims at this share of the needed gap.
    margin: float = TUNING.margin

    def radius(self, point: Point) -> float:
        """Return ρ, the trace up to which the gap has to hold."""
        ball = self.settings.ball
        return ball.radius(point) if ball and point.has_free_trace else 1.0

    def gap_at_rank(self, face: MinimalFace) -> float:
        """Estimate the gap, assuming that X needs no further direction."""
        lowest_outside = TUNING.outside_share * face.mean_outside
        radius = self.radius(face.point)
        complementarity = float(face.inside.diagonal().real @ face.eigenvalues)
        minus_lowest = face.estimated_gap(lowest_outside)
        if face.point.has_free_trace:
            minus_lowest = max(minus_lowest, 0.0)
        return max(complementarity + radius * minus_lowest, 1e-300)

    def gap_from_coupling(self, face: MinimalFace) -> float:
        """Estimate the gap that would remain after the best steps that keep the image of X.

        Such steps remove the block inside the image. The coupling block, of norm c, still lowers
        λ_min by about c² / δ if the eigenvalues outside are δ, and by c at most.
        """
        lowest_outside = TUNING.outside_share * face.mean_outside
        coupling = face.coupling
        return self.radius(face.point) * coupling**2 / (max(lowest_outside, coupling) or 1.0)


@dataclass(frozen=True)
class ConvergenceEstimate:
    """How far L-BFGS is from its target, as estimated at a checkpoint."""

    gap: float
    needed_gap: float
    #: The steps until the target is met, at the speed of convergence so far.
    steps_left: float
    #: Whether the target is met and the estimate suffices, so that no bound on the gap will follow.
    ends_solve: bool
    #: Whether f is a sum of losses that have all reached their least value, zero.
    is_exact_fit: bool = False

    @property
    def is_solved(self) -> bool:
        return self.steps_left == 0


@dataclass(frozen=True)
class DescentResult:
    """The point at which descent stopped, and why."""

    point: Point
    #: The number of steps that it took.
    work: int = 0
    #: A step that lowers or raises the rank. The caller should take it, and then resume descent.
    move: Move | None = None
    #: Whether it stopped because the estimated gap was small enough.
    is_solved: bool = False
    used_newton: bool = False
    #: Whether L-BFGS used up its budget of steps.
    is_slow: bool = False
    #: The estimated gap, if the stopping rule accepts that in place of a bound.
    gap: float | None = None
    #: A lower bound on the least value of f. Newton's method finds one at no extra cost.
    lower_bound: float = -np.inf
