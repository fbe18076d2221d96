"""What the gap covers when the problem states no bound on the trace.

A linear function ⟨S, X⟩ has no least value over all PSD matrices unless S is PSD, and a computed
gradient never quite is. There are two ways out.

A trace penalty λ tr(X) beside losses that are never negative implies tr(X) ≤ value / λ for every
better X, with λ from `Model.trace_penalty`. The gap is then proven for that bound.

Otherwise the gap covers the matrices up to twice the answer's trace, and S must be PSD to a small
share of its own terms. A better matrix beyond that reach gains at most that share of its terms.
"""

import numpy as np

from cvxfw.arrays import Array, norm, row_norms
from cvxfw.certificate.gradient import gradient_terms
from cvxfw.certificate.sizes import Sizes
from cvxfw.certificate.tolerance import ROUNDING
from cvxfw.model.model import Model


def slope_terms(sizes: Sizes, slope: Array, anchor: Array, allowed: float) -> Array:
    """The vector d such that S + `allowed` · diag(d) must be PSD, for S = A*(slope)."""
    model = sizes.model
    # A slope such as 2 (z − b) has terms of its own, which leave rounding error when they cancel.
    cancelled = np.abs(model.smooth.hessian(anchor)(sizes.counted))
    weights = np.abs(slope) + np.nan_to_num(cancelled, posinf=0) * ROUNDING / allowed
    return gradient_terms(model, weights, allowed)


def weighted_trace(model: Model, factor: Array, weights: Array) -> float:
    """Σ weights[i] X[i, i], with the plain variables completed to the block of least trace."""
    arrow, plain = model.partition.arrow, model.partition.plain_values(factor)
    blocks = float(weights[arrow:] @ row_norms(factor[arrow:]) ** 2)
    return blocks + 2 * norm(np.sqrt(weights[0] * weights[1:arrow]) * plain)
