"""What the gap covers when the problem states no bound on the trace.

A linear function ⟨S, X⟩ has no least value over all PSD matrices unless S is PSD, and a computed
gradient never quite is. There are two ways out.

A trace penalty λ tr(X) beside losses that are never negative implies tr(X) ≤ value / λ for every
better X. The gap is then proven for that bound.

Otherwise the gap covers the matrices up to twice the answer's trace, and S must be PSD to a small
share of its own terms. A better matrix beyond that reach gains at most that share of its terms.
"""

import numpy as np

from cvxfw.arrays import Array, gaussian, inner, norm, private_rng, row_norms
from cvxfw.certificate.gradient import gradient_terms
from cvxfw.certificate.sizes import Sizes
from cvxfw.certificate.tolerance import ROUNDING
from cvxfw.model.model import Model

#: The gap covers matrices up to this many times the answer's trace.
REACH = 2.0
#: An implied bound this many times that reach would multiply the rounding error of the gradient.
LOOSE = 1e4


def trace_penalty(model: Model) -> float:
    """λ if the objective is λ tr(X) plus a constant and terms that are never negative; else 0."""
    if not model.terms:
        return 0.0
    first, *others = model.terms
    kinks = (part for part in model.dualized if not part.is_constraint)
    if first.size != 1 or not first.is_linear or model.partition.plain:
        return 0.0
    if not (all(term.is_nonnegative for term in others) and all(k.is_misfit for k in kinks)):
        return 0.0
    weights = np.zeros(model.operator.size)
    if first.evaluate(np.zeros(1), weights[:1]):
        return 0.0
    probe = gaussian(private_rng(), (model.n, 1), model.is_complex)
    product = model.operator.times(weights)(probe)
    penalty = inner(probe, product) / inner(probe, probe)
    is_multiple = (np.abs(product - penalty * probe) <= ROUNDING * penalty * np.abs(probe)).all()
    return penalty if is_multiple and penalty > 0 else 0.0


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
