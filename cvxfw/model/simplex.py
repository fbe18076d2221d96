"""Projection onto a simplex: on eigenvalues, it projects onto the spectrahedron."""

import numpy as np

from cvxfw.arrays import Array


def onto_simplex(values: Array, total: Array | float = 1.0) -> Array:
    """Along the last axis."""
    shifted = values - values.max(axis=-1, keepdims=True)
    sums = np.cumsum(np.sort(shifted)[..., ::-1], axis=-1)
    threshold = ((sums - total) / np.arange(1, values.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.asarray(np.maximum(shifted - threshold, 0))
