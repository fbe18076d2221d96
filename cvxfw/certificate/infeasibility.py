"""The verdict `infeasible`: a combination of the constraints that every allowed X violates."""

import numpy as np

from cvxfw.arrays import Array
from cvxfw.certificate.faces import face_congruence
from cvxfw.certificate.sizes import gradient_terms, lower_bound, own_scaling
from cvxfw.certificate.verdict import Verdict
from cvxfw.model.evidence import Farkas
from cvxfw.model.model import Model
from cvxfw.records import Stop
from cvxfw.spectrum.choice import Clock

#: The combination's matrix must be PSD to this share of its terms, which is rounding error.
PSD_SHARE = 1e-13
#: Its constant must stand above the rounding of the data: this share of the constants, and this
#: share of the rows' size in the model's units, where a constant may be all that rounding left.
_MARGIN, _UNIT_MARGIN = 1e-8, 1e-13


def judge_infeasible(model: Model, farkas: Farkas, is_late: Clock = lambda: False) -> Verdict:
    """With S = A*(y), every feasible X has ⟨S, X⟩ + constant ≤ 0."""
    model = model if farkas.anchor is None else model.linearised(farkas.anchor)
    weights, trace = model.combination(farkas.multipliers), model.trace
    constant, nothing = surplus(model, weights), np.zeros((model.n, 0))
    if not np.isfinite(constant) or not (constant > 0 or trace.is_equality):
        return Verdict(objection="The combination's constant has no margin.")
    face, proof = (
        face_congruence(model, farkas.exposing),
        Verdict(Stop.INFEASIBLE, trace_bound=trace.bound),
    )
    if trace.is_stated:
        enough = -constant / (trace.bound or 1.0)
        lowest = lower_bound(model, face, weights, nothing, enough, is_late).lower
        lowest = lowest if trace.is_equality else min(lowest, 0.0)
        if constant + trace.bound * lowest > 0 or (
            trace.is_equality and trace.bound and not face.n
        ):
            return proof
    if constant > 0:
        assert model.units is not None
        scaling = own_scaling(gradient_terms(model, weights, model.units), face)
        if lower_bound(model, scaling, weights, nothing, -PSD_SHARE, is_late).lower >= -PSD_SHARE:
            return proof
    return Verdict(objection="The combination's matrix is not PSD.")


def surplus(model: Model, weights: Array) -> float:
    """The combination's constant, less the margin."""
    rows = model.constraint_rows
    margin = _MARGIN * model.sides[rows] + _UNIT_MARGIN * model.constraint_unit_sizes
    return model.priced(np.zeros(len(weights)), weights) - float(np.abs(weights[rows]) @ margin)
