"""Mehrotra's predictor and corrector, from a start that need not meet the constraints."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from cvxfw.arrays import Array, norm
from cvxfw.model.conic import triangle
from cvxfw.model.limits import Limit
from cvxfw.model.model import Model
from cvxfw.solver.path.cones import Cones, Lorentz, Semidefinite
from cvxfw.solver.path.rows import DenseRows, square_blocks
from cvxfw.solver.path.system import Epigraphs, EpigraphSystem


@dataclass(frozen=True)
class PathTuning:
    #: Beyond this many numbers in the rows or in the system, a step takes gigabytes.
    most_numbers: float = 4e7
    #: The steps that a path usually takes, and the most that it may.
    usual_steps: int = 15
    most_steps: int = 120
    #: What the interpreter spends around one step, and on one derivative through autograd.
    step_overhead: float = 2e7
    traced_cost: float = 4e6
    #: A whole path of this cost comes before any attempt on the factor, for a composite model.
    cheap: float = 6e9
    #: Beyond that, the factor gets this share of the path's work first. Kinks favour the path.
    composite_share: float = 0.3
    #: Along a line on which the objective is flat, the barriers would push a plain variable u away
    #: without end. The term gap · log(R² + u²) / 2 holds it back, with R this many times its size.
    #: The term gap · log(R + trace) does so for the blocks.
    reach: float = 1e2
    #: A guess that gets less far than this is scaled down before it corrects the step. Its square
    #: would swamp all else.
    trusted_guess: float = 0.5
    #: A step shorter than `full_step` is corrected again, so many times at most.
    correctors: int = 2
    full_step: float = 0.9
    #: The share of the way to the cones' boundary that a step may go: after a guess that got
    #: nowhere, and after one that went the whole way.
    to_boundary: tuple[float, float] = (0.9, 0.99)
    #: A step is halved until g's gradient departs from what its Hessian promised by no more than
    #: this many times the distance to the boundary.
    most_departure: float = 2.0
    #: Steps that long can cycle between the pieces of a loss such as Huber's. After so many that
    #: reach neither a new least gap nor a new greatest value, the limit falls to this. The value
    #: rises for a long time on the way from an infeasible start, and that is no cycle.
    cycle: int = 6
    careful_departure: float = 0.2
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
    #: The multipliers of the atoms' domains, which `slope` leaves out.
    domains: Array | None = None


class _Direction(NamedTuple):
    """`blocks` and `cones` hold a primal and a dual move."""

    unknowns: Array
    epigraphs: Array
    equality_duals: Array
    blocks: Array
    cones: Array


def step_cost(model: Model) -> float:
    """In multiply-adds; infinite where the path is not affordable."""
    orders, parts = np.array(model.partition.orders, float), 1 + model.is_complex
    added = np.sum([(model.smooth.size, 0), *(p.size_on_path() for p in model.dualized)], axis=0)
    size, squares = added[0], (orders**2).sum() + model.partition.plain
    unknowns = added[1] + (
        squares if model.is_complex else squares - (orders**2 - orders).sum() / 2
    )
    if max(size * squares * parts, unknowns * max(size, unknowns)) > TUNING.most_numbers:
        return np.inf
    traced = 0 if model.objective.has_exact_hessian else TUNING.traced_cost * unknowns
    dense = size * (2 * parts**2 * (orders**3).sum() + 100 * squares)
    # Most plain variables have a bound, whose row costs nothing in the system.
    dense += max(size - model.partition.plain, 1) * unknowns**2
    return float(TUNING.step_overhead + traced + dense)


def follow_path(model: Model, rows: DenseRows, start: Array) -> Iterator[Station]:
    """`start` has a square factor of each block, at which the objective is finite."""
    path, short = _Path(model, rows, start), 0
    for _ in range(TUNING.most_steps):
        try:
            length = path.step()
        except np.linalg.LinAlgError:
            return
        short = short + 1 if length < TUNING.short_step else 0
        if short >= TUNING.patience or not np.isfinite(path.gap + path.value):
            return
        domains = path.domain_multipliers()
        slope, domains = path.slope() + domains, domains[:-1]
        yield Station(
            path.factor,
            path.z[:-1],
            path.value,
            slope,
            path.gap,
            domains if domains.any() else None,
        )


class _Path:
    """The unknowns are the blocks in their scaling, and then the plain variables."""

    def __init__(self, model: Model, rows: DenseRows, start: Array) -> None:
        self._model, self._rows, self._departure = model, rows, 0.0
        self._least_gap, self._greatest_value, self._idle = np.inf, -np.inf, 0
        self._limits = [(part, own) for part, own in model.parts if isinstance(part, Limit)]
        self._is_curved = bool(self._limits) or not model.smooth.is_quadratic
        self._owned = np.flatnonzero(rows.owners >= 0)
        self._plain = np.zeros(len(rows.table.scales))
        self._plain[: model.partition.plain] = model.partition.plain_values(start)
        self._place(Cones(square_blocks(model, start, 1.0)))
        self._reach = np.inf if model.trace.is_equality else TUNING.reach * (self.z[-1] or 1.0)
        scales = np.abs(self.z) + rows.sizes
        for part, own in self._limits:
            scales[own.start] = sum(part.sizes(self.z[own], scales[own]))
        # Each cone starts well inside, by the size of its own rows.
        spans = np.abs(rows.signs) * (np.abs(self._slack_wanted()) + scales[rows.members])
        spans = np.where(rows.is_domain, self._slack_wanted(), spans + rows.heads)
        unit = _first_cones(rows, spans, 1.0)
        self._epigraphs = np.zeros(len(rows.costs))
        self._epigraphs[rows.owners[self._owned]] = unit.slack[self._owned]
        self._degree = self._blocks.degree + unit.degree or 1
        pull = np.abs(self._gradient) @ scales + rows.costs @ self._epigraphs
        pull += abs(self.z @ model.smooth.hessian(self.z)(self.z))
        mu = pull / (self._blocks.degree + len(rows.costs) or 1) if 0 < pull < np.inf else 1.0
        self._cones = _first_cones(rows, spans, mu)
        self._equality_duals = np.zeros(len(rows.equalities.rows))
        self._place(Cones(square_blocks(model, start, mu)))

    @property
    def factor(self) -> Array:
        partition, blocks = self._model.partition, cast(list[Semidefinite], self._blocks.members)
        joined = partition.joined(self._plain[: partition.plain], [own.factor for own in blocks])
        return joined.astype(self._model.smooth.dtype, copy=False)

    @property
    def gap(self) -> float:
        return norm(self._blocks.point) ** 2 + norm(self._cones.point) ** 2

    def slope(self) -> Array:
        rows, slope = self._rows, self._gradient.copy()
        slope -= np.bincount(rows.members, rows.signs * self._cones.dual, len(slope))
        slope[rows.equalities.dependent] += rows.equalities.spread @ self._equality_duals
        return slope

    def domain_multipliers(self) -> Array:
        rows = self._rows
        weighted = rows.is_domain * rows.signs * self._cones.dual
        return np.bincount(rows.members, weighted, len(self.z))

    def step(self) -> float:
        """Take one step, and return its length."""
        rows, blocks, cones, scaled = self._rows, self._blocks, self._cones, self._scaled
        size, gap, slope = len(blocks.point), self.gap, self.slope()
        is_new = gap < self._least_gap or self.value > self._greatest_value
        self._idle = 0 if is_new else self._idle + 1
        self._greatest_value = max(self.value, self._greatest_value)
        self._least_gap = min(gap, self._least_gap)
        # The change of the slacks with the unknowns, and with the epigraph variables.
        moving = scaled[rows.members].T * rows.signs
        moving[size:] += rows.direct.T
        moving, rising = cones.shrunk(moving), self._rising()
        curved, mu = self._curved(slope), gap / self._degree
        holding = gap / ((TUNING.reach * rows.table.scales) ** 2 + self._plain**2)
        diagonal, pressure = (
            np.r_[np.ones(size), np.sqrt(holding)],
            gap / (self._reach + self.z[-1]),
        )
        system = EpigraphSystem(diagonal, curved, moving.T, scaled[rows.equalities.rows], rising)
        stationarity = slope @ scaled - np.r_[blocks.point, cones.dual @ rows.direct]
        owners, count = rows.owners[self._owned], len(rows.costs)
        underpaid = rows.costs - np.bincount(owners, cones.dual[self._owned], count)
        violation, wanted = self._c[rows.equalities.rows], self._slack_wanted()
        wanted[self._owned] += self._epigraphs[owners]
        lag = cones.shrunk(wanted - cones.slack)

        def direction(share: float, in_blocks: Array, in_cones: Array) -> _Direction:
            """It removes the `share` of the residuals, and primal + dual moves are as given."""
            # What curvature has added to the gradient's residual must always go.
            dual_share, rest = 1.0 if self._is_curved else share, in_cones - share * lag
            right = -dual_share * stationarity
            right[:size] += in_blocks
            right[:size] -= (1 - share) * pressure * scaled[-1, :size]
            right[size:] -= (1 - share) * holding * self._plain
            x, t, y, moved = system.solve(right, -dual_share * underpaid, rest, -share * violation)
            slack = share * lag + moved
            both = np.array([x[:size], in_blocks - x[:size]]), np.array([slack, in_cones - slack])
            return _Direction(x, t, y, *both)

        # A point that nears the boundary before g's gradient has settled can no longer move.
        guess = direction(1.0, -blocks.point, -cones.point)
        reached = self._longest(guess, 1.0)
        centring = max((1 - reached) ** 3, min(self._departure, 1.0))
        trust = min(reached / TUNING.trusted_guess, 1.0)
        aims = (
            blocks.aim(centring * mu, trust * guess.blocks),
            cones.aim(centring * mu, trust * guess.cones),
        )
        move = direction(max(1 - centring, TUNING.short_step), *aims)
        share = float(np.interp(reached, (0, 1), TUNING.to_boundary))
        length = self._longest(move, share)
        for _ in range(TUNING.correctors if length < TUNING.full_step else 0):
            aims = blocks.aim(centring * mu, move.blocks), cones.aim(centring * mu, move.cones)
            better = direction(max(1 - centring, TUNING.short_step), *aims)
            if (longer := self._longest(better, share)) <= length:
                break
            move, length = better, longer
        length = self._shortened(move, length, curved, slope)
        lengths = np.array([[length], [length]])
        if not (len(curved) or self._is_curved):
            # With a linear objective, the primal and the dual side need not wait for each other.
            lengths[:, 0] = [self._longest(move, share, [side]) for side in (0, 1)]
        self._plain = self._plain + lengths[0] * move.unknowns[size:]
        self._epigraphs = self._epigraphs + lengths[0] * move.epigraphs
        self._equality_duals = self._equality_duals + lengths[1] * move.equality_duals
        self._cones = cones.moved(lengths * move.cones)
        self._place(blocks.moved(lengths * move.blocks))
        return length

    def _place(self, blocks: Cones) -> None:
        self._blocks = blocks
        self._scaled = self._rows.table.scaled(cast(list[Semidefinite], blocks.members))
        self.z = self._scaled @ np.r_[blocks.point, self._plain]
        self.value, self._gradient = self._model.smooth.evaluate(self.z)
        self._c = self.z + self._rows.offset
        for part, own in self._limits:
            self._c[own.start], gradient = part.function.evaluate(self.z[own])
            self._scaled[own.start] = gradient @ self._scaled[own]

    def _slack_wanted(self) -> Array:
        rows = self._rows
        return rows.signs * self._c[rows.members] + rows.heads + rows.direct @ self._plain

    def _rising(self) -> Epigraphs:
        """Each cone has one epigraph variable at most, so that they are all scaled at once."""
        rows, owners = self._rows, self._rows.owners.copy()
        if not len(rows.costs):
            return Epigraphs(owners[:0], owners[:0], np.zeros(0), len(owners))
        end = self._cones.spans[0].stop
        owners[:end] = np.repeat(owners[rows.starts], np.diff(rows.starts, append=end))
        touched = np.flatnonzero(owners >= 0)
        weights = self._cones.shrunk(1.0 * (rows.owners >= 0))[touched]
        return Epigraphs(touched, owners[touched], weights, len(owners))

    def _curved(self, slope: Array) -> Array:
        """A root of the Lagrangian's Hessian."""
        z, scaled = self.z, self._scaled
        point = self._blocks.point
        reach = float(point[point > 0].min(initial=(self.gap / self._degree) ** 0.5))
        roots = [term.root(z[own], scaled[own].T, reach) for term, own in self._model.term_rows]
        for part, span in self._limits:
            roots += [
                slope[span.start] ** 0.5 * term.root(z[span][own], scaled[span][own].T, reach)
                for term, own in part.term_rows
            ]
        return np.concatenate([scaled[:0], *roots])

    def _longest(
        self, move: _Direction, share: float, sides: list[int] | slice = slice(None)
    ) -> float:
        steepest = max(
            self._blocks.steepness(move.blocks[sides]), self._cones.steepness(move.cones[sides])
        )
        return share / max(steepest, share)

    def _shortened(self, move: _Direction, length: float, curved: Array, slope: Array) -> float:
        if not self._is_curved:
            return length
        change, size = self._scaled @ move.unknowns, len(self._blocks.point)
        promised, distance = (curved @ move.unknowns) @ curved, (self.gap / self._degree) ** 0.5
        # A plain variable's slope is judged as a block's would be, of that size.
        sizes = np.maximum(self._rows.table.scales, np.abs(self._plain))
        weights = np.r_[np.ones(size), sizes / distance] / distance / self._degree**0.5
        limit = TUNING.most_departure if self._idle < TUNING.cycle else TUNING.careful_departure
        while length > TUNING.short_step**4:
            z = self.z + length * change
            value, gradient = self._model.smooth.evaluate(z)
            excess = 0.0
            for part, own in self._limits:
                first, z[own.start] = own.start, 0
                limited, normal = part.function.evaluate(z[own])
                excess += slope[first] * (limited - self._c[first] - length * change[first])
                # The first row holds the old gradient.
                gradient[own], gradient[first] = slope[first] * normal, -slope[first]
            surprise = (gradient - self._gradient) @ self._scaled - length * promised
            self._departure = norm(surprise * weights)
            if value < np.inf and excess <= self.gap and self._departure <= limit:
                return length
            length /= 2
        return 0.0


def _first_cones(rows: DenseRows, spans: Array, mu: float) -> Cones:
    """On the central path, with slacks of the sizes `spans`."""
    members: list[Semidefinite | Lorentz] = []
    if len(rows.starts):
        end = rows.semidefinite[0][1].start if rows.semidefinite else len(spans)
        heads = np.sqrt(np.add.reduceat(spans[:end] ** 2, rows.starts))
        # The cones of one epigraph variable start alike.
        owners, tops = rows.owners[rows.starts], np.zeros(len(rows.costs) + 1)
        np.maximum.at(tops, owners, heads)
        heads = np.where(owners >= 0, tops[owners], heads)
        slack, dual = np.zeros((2, end))
        slack[rows.starts] = np.where(heads > 0, heads, 1.0)
        dual[rows.starts] = mu / slack[rows.starts]
        members.append(Lorentz(rows.starts, slack, dual))
    for conic, own in rows.semidefinite:
        weights = triangle(conic.order, conic.is_complex)[1]
        sizes = spans[own].reshape(-1, len(weights))
        if rows.is_domain[own.start]:
            dtype = complex if conic.is_complex else float
            identity = Semidefinite.centred(np.eye(conic.order, dtype=dtype)[None], 1.0)
            matrix = identity.unpacked(spans[own])
            members.append(Semidefinite.centred(np.linalg.cholesky(matrix), mu, is_slack=True))
            continue
        diagonal = sizes[:, weights == 1]
        diagonal = np.where(diagonal > 0, diagonal, sizes.max() or 1.0)
        factors = np.sqrt(diagonal)[..., None] * np.eye(conic.order)
        factors = factors.astype(complex if conic.is_complex else float)
        members.append(Semidefinite.centred(factors, mu, is_slack=True))
    return Cones(members)
