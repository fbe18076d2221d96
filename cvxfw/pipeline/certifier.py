"""The certification loop: each proposal of an engine is recorded, or put to the certificate.

| proposal    | what happens to it                                        | what it can prove |
|-------------|-----------------------------------------------------------|-------------------|
| `Choice`    | the log announces the engine                              |                   |
| `Progress`  | it is recorded; after an iteration, limits are checked    |                   |
| `Candidate` | its violation and its duality gap are computed            | optimal           |
| `Farkas`    | it is tested as a certificate by Farkas's lemma           | infeasible        |
| `Ray`       | it is tested as a direction in which the objective falls  | unbounded         |

A proposal that fails is not an error. The engine goes on, and the best point so far is kept in case
the solve ends short.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxfw.arrays import Array, dagger
from cvxfw.certificate.infeasibility import judge_infeasible
from cvxfw.certificate.tolerance import Tolerances
from cvxfw.certificate.unboundedness import judge_unbounded
from cvxfw.certificate.valid_inequalities import ValidInequality
from cvxfw.certificate.verdict import Verdict
from cvxfw.errors import UnsupportedProblemError
from cvxfw.model.evidence import Candidate, Farkas, Ray
from cvxfw.model.model import Model
from cvxfw.model.primal import Primal
from cvxfw.pipeline.best_bounds import BestBounds, Judged
from cvxfw.pipeline.cleanup.zeros import rounded_candidate, rounded_primal
from cvxfw.pipeline.duals import NO_INTERIOR, nearly_fails_slater, with_full_multipliers
from cvxfw.pipeline.proposals import Progress, Proposal
from cvxfw.pipeline.run import Run
from cvxfw.records import NOT_CONVERGED, Choice, Engine, Refinement, Step, Stop
from cvxfw.reductions.equilibration import Scaling
from cvxfw.solver.settings import Stats
from cvxfw.spectrum.choice import Clock

#: Two columns count as orthogonal if their cosine is below this, as it is after an SVD.
_ORTHOGONAL = 1e-12
_BEFORE_ANY = Choice(Engine.FRANK_WOLFE, "the constraints decide the problem before any step")
_NOWHERE_FINITE = (
    "The objective is not finite at any matrix that was found in the feasible set. "
    "Check the arguments of log, log_det, sqrt, inv_pos and their kin: one that is "
    "zero or negative for every feasible X, such as the probability of an impossible "
    "outcome, needs a zero weight or a small offset. If you know a matrix at which it "
    "is finite, pass a factor of it as start."
)
_CUT_SHORT = " The search ended at time_limit, so more time may help too."


@dataclass(frozen=True)
class Solution:
    """The outcome of a solve, in the variables of the compiled model.

    X is PSD and has the stated trace even if the solve ended short. Its factor has no columns if
    the problem is infeasible or unbounded.
    """

    stop: Stop
    primal: Primal
    verdict: Verdict
    #: The engine that gave the answer.
    choice: Choice
    #: An exception that ended the run, to be raised once the point is stored.
    interruption: BaseException | None = None
    #: What the user should know beside the verdict.
    remark: str = ""


class Finished(Exception):
    """Leaves the engines once something is proven or a limit is reached. It is not an error."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class Certifier:
    """Takes the proposals of one solve, and builds its `Solution`.

    The `scaling` serves only to guess which small numbers are meant to be zero, and to word the
    advice after a failed solve. The certificate never sees it. `simplified` gives a factor with the
    same values of the user's variables and the least trace, which matters under a nuclear norm.
    """

    def __init__(
        self,
        model: Model,
        scaling: Scaling,
        tolerances: Tolerances,
        run: Run,
        simplified: Callable[[Array], Array],
    ) -> None:
        self._model, self._tolerances, self._run = model, tolerances, run
        self.scaling, self._simplified = scaling, simplified
        self._bounds = BestBounds(model, tolerances)
        #: The latest iterate, if it came after the latest candidate.
        self._unjudged: Progress | None = None
        #: The interior-point method's iterate before its latest. The latest may have lost its small
        #: eigenvalues, and with them a finite value of an objective such as `matrix_frac`.
        self._previous: Progress | None = None
        #: The verdict `infeasible` or `unbounded`, once one is proven.
        self._no_solution: Verdict | None = None
        #: The engine that is running, and the one that found the best point.
        self._choice = self._best_choice = _BEFORE_ANY

    @property
    def has_point(self) -> bool:
        """Whether there is any point to return."""
        return self._unjudged is not None or self._bounds.best is not None

    def submit(self, proposal: Proposal) -> None:
        """Take one proposal, and raise `Finished` if the solve should end with it."""
        stop = None
        if isinstance(proposal, Choice):
            self._choice = proposal
            self._run.announce(proposal)
        elif isinstance(proposal, Progress):
            stop = self._record(proposal)
        elif isinstance(proposal, Candidate):
            stop = self._judge_candidate(proposal, self._run.is_late)
        else:
            verdict = (
                self._judge_ray(proposal)
                if isinstance(proposal, Ray)
                else self._judge_farkas(proposal)
            )
            if stop := verdict.proven:
                self._no_solution = verdict
        if stop:
            raise Finished(stop)

    def solution(self, stop: Stop, is_late: Clock) -> Solution:
        """Return what was proven, or else the best point, for a run that ended at `stop`."""
        if self._no_solution is not None:
            nothing = Primal(np.zeros((self._model.n, 0)))
            return Solution(stop, nothing, self._no_solution, self._choice)
        if self._unjudged is not None:
            self._judge_candidate(self._unjudged.candidate(), is_late)
        if self._finite_best() is None and self._previous is not None:
            self._judge_candidate(self._previous.candidate(), is_late)
        if (best := self._finite_best()) is None:
            raise UnsupportedProblemError(_NOWHERE_FINITE + (_CUT_SHORT if is_late() else ""))
        verdict, remark = best.verdict, ""
        if verdict.proven or not is_late():
            # After facial reduction, the dual matrix is PSD only on the face. Complete it.
            verdict, remark = with_full_multipliers(self._model, best.candidate, verdict)
        stop = verdict.proven or stop
        if stop in NOT_CONVERGED and nearly_fails_slater(self._model, self.scaling, best.verdict):
            remark = remark or NO_INTERIOR
        return Solution(stop, best.candidate.primal, verdict, self._best_choice, None, remark)

    def interrupted(self, error: BaseException) -> Solution:
        """Return the best point as if the time had run out, and claim no status for it."""
        solution = self.solution(Stop.INTERRUPTED, is_late=lambda: True)
        verdict = replace(solution.verdict, proven=None)
        return Solution(Stop.INTERRUPTED, solution.primal, verdict, solution.choice, error)

    def _finite_best(self) -> Judged | None:
        """Return the best judged point, unless the objective is infinite there."""
        best = self._bounds.best
        return None if best is None or best.verdict.value == np.inf else best

    def _record(self, progress: Progress) -> Stop | None:
        """Add a step to the history. After a whole iteration, return any limit that is reached."""
        step, stats, rank = progress.step, progress.stats, progress.rank
        is_interior_point = self._choice.engine == Engine.INTERIOR_POINT
        self._previous = self._unjudged if is_interior_point else None
        self._unjudged = progress
        if isinstance(step, Step):
            self._run.record(step, progress.rank_one_updates, stats, rank, progress.factor)
            return self._run.limit()
        if step != Refinement.BEGIN:
            self._run.record_refinement(step.value, stats.value, stats.gap, rank)
        return None

    def _judge_candidate(self, candidate: Candidate, is_late: Clock) -> Stop | None:
        """Return CONVERGED if the best point is now certified.

        A candidate that fails gets a second chance, with its nearly zero entries set to zero.
        """
        has_record = self._unjudged is not None and isinstance(self._unjudged.step, Step)
        self._unjudged, best_before = None, self._bounds.best
        candidate = candidate.mapped(self._final_factor)
        verdict = self._bounds.enter(candidate, is_late)
        if not verdict.proven and not is_late():
            rounded = rounded_candidate(self.scaling, candidate, verdict)
            if rounded is not None:
                again = self._bounds.enter(rounded.mapped(self._final_factor), is_late)
                verdict = again if again.proven else verdict
        if (best := self._bounds.best) is not best_before:
            self._best_choice = self._choice
        if has_record:
            # The last record gets the certificate's figures in place of the solver's estimates.
            self._run.confirm(
                Stats(verdict.value, verdict.gap, verdict.infeasibility, verdict.tolerance)
            )
        return best.verdict.proven if best else None

    def _judge_farkas(self, farkas: Farkas) -> Verdict:
        """Test the proof. If it fails, keep its sum of constraints, which any point must obey."""
        verdict = judge_infeasible(self._model, farkas, self._run.is_late)
        if not verdict.proven:
            self._bounds.inequalities.append(ValidInequality.of(self._model, farkas))
        return verdict

    def _judge_ray(self, ray: Ray) -> Verdict:
        """If the ray fails, try it again with the nearly zero entries of its origin set to zero."""
        model, tolerances, inequalities = self._model, self._tolerances, self._bounds.inequalities
        verdict = judge_unbounded(model, ray, tolerances, inequalities)
        if verdict.proven or (origin := rounded_primal(self.scaling, ray.origin)) is ray.origin:
            return verdict
        return judge_unbounded(model, replace(ray, origin=origin), tolerances, inequalities)

    def _final_factor(self, factor: Array) -> Array:
        """Return the factor as the user will get it, so that this very factor is certified."""
        factor = self._simplified(factor)
        if self._model.is_one_matrix:
            return _with_orthogonal_columns(factor)
        # Several variables share the factor, so each block is reduced to its own rank.
        return self._model.partition.compressed(factor) if np.isfinite(factor).all() else factor


def _with_orthogonal_columns(factor: Array) -> Array:
    """Return Y V for the SVD Y = U Σ Vᴴ, whose columns are orthogonal with the longest first.

    U Σ is the same in exact arithmetic, but would lose the digits of rows that are far smaller than
    the others.
    """
    gram = np.abs(dagger(factor) @ factor)
    squares = gram.diagonal()
    is_orthogonal = (np.triu(gram, 1) <= _ORTHOGONAL * np.sqrt(np.outer(squares, squares))).all()
    is_sorted = (np.diff(squares) <= _ORTHOGONAL * squares[1:]).all()
    if (is_orthogonal and is_sorted) or not np.isfinite(gram).all():
        return factor
    return factor @ dagger(np.linalg.svd(factor, full_matrices=False)[2])
