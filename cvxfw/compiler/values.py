"""The way between the user's variables and a factor of Z, in both directions."""

import numpy as np

from cvxfw.arrays import Array, fits_densely
from cvxfw.compiler.domain.cone import Cone


def variable_values(cone: Cone, factor: Array) -> dict[int, Array | None]:
    """By variable id. A matrix that is too large for memory is None."""
    placements, first = cone.layout.placements, cone.primary[0]
    if not fits_densely(first.shape, cone.layout.is_complex):
        return dict.fromkeys(placements)
    matrix = cone.coning.full_matrix(factor)
    return {
        key: placement.of_factor(factor) if matrix is None else placement.of_matrix(matrix)
        for key, placement in placements.items()
    }


def primary_matrix(cone: Cone) -> Array | None:
    """The value that the primary variable, or the real and imaginary pair, holds now."""
    values = [variable.value for variable in cone.primary]
    if any(value is None for value in values):
        return None
    return np.asarray(values[0] if len(values) == 1 else values[0] + 1j * values[1])


def start_from_values(cone: Cone) -> Array | None:
    matrix = primary_matrix(cone)
    if matrix is None or not np.isfinite(matrix).all():
        return None
    return cone.coning.factor_of(matrix)
