"""The losses that a pass can evaluate by itself. `model/losses.py` has their definitions."""

import numpy as np

from cvxfw.arrays import Array
from cvxfw.operators.fusion import HUBER, LINEAR, LOG, SQUARE, Code
from cvxfw.operators.kernels.compiling import inlined


@inlined
def _of_row(values: Array, k: int) -> float:
    """An array of length 1 stands for all rows. An unsigned index spares the test of its sign."""
    return values[np.uintp(k) * np.uintp(len(values) > 1)]


@inlined
def through_loss(code: Code, k: int, raw: float, z: Array, slope: Array) -> tuple[float, float]:
    """Row k's value, and its derivative in `raw`. Unless they are empty, z and slope are filled."""
    kind, parameter, constant, scales, weights, offsets = code
    scale, weight = _of_row(scales, k), _of_row(weights, k)
    x = scale * raw + _of_row(offsets, k)
    if kind == SQUARE:
        value, rate = x * x, 2 * x
    elif kind == LINEAR:
        value, rate = x, 1.0
    elif kind == HUBER:
        clipped = min(max(x, -parameter), parameter)
        value, rate = clipped * (2 * x - clipped), 2 * clipped
    elif weight == 0:
        value, rate = 0.0, 0.0
    elif kind == LOG:
        value, rate = np.log(x), 1 / x
    else:
        small = np.exp(-abs(x))
        value, rate = max(x, 0.0) + np.log1p(small), (1 if x > 0 else small) / (1 + small)
    if len(z):
        z[k], slope[k] = scale * raw, weight * rate
    return weight * value + constant, scale * weight * rate
