"""The size of each quantity's own terms, before they cancel.

Measured against these, a test does not change when X becomes D X D for a diagonal D, or when a row
or the objective is multiplied by a number. Sizes are roots of sums of squares, which are never
larger than the sums of the terms.
"""

import numpy as np

from cvxfw.arrays import EPS, Array, dagger, gaussian, private_rng, quotient, row_norms
from cvxfw.model.evidence import Spectrum
from cvxfw.model.model import Model
from cvxfw.operators.base import Operator
from cvxfw.reductions.congruence import Congruence
from cvxfw.spectrum.choice import Clock, bound_spectrum

#: Where a row's terms vanish, this share of their size in the model's units stands in: more for a
#: row without a constant, and otherwise only what a tolerance of 1e-6 makes rounding error.
_FLOOR, _ROUNDING_FLOOR = 1e-2, 1e-6
#: Terms count up to this multiple of their size in the model's units, and beyond it as rounding
#: error alone. Else a huge X would hide any contradiction among the constants.
_CEILING = 1e2
#: The random products from which the terms of a gradient are estimated, and the columns of each.
_PROBES = 4


def row_sizes(operator: Operator, factor: Array) -> Array:
    """For each row T, the size of the terms T[i, j] √(X[i, i] X[j, j])."""
    return np.sqrt(operator.squared_row_norms(row_norms(factor)))


def unit_share(model: Model, factor: Array) -> float:
    """How much of the model's units the floors may use. A loose limit can inflate those."""
    assert model.units is not None
    return float(np.clip((row_norms(factor) / model.units).max() ** 2, _ROUNDING_FLOOR, 1))


def references(sides: Array, sizes: Array, unit_sizes: Array, share: float) -> Array:
    """What the error of each row is measured against."""
    floor = np.where(sides == 0, _FLOOR, _ROUNDING_FLOOR) * share * unit_sizes
    return sides + np.minimum(sizes, _CEILING * unit_sizes) + _ROUNDING_FLOOR * sizes + floor


def constraint_references(model: Model, factor: Array, z: Array) -> Array:
    """`z` holds the factor's measurements."""
    if model.constraints is None:
        return np.zeros(0)
    sizes = row_sizes(model.constraints, factor)
    sides, unit_sizes = model.sides[model.constraint_rows], model.constraint_unit_sizes
    found = references(sides, sizes, unit_sizes, unit_share(model, factor))
    first = model.constraint_rows.start
    for part, rows in model.parts:
        if part.is_constraint:
            own = slice(rows.start - first, rows.stop - first)
            found[own] = part.references(z[rows], found[own])
    return found


def infeasibility(model: Model, factor: Array, z: Array) -> float:
    """The largest relative violation of a constraint by the factor, whose measurements are z."""
    violation = np.abs(model.violation(z))
    relative = violation / np.maximum(constraint_references(model, factor, z), np.finfo(float).tiny)
    return float(relative.max(initial=0.0))


def gradient_terms(model: Model, weights: Array, scales: Array) -> Array:
    """For each i, the size of the terms w_k T_k[i, j] scales[j] / scales[i] of A*(w)."""
    rng, operator, squares = private_rng(), model.operator, np.zeros(model.n)
    probe = operator.prepare(scales[:, None] * gaussian(rng, (model.n, _PROBES), model.is_complex))
    for _ in range(_PROBES):
        # Random signs keep the rows from cancelling, and unequal lengths keep pairs from it.
        draw = rng.uniform(-0.5, 0.5, len(weights))
        product = operator.adjoint(weights * (draw + 0.75 * np.sign(draw)))(probe)
        squares += row_norms(product if model.is_complex else product.real) ** 2
    return np.sqrt(squares) / (_PROBES * scales)


def own_scaling(terms: Array, face: Congruence) -> Congruence:
    """The coordinates on the face in which the gradient's terms have the size 1."""
    root = np.sqrt(terms)
    scaling = quotient(np.ones(len(root)), root)
    if not face.is_face:
        return Congruence(scaling, root)
    left, singular, _ = np.linalg.svd(root[:, None] * face.matrix, full_matrices=False)
    basis = left[:, singular > len(root) * EPS * singular.max(initial=0)]
    return Congruence(scaling[:, None] * basis, dagger(basis) * root)


def lower_bound(
    model: Model, frame: Congruence, weights: Array, near: Array, enough: float, is_late: Clock
) -> Spectrum:
    """A bound on Tᴴ A*(weights) T, which need not be tight once it is above `enough`."""
    if not frame.n:
        return Spectrum(weights, 0.0, np.zeros(0))
    near = frame.contract(near).astype(model.smooth.dtype, copy=False)
    operator = frame.substituted(model.operator, model.is_complex)
    return bound_spectrum(operator, weights, near, enough, is_late)
