"""What a method of refinement is told, and what it returns."""

from dataclasses import dataclass

import numpy as np

from cvxfw.model.face import Face
from cvxfw.model.point import Point
from cvxfw.solver.moves import Move
from cvxfw.solver.refinement.tuning import TUNING
from cvxfw.solver.settings import Settings


@dataclass(frozen=True)
class Task:
    """Solve the face to `margin` times the needed gap. `eigengap` is G − level's least outside."""

    settings: Settings
    may_change_rank: bool = True
    margin: float = TUNING.margin
    eigengap: float | None = None

    def face_gap(self, face: Face) -> float:
        """The gap that the point would have if the face lacked no direction."""
        guess = self.eigengap is None
        outside = TUNING.eigengap_guess * face.mean_outside if guess else self.eigengap
        return max(face.gap_if(outside or 0.0), 1e-300)


@dataclass(frozen=True)
class Refined:
    """Where refinement ended, after `work` products, and what it learnt."""

    point: Point
    work: int = 0
    #: The step that is due at the point, to lower the rank or to raise it.
    move: Move | None = None
    is_solved: bool = False
    #: Whether it took direct Newton steps, or ran out of L-BFGS steps.
    is_direct: bool = False
    is_slow: bool = False
    eigengap: float | None = None
    #: A lower bound on f that it came by for free.
    lowest_value: float = -np.inf
