"""Mehrotra's predictor and corrector, from a start that need not meet the constraints."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxfw.arrays import Array, norm
from cvxfw.model.model import Model
from cvxfw.solver.path.cones import Lorentz, Semidefinite
from cvxfw.solver.path.rows import DenseRows
from cvxfw.solver.path.system import NewtonSystem


@dataclass(frozen=True)
class PathTuning:
    #: Beyond this many unknowns, or numbers in the rows, a step takes seconds or gigabytes.
    most_unknowns: int = 2100
    most_numbers: float = 4e7
    #: The steps that a path usually takes, and the most that it may.
    usual_steps: int = 15
    most_steps: int = 120
    #: What the interpreter spends around one step, and on one derivative through autograd.
    step_overhead: float = 2e7
    traced_cost: float = 4e6
    #: The share of the way to the cones' boundary that a step may go.
    to_boundary: float = 0.98
    #: A step is halved until g's gradient departs from what its Hessian promised by no more than
    #: this many times the distance to the boundary.
    most_departure: float = 2.0
    #: The path ends after so many steps in a row that are shorter than this.
    short_step: float = 1e-3
    patience: int = 5


TUNING = PathTuning()


@dataclass(frozen=True)
class Station:
    """A point of the path. `slope` has g's gradient at z, the multipliers, and the trace's last."""

    factor: Array
    z: Array
    value: float
    slope: Array
    #: The sum of the products of slacks and multipliers, which is the gap once all else holds.
    gap: float


class _Direction(NamedTuple):
    unknowns: Array
    equality_duals: Array
    primal: tuple[Array, Array]
    dual: tuple[Array, Array]


def step_cost(model: Model) -> float:
    """In multiply-adds; infinite where the path is not affordable."""
    n, size, parts = model.n, model.operator.size, 1 + model.is_complex
    unknowns = n * n if model.is_complex else n * (n + 1) // 2
    if unknowns > TUNING.most_unknowns or size * n * n * parts > TUNING.most_numbers:
        return np.inf
    traced = 0 if model.smooth.has_exact_hessian else TUNING.traced_cost * unknowns
    dense = size * (2 * parts**2 * n**3 + 100 * n * n + 2 * unknowns**2)
    return TUNING.step_overhead + traced + dense


def follow_path(model: Model, rows: DenseRows, start: Array) -> Iterator[Station]:
    """`start` is a square factor at which the objective is finite. It ends where rounding does."""
    path, short = _Path(model, rows, start), 0
    for _ in range(TUNING.most_steps):
        try:
            length = path.step()
        except np.linalg.LinAlgError:
            return
        short = short + 1 if length < TUNING.short_step else 0
        if short >= TUNING.patience or not np.isfinite(path.gap + path.value):
            return
        yield Station(path.block.factor, path.z[:-1], path.value, path.slope(), path.gap)


class _Path:
    def __init__(self, model: Model, rows: DenseRows, start: Array) -> None:
        self._model, self._rows, self._departure = model, rows, 0.0
        self._place(Semidefinite.centred(start, 1.0))
        scales = np.abs(self.z) + rows.sizes
        slack = self._slack_wanted()
        # Each cone starts well inside, by the size of its own rows.
        spans = np.abs(rows.signs) * (np.abs(slack) + scales[rows.members]) + rows.heads
        spans = np.sqrt(np.add.reduceat(spans**2, rows.starts)) if len(spans) else spans
        slack = np.zeros(len(slack))
        slack[rows.starts] = np.where(spans > 0, spans, 1.0)
        self._epigraphs = slack[rows.epigraphs]
        self._degree = model.n + len(rows.starts)
        pull = np.abs(self._gradient) @ scales + rows.radii @ self._epigraphs
        pull += abs(self.z @ model.smooth.hessian(self.z)(self.z))
        mu = pull / model.n if 0 < pull < np.inf else 1.0
        dual = np.zeros(len(slack))
        dual[rows.starts] = mu / slack[rows.starts]
        self._cones = Lorentz(rows.starts, slack, dual)
        self._equality_duals = np.zeros(len(rows.equalities))
        self._place(Semidefinite.centred(start, mu))

    @property
    def gap(self) -> float:
        return norm(self.block.values) ** 2 + float(self._cones.slack @ self._cones.dual)

    def slope(self) -> Array:
        rows = self._rows
        slope = self._gradient.copy()
        np.subtract.at(slope, rows.members, rows.signs * self._cones.dual)
        slope[rows.dependent] += rows.spread @ self._equality_duals
        return slope

    def step(self) -> float:
        """Take one step, and return its length."""
        rows, block, cones, scaled = self._rows, self.block, self._cones, self._scaled
        size, extra = scaled.shape[1], len(rows.radii)
        # The change of the slacks with the unknowns: X, and then the epigraph variables.
        moving = np.zeros((size + extra, len(rows.members)))
        moving[:size] = scaled[rows.members].T * rows.signs
        moving[size + np.arange(extra), rows.epigraphs] = 1
        moving = cones.shrunk(moving)
        reach = block.values.min()
        roots = [t.root(self.z[own], scaled[own].T, reach) for t, own in self._model.term_rows]
        curved = _widened(np.concatenate([np.zeros((0, size)), *roots]), extra)
        diagonal = np.r_[np.ones(size), np.zeros(extra)]
        hard = _widened(scaled[rows.equalities], extra)
        system = NewtonSystem(diagonal, np.concatenate([curved, moving.T]), hard)

        stationarity = np.r_[
            self.slope() @ scaled - block.point, rows.radii - cones.dual[rows.epigraphs]
        ]
        violation = (self.z + rows.offset)[rows.equalities]
        wanted = self._slack_wanted()
        wanted[rows.epigraphs] += self._epigraphs
        lag = cones.shrunk(wanted - cones.slack)

        def direction(share: float, in_block: Array, in_cones: Array) -> _Direction:
            """It removes the `share` of the residuals, and primal + dual moves are as given."""
            # What g's curvature has added to the gradient's residual must always go.
            dual_share = share if self._model.smooth.is_quadratic else 1.0
            right = moving @ (in_cones - share * lag) - dual_share * stationarity
            right[:size] += in_block
            x, y = system.solve(right, -share * violation)
            slack = share * lag + x @ moving
            return _Direction(x, y, (x[:size], slack), (in_block - x[:size], in_cones - slack))

        # A point that nears the boundary before g's gradient has settled can no longer move.
        guess, gap = direction(1.0, -block.point, -cones.point), self.gap
        centring = max((1 - self._longest(guess, 1.0)) ** 3, min(self._departure, 1.0))
        both: list[Semidefinite | Lorentz] = [block, cones]
        aims = [
            cone.divided(centring * gap / self._degree * cone.identity - cone.product(one, other))
            - cone.point
            for cone, one, other in zip(both, guess.primal, guess.dual, strict=True)
        ]
        move = direction(max(1 - centring, TUNING.short_step), *aims)
        length = self._shortened(move, self._longest(move, TUNING.to_boundary), curved)
        self._epigraphs = self._epigraphs + length * move.unknowns[size:]
        self._equality_duals = self._equality_duals + length * move.equality_duals
        self._cones = cones.moved(length * move.primal[1], length * move.dual[1])
        self._place(block.moved(length * move.primal[0], length * move.dual[0]))
        return length

    def _place(self, block: Semidefinite) -> None:
        self.block, self._scaled = block, block.scaled(self._rows.matrices)
        self.z = self._scaled @ block.point
        self.value, self._gradient = self._model.smooth.evaluate(self.z)

    def _slack_wanted(self) -> Array:
        rows = self._rows
        return np.asarray(rows.signs * (self.z + rows.offset)[rows.members] + rows.heads)

    def _longest(self, move: _Direction, share: float) -> float:
        in_block = self.block.steepness(move.primal[0], move.dual[0])
        steepest = max(in_block, self._cones.steepness(move.primal[1], move.dual[1]))
        return share / max(steepest, share)

    def _shortened(self, move: _Direction, length: float, curved: Array) -> float:
        smooth = self._model.smooth
        if smooth.is_quadratic:
            return length
        change, roots = self._scaled @ move.primal[0], curved[:, : len(move.primal[0])]
        promised, distance = (roots @ move.primal[0]) @ roots, (self.gap / self._degree) ** 0.5
        while length > TUNING.short_step**4:
            value, gradient = smooth.evaluate(self.z + length * change)
            surprise = (gradient - self._gradient) @ self._scaled - length * promised
            self._departure = norm(surprise) / distance / self._degree**0.5
            if value < np.inf and self._departure <= TUNING.most_departure:
                return length
            length /= 2
        return 0.0


def _widened(rows: Array, extra: int) -> Array:
    return np.hstack([rows, np.zeros((len(rows), extra))]) if extra else rows
