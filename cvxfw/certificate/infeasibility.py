"""The verdict `infeasible`: a combination of the constraints that every allowed X violates."""

import numpy as np

from cvxfw.arrays import Array
from cvxfw.certificate.sizes import deficit, gradient_terms
from cvxfw.certificate.verdict import Verdict
from cvxfw.model.evidence import Farkas
from cvxfw.model.model import Model
from cvxfw.records import Stop
from cvxfw.reductions.congruence import trace_congruence
from cvxfw.spectrum.choice import Clock, bound_spectrum

#: The combination's matrix must be PSD to this share of its terms, which is rounding error.
PSD_SHARE = 1e-13
#: Its constant must stand above the rounding of the data: this share of the constants, and this
#: share of the rows' size in the model's units, where a constant may be all that rounding left.
_MARGIN, _UNIT_MARGIN = 1e-8, 1e-13


def judge_infeasible(model: Model, farkas: Farkas, is_late: Clock = lambda: False) -> Verdict:
    """With S = A*(y), every feasible X has ⟨S, X⟩ + constant ≤ 0."""
    weights = combination(model, farkas)
    constant, trace = surplus(model, weights), model.trace
    nothing = np.zeros((model.n, 0), model.smooth.dtype)
    if not np.isfinite(constant) or not (constant > 0 or trace.is_equality):
        return Verdict(objection="The combination's constant has no margin.")
    if trace.is_stated:
        operator = trace_congruence(model).substituted(model.operator, model.is_complex)
        enough = -constant / (trace.bound or 1.0)
        lowest = bound_spectrum(operator, weights, nothing, enough, is_late).lower
        lowest = lowest if trace.is_equality else min(lowest, 0.0)
        if constant + trace.bound * lowest > 0:
            return Verdict(Stop.INFEASIBLE, trace_bound=trace.bound)
    if constant > 0:
        assert model.units is not None
        terms = gradient_terms(model, weights, model.units)
        if deficit(model, weights, terms, nothing, PSD_SHARE, is_late) <= PSD_SHARE:
            return Verdict(Stop.INFEASIBLE, trace_bound=trace.bound)
    return Verdict(objection="The combination's matrix is not PSD.")


def combination(model: Model, farkas: Farkas) -> Array:
    """The multipliers as weights of all rows, with the signs that the inequalities allow."""
    weights = np.zeros(model.operator.size)
    weights[model.constraint_rows] = farkas.multipliers
    for part, rows in model.parts:
        weights[rows] = part.admissible(weights[rows])
    return weights


def surplus(model: Model, weights: Array) -> float:
    """The combination's constant, less the margin."""
    rows = model.constraint_rows
    margin = _MARGIN * model.sides[rows] + _UNIT_MARGIN * model.constraint_unit_sizes
    return model.priced(np.zeros(len(weights)), weights) - float(np.abs(weights[rows]) @ margin)
