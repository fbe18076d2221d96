"""Passes over the outcomes of a Kronecker product M₁ ⊗ … ⊗ M_q, a batch at a time.

A batch is a few rows of coordinates. The factors are applied from the last to the first, so that
each product but the first runs along contiguous outcomes. `factors[k]` holds factor k in its
corner of shape `shapes[k]`, and `last` is the transpose of the last factor. Row k of `stages` is
scratch space for the batch once the factors from k on have been applied. So row 0 has the outcomes.
"""

from cvxfw.arrays import Array
from cvxfw.operators.fusion import Code
from cvxfw.operators.kernels.compiling import kernel
from cvxfw.operators.kernels.losses import through_losses
from cvxfw.operators.kernels.products import multiply_cached

#: `factors`, `shapes` and `last`.
Tail = tuple[Array, Array, Array]


@kernel
def expand(batch: Array, tail: Tail, stages: Array) -> int:
    """Fills the first row of `stages` with the batch's outcomes, and returns their number."""
    factors, shapes, last = tail
    k, (width, length) = len(shapes) - 1, last.shape
    count = batch.size // width
    out = stages[k][: count * length].reshape(count, length)
    multiply_cached(out, batch.reshape(count, width), last)
    while k > 0:
        k -= 1
        height, width = shapes[k, 0], shapes[k, 1]
        count //= width
        narrow = stages[k + 1][: count * width * length].reshape(count, width, length)
        wide = stages[k][: count * height * length].reshape(count, height, length)
        for own in range(count):
            multiply_cached(wide[own], factors[k, :height, :width], narrow[own])
        length *= height
    return count * length


@kernel
def contract(batch: Array, tail: Tail, stages: Array) -> None:
    """The adjoint of `expand`: from weights in the first row of `stages` to the batch."""
    factors, shapes, _ = tail
    count, length = len(batch), 1
    for k in range(len(shapes)):
        length *= shapes[k, 0]
    for k in range(len(shapes) - 1):
        height, width = shapes[k, 0], shapes[k, 1]
        length //= height
        narrow = stages[k + 1][: count * width * length].reshape(count, width, length)
        wide = stages[k][: count * height * length].reshape(count, height, length)
        for own in range(count):
            multiply_cached(narrow[own], factors[k, :height, :width].T, wide[own])
        count *= width
    k = len(shapes) - 1
    width = shapes[k, 1]
    weights = stages[k][: count * length].reshape(count, length)
    multiply_cached(batch.reshape(count, width), weights, factors[k, :length, :width])


@kernel
def sweep(rows: Array, first: int, step: int, tail: Tail, code: Code, stages: Array) -> float:
    """The loss at the outcomes from `first` on. Its gradient replaces the `rows` of coordinates.

    A batch has `step` rows.
    """
    value = 0.0
    for start in range(0, len(rows), step):
        batch = rows[start : start + step]
        count = expand(batch, tail, stages)
        value += through_losses(code, first, stages[0][:count])
        contract(batch, tail, stages)
        first += count
    return value
