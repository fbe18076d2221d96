"""Makes rough rays and Farkas combinations exact to rounding, as the certificate asks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxfw.arrays import EPS, Array, dagger, hermitian_part, norm, pack, quotient, row_norms, unpack
from cvxfw.certificate.infeasibility import PSD_SHARE, surplus
from cvxfw.certificate.sizes import gradient_terms, own_scaling
from cvxfw.certificate.unboundedness import falls_without_end, ray_moves
from cvxfw.model.evidence import Farkas
from cvxfw.model.model import Model
from cvxfw.reductions.congruence import Congruence
from cvxfw.spectrum.choice import Clock


@dataclass(frozen=True)
class CleaningTuning:
    #: The Gauss-Newton steps for a ray and for a combination, and the LSQR steps in each.
    ray_steps: int = 40
    farkas_steps: int = 12
    lsqr_steps: int = 100
    #: A row of the ray, or a multiplier, that has shrunk to this share is on its way to zero.
    vanishing: float = 1e-3
    #: Rows that move by less than this share of their terms are held still, in case they must be.
    nearly_still: float = 1e-3
    #: Eigenvalues of a combination above this are not on their way to zero.
    positive: float = 0.05
    #: Near a true ray or combination the error falls fast. Cleaning ends unless it has halved
    #: within so many steps.
    patience: int = 3
    #: Cleaning a combination takes dense eigenvectors.
    largest_order: int = 1500


TUNING = CleaningTuning()


def cleaned_ray(model: Model, z: Array, rough: Array, is_late: Clock) -> Array | None:
    """A direction near `rough` along which the objective falls without end from z, or None."""
    assert model.units is not None
    units, is_held = model.units[:, None], np.zeros(model.operator.size, bool)
    direction = rough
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
        if _is_stuck(errors):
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


def cleaned_farkas(model: Model, face: Congruence, rough: Array, is_late: Clock) -> Farkas:
    """Multipliers near the rough ones whose matrix is PSD to rounding, if they are found."""
    assert model.units is not None
    weights, operator, rows = model.combination(rough), model.operator, model.constraint_rows
    if model.trace.is_stated or model.n > TUNING.largest_order or not surplus(model, weights) > 0:
        return Farkas(rough)
    shares = np.abs(weights[rows]) * (model.constraint_unit_sizes + model.sides[rows])
    weights[rows] *= shares > TUNING.vanishing**2 * shares.max()
    errors: list[float] = []
    for _ in range(TUNING.farkas_steps):
        scaling = own_scaling(gradient_terms(model, weights, model.units), face)
        if is_late() or not scaling.n:
            break
        matrix = scaling.substituted(operator, model.is_complex).matrix(weights)
        values, vectors = np.linalg.eigh(matrix)
        errors.append(-values[0])
        if values[0] >= -PSD_SHARE / 2 or _is_stuck(errors) or not surplus(model, weights) > 0:
            break
        is_null = values < min(-10 * values[0], TUNING.positive)
        moved = annihilating(
            model, weights, scaling.expand(vectors[:, is_null]), np.abs(weights), is_late
        )
        moved *= np.abs(moved) > TUNING.vanishing * np.abs(weights)
        weights = model.combination(moved[rows])
    return Farkas(weights[rows])


def _is_stuck(errors: list[float]) -> bool:
    return len(errors) > TUNING.patience and errors[-1] > errors[-1 - TUNING.patience] / 2


def annihilating(
    model: Model, weights: Array, basis: Array, freedom: Array, is_late: Clock
) -> Array:
    """The nearest weights with Vᴴ A*(w) V = 0, where weight k moves in units of `freedom[k]`."""
    operator, dtype, shape = model.operator, model.smooth.dtype, (basis.shape[1],) * 2
    basis = basis.astype(dtype)
    prepared = operator.prepare(basis)

    def compressed(given: Array) -> Array:
        product = dagger(basis) @ operator.adjoint(given)(prepared)
        return pack(np.asarray(product if model.is_complex else product.real, dtype))

    def backward(flat: Array) -> Array:
        mix = hermitian_part(unpack(flat, shape, model.is_complex))
        return freedom * operator.pair(prepared, operator.recombined(prepared, mix))

    step = least_squares(
        lambda move: compressed(freedom * move),
        backward,
        len(weights),
        -compressed(weights),
        is_late,
    )
    return weights + freedom * step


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
