"""The options as a type, for editors."""

from collections.abc import Callable
from typing import Literal, TypedDict

from numpy.typing import ArrayLike

from cvxfw.records import LiveRecord

Algorithm = Literal[
    "afw", "away", "nodrop", "det", "noaway", "fw", "block", "spectral", "regularized"
]


class Options(TypedDict, total=False):
    """A dictionary of the solver's options, whose keys an editor can complete and check.

    Write `options = cvxfw.Options(eps=1e-8)`, and then
    `problem.solve(method="spectral_afw", **options)`. The manual's page on options describes each.
    """

    eps: float | None
    eps_abs: float | None
    eps_rel: float | None
    max_iters: int
    time_limit: float | None
    refine: bool | None
    algorithm: Algorithm
    block_rank: int | None
    block_step: float
    step_rule: Literal["exact", "quadratic_bound"]
    beta: float | None
    seed: int | None
    warm_start: bool
    start: ArrayLike | None
    verbose: bool
    progress: bool
    callback: Callable[[LiveRecord], object] | None
