"""Natural units for X, by the method of Curtis and Reid.

With X = D Z D for a diagonal D, and each row divided by a number, all coefficients and constants
are brought as near to 1 as least squares on their logarithms allows. A change of the user's units
shifts that fit by exactly the change, so Z does not depend on them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from cvxfw.arrays import Array, norm, private_rng
from cvxfw.model.model import Model, Trace
from cvxfw.operators.base import Coefficients, Operator
from cvxfw.reductions.congruence import trace_congruence


@dataclass(frozen=True)
class EquilibrationTuning:
    #: Units that differ by less than this factor are the noise of the data, and X is left alone.
    even: float = 10.0
    #: A cost, or a limit that X = 0 keeps, says less of the size of X than a target does.
    hint_weight: float = 0.05
    #: A logarithm that is this far from the fit is an outlier, such as a zero that rounding has
    #: spoilt. It loses weight in each of a few further fits, until no logarithm moves much.
    outlier: float = 4.0
    refits: int = 3
    settled: float = 0.3
    #: The pull towards the units 1, which settles what the data leave open.
    prior_weight: float = 1e-9
    #: Up to this order the normal equations are solved directly, and beyond it in so many steps.
    largest_direct: int = 200
    most_steps: int = 100


TUNING = EquilibrationTuning()


def equilibrated(model: Model, is_late: Callable[[], bool] = lambda: False) -> Model:
    """The model with `units`. Without a stated trace, they also weigh the trace."""
    trace, congruence = model.trace, trace_congruence(model)
    even = congruence.expand_scales(np.full(model.n, ((trace.bound or 1.0) / model.n) ** 0.5))
    if trace.is_equality and not model.dualized:
        return replace(model, units=even)
    weights = np.where(model.sides > 0, 1.0, TUNING.hint_weight)
    for part, rows in model.parts:
        weights[rows] = np.where(part.is_loose(), TUNING.hint_weight, 1.0)
    units, is_anchored = fitted_units(model.operator, model.sides, weights)
    if not is_anchored and not trace.is_equality:
        units *= (
            model.objective.best_multiple(model.operator.of_diagonal(units**2), is_late) or 1.0
        ) ** 0.5
    if arrow := model.partition.arrow:
        # Only the products of the first unit with the others are fitted. This has the least trace.
        balance = (norm(units[1:arrow]) / units[0]) ** 0.5
        units[0], units[1:arrow] = units[0] * balance, units[1:arrow] / balance
    if not trace.is_stated:
        return replace(model, units=units, trace=weighted(Trace(), units))
    if trace.is_equality and not is_anchored:
        units *= np.exp(np.log(even / units).mean())
    return replace(model, units=np.minimum(units, even * model.n**0.5))


def weighted(trace: Trace, units: Array) -> Trace:
    """The trace of Z = D⁻¹ X D⁻¹, if the units are uneven enough to matter."""
    if units.max() < TUNING.even * units.min():
        return trace
    return replace(trace, root=1 / units, congruence=units)


def fitted_units(operator: Operator, sides: Array, weights: Array) -> tuple[Array, bool]:
    """The diagonal of D, and whether any constant fixes its overall size."""
    sample = operator.coefficients(private_rng())
    if not len(sample.rows):
        return np.ones(operator.n), False
    used, rows = np.unique(sample.rows, return_inverse=True)
    has_side = sides[used] > 0
    # A constant balances all of its row's terms together.
    targets = np.log(np.where(has_side, sides[used], 1)) - np.log(np.bincount(rows)) / 2
    sample, logs = sample._replace(rows=rows), np.log(sample.sizes)
    trusts = plain = weights[used][rows], weights[used] * has_side
    exponents = np.full(operator.n, np.inf)
    for _ in range(1 + TUNING.refits):
        last, (exponents, errors) = exponents, _fit(sample, logs, targets, *trusts, operator.n)
        worst = max(np.abs(errors[0]).max(), np.abs(errors[1] * has_side).max())
        if worst < TUNING.outlier or np.abs(exponents - last).max() < TUNING.settled:
            break
        trusts = tuple(
            weight / (1 + (error / TUNING.outlier) ** 2)
            for weight, error in zip(plain, errors, strict=True)
        )
    is_seen = np.bincount(np.r_[sample.i, sample.j], minlength=operator.n) > 0
    return np.exp(np.where(is_seen, exponents, exponents[is_seen].mean())), bool(has_side.any())


def _fit(
    sample: Coefficients, logs: Array, targets: Array, trust: Array, side_trust: Array, n: int
) -> tuple[Array, tuple[Array, Array]]:
    """The x and ρ that best give logs + x[i] + x[j] = ρ[row] = targets, and the errors left."""
    rows, count = sample.rows, len(targets)
    both, twice = np.r_[sample.i, sample.j], np.tile(trust, 2)
    totals = np.bincount(rows, trust, count) + side_trust
    means = (np.bincount(rows, trust * logs, count) + side_trust * targets) / totals
    right = np.bincount(both, twice * np.tile(means[rows] - logs, 2), n)
    diagonal = np.bincount(both, twice, n) * (1 + TUNING.prior_weight) + TUNING.prior_weight
    pairs = (twice, (both, np.r_[sample.j, sample.i])), (n, n)
    by_row = (twice, (np.tile(rows, 2), both)), (count, n)
    if n <= TUNING.largest_direct:
        linked, touched = (
            np.bincount(i * n + j, values, height * n).reshape(height, n)
            for (values, (i, j)), (height, _) in (pairs, by_row)
        )
        x = np.linalg.solve(np.diag(diagonal) + linked - (touched.T / totals) @ touched, right)
    else:
        linked, touched = sp.csr_array(*pairs), sp.csr_array(*by_row)
        normal = LinearOperator(
            (n, n), lambda v: diagonal * v + linked @ v - touched.T @ (touched @ v / totals)
        )
        x = cg(normal, right, maxiter=TUNING.most_steps, M=sp.diags_array(1 / diagonal))[0]
    scales = means + touched @ x / totals
    return x, (logs + x[sample.i] + x[sample.j] - scales[rows], targets - scales)
