"""What a run leaves behind, one iteration at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from cvxfw.arrays import Array


class Step(StrEnum):
    START = "start"
    DROP = "drop"
    FRANK_WOLFE = "fw"
    AWAY = "away"
    PAIRWISE = "pairwise"
    BLOCK = "block"
    SPECTRAL = "spectral"
    REGULARIZED = "regularized"
    #: The multipliers or the trace bound changed, and the solver went on from the last point.
    OUTER = "outer"


class Refinement(StrEnum):
    #: The point from which the solver sets out. It gets no record.
    BEGIN = "begin"
    NEWTON = "newton"
    LBFGS = "lbfgs"
    PATH = "path"


class Engine(StrEnum):
    FRANK_WOLFE = "frank_wolfe"
    INTERIOR_POINT = "interior_point"


@dataclass(frozen=True)
class Choice:
    """The engine that works from here on. The reason completes the words "chosen because"."""

    engine: Engine
    reason: str

    def __str__(self) -> str:
        return f"{self.engine.value}, because {self.reason}"


class Stop(StrEnum):
    CONVERGED = "converged"
    MAX_ITERS = "max_iters"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TRACE_GROWS = "trace_grows"
    #: The audit found that the stored values contradict the verdict.
    CONTRADICTED = "contradicted"


#: The stops that mean slow convergence, and not an interruption or a verdict.
NOT_CONVERGED = (Stop.MAX_ITERS, Stop.TIME_LIMIT, Stop.STALLED)


@dataclass(frozen=True)
class Record:
    """One row of `Result.history`, in the user's units."""

    iteration: int
    step: str
    value: float
    gap: float
    infeasibility: float
    tolerance: float
    rank: int
    rank_one_updates: int
    time: float


@dataclass(frozen=True)
class RefinementRecord:
    """One row of `Result.refinement`: a step on the factor, within the iteration that it names."""

    iteration: int
    step: str
    value: float
    estimated_gap: float
    rank: int
    rank_one_updates: int
    time: float


@dataclass(frozen=True)
class LiveRecord(Record):
    """The record that a callback gets. It also gives the iterate, which no history keeps."""

    _factor: Callable[[], Array] = field(repr=False, compare=False)

    @property
    def factor(self) -> Array:
        return self._factor()
