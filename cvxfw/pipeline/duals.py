"""Multipliers that were found on a face, taken back to the whole cone."""

from dataclasses import replace

import numpy as np

from cvxfw.certificate.faces import exposing_matrix, proven_face
from cvxfw.certificate.gradient import gradient_terms, own_scaling
from cvxfw.certificate.verdict import Verdict
from cvxfw.model.evidence import Candidate
from cvxfw.model.model import Model
from cvxfw.reductions.face import multiple_needed

#: A row of the dual matrix that no term reads counts as this share of the largest.
_UNREAD_ROW = 1e-12
_NO_MULTIPLIERS = (
    "No feasible matrix is positive definite, and no exact multipliers were found: they need not "
    "exist for such a problem. The dual values are large ones that come near the optimum."
)


def with_full_multipliers(
    model: Model, candidate: Candidate, verdict: Verdict
) -> tuple[Verdict, str]:
    """Adds each exposing combination until the dual matrix is PSD. Also returns a remark."""
    exposing, slope, lowest, is_exact = candidate.dual.exposing, verdict.slope, verdict.lowest, True
    if not (exposing and np.isfinite(lowest) and slope.any()):
        return verdict, ""
    trace = model.trace.weight(model.n)
    # In these units the dual matrix is judged, so that its large entries do not hide small ones.
    terms = gradient_terms(model, slope, 1.0) + abs(lowest) * trace.diagonal().real
    terms = np.maximum(terms, _UNREAD_ROW * terms.max())
    for count in reversed(range(len(exposing))):
        face = own_scaling(terms, proven_face(model, exposing[:count]).congruence)
        weights, found = model.combination(exposing[count]), exposing_matrix(model, exposing[count])
        if found is None:
            continue
        basis, gradient = face.expand(np.eye(face.n)), model.adjoint_matrix(slope) - lowest * trace
        dual, pushing = (basis.conj().T @ matrix @ basis for matrix in (gradient, found.matrix))
        multiple, is_enough = multiple_needed(dual, pushing)
        slope, lowest = slope + multiple * weights, lowest - multiple * found.trace_share
        is_exact &= is_enough
    return replace(verdict, slope=slope, lowest=lowest), "" if is_exact else _NO_MULTIPLIERS
