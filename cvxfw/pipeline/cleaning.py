"""Makes a rough ray exact to rounding, as the certificate asks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxfw.arrays import EPS, Array, norm, pack, quotient, row_norms, unpack
from cvxfw.certificate.unboundedness import falls_without_end, ray_moves, well_inside
from cvxfw.model.model import Model
from cvxfw.reductions.equilibration import Scaling
from cvxfw.spectrum.choice import Clock


@dataclass(frozen=True)
class CleaningTuning:
    #: The Gauss-Newton steps, and the LSQR steps in each.
    ray_steps: int = 40
    lsqr_steps: int = 100
    #: A row of the ray that has shrunk to this share is on its way to zero.
    vanishing: float = 1e-3
    #: Rows that move by less than this share of their terms are held still, in case they must be.
    nearly_still: float = 1e-3
    #: Near a true ray or combination the error falls fast. Cleaning ends unless it has halved
    #: within so many steps.
    patience: int = 3


TUNING = CleaningTuning()


def cleaned_ray(
    model: Model, scaling: Scaling, z: Array, rough: Array, is_late: Clock
) -> Array | None:
    """A direction near `rough` along which the objective falls without end from z, or None."""
    units, is_held = scaling.units[:, None], np.zeros(model.operator.size, bool)
    direction, z = rough, well_inside(model, rough, z)
    errors: list[float] = []
    for _ in range(TUNING.ray_steps):
        left, singular, _ = np.linalg.svd(direction / units, full_matrices=False)
        if not singular.any():
            return None
        scaled = (left * singular / singular[0])[:, singular > TUNING.vanishing * singular[0]]
        lengths = row_norms(scaled)
        direction = units * scaled * (lengths > TUNING.vanishing * lengths.max())[:, None]
        if falls_without_end(model, z, direction):
            return direction
        moves, sizes = ray_moves(model, direction)
        rates = model.recession(z, moves)
        is_held |= (rates == np.inf) | (np.abs(moves) < TUNING.nearly_still * sizes)
        if is_late() or not (rates[~is_held].sum() < 0 and moves[is_held].any()):
            return None
        scales = quotient(1.0 * is_held, sizes)
        errors.append(norm(scales * moves))
        if is_stuck(errors):
            return None
        step = factor_step(model, direction, scales, -moves, is_late)
        # A semidefinite row has a double root, which Newton's step goes only half the way to.
        trials = [direction + step, direction + 2 * step]
        direction = trials[np.argmin([norm(scales * model.measure(each)) for each in trials])]
    return None


def factor_step(model: Model, factor: Array, scales: Array, change: Array, is_late: Clock) -> Array:
    """The least relative move of the factor's rows that changes the measurements by `change`.

    That holds to first order, in the least squares that `scales` weighs.
    """
    operator, lengths = model.operator, row_norms(factor)[:, None]
    prepared, dtype = operator.prepare(factor), model.smooth.dtype

    def forward(flat: Array) -> Array:
        move = lengths * unpack(flat, factor.shape, model.is_complex)
        return 2 * scales * operator.pair(prepared, operator.prepare(move))

    def backward(weights: Array) -> Array:
        product = 2 * lengths * operator.adjoint(scales * weights)(prepared)
        return pack(np.asarray(product if model.is_complex else product.real, dtype))

    size = factor.size * (1 + model.is_complex)
    flat = least_squares(forward, backward, size, scales * change, is_late)
    return lengths * unpack(flat, factor.shape, model.is_complex)


def is_stuck(errors: list[float]) -> bool:
    return len(errors) > TUNING.patience and errors[-1] > errors[-1 - TUNING.patience] / 2


def least_squares(
    forward: Callable[[Array], Array],
    backward: Callable[[Array], Array],
    size: int,
    right: Array,
    is_late: Clock,
) -> Array:
    def unless_late(vector: Array) -> Array:
        # A product of zero ends LSQR, which takes no callback.
        return np.zeros(size) if is_late() else backward(vector)

    system = LinearOperator((len(right), size), forward, unless_late, dtype=float)
    return np.asarray(
        lsqr(system, right, atol=EPS**0.5, btol=EPS**0.5, iter_lim=TUNING.lsqr_steps)[0]
    )
