"""Checks that the constraints confine X to a face of the cone: the matrices V Z Vᴴ.

If a combination of the constraints says ⟨M, X⟩ ≤ 0 for a PSD matrix M, every feasible X lies in
the null space of M. On that face a further combination may do the same.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from cvxfw.arrays import Array, dagger, hermitian_part
from cvxfw.certificate.sizes import gradient_terms
from cvxfw.model.model import Model
from cvxfw.operators.partition import Partition
from cvxfw.reductions.congruence import Congruence, trace_congruence

#: M must be PSD, and its constant zero, to this share of their terms, which is rounding error.
ROUNDING = 1e-13
#: An eigenvalue of M excludes its direction if it is this share of the terms.
_EXCLUDING = 1e-6
#: Coordinates that M does not touch get this share of the others' terms, in the model's units.
_UNTOUCHED = 1e-2


def face_congruence(model: Model, exposing: Sequence[Array]) -> Congruence:
    """To the face that the combinations prove, where the trace has the weight I."""
    face = trace_congruence(model)
    for multipliers in exposing:
        face = narrowed(model, face, multipliers) or face
    return face


def narrowed(model: Model, face: Congruence, multipliers: Array) -> Congruence | None:
    """The smaller face that the multipliers of the constraints expose, if they do."""
    if (found := exposing_matrix(model, multipliers)) is None or not face.n:
        return None
    matrix, terms = found
    root, plain, whole = np.sqrt(terms)[:, None], trace_congruence(model), model.partition
    own, arrow = face.partition or whole, slice(whole.arrow)
    if (np.abs(matrix[arrow, arrow]) > ROUNDING * root[arrow] * root[arrow].T).any():
        return None
    expansion, contraction = face.expand(np.eye(face.n)), plain.contract(np.eye(model.n))
    kept, spectra = [], []
    for rows, cols in zip(whole.spans, own.spans, strict=True):
        basis = np.linalg.qr(root[rows] * expansion[rows, cols])[0] / root[rows]
        values, vectors = np.linalg.eigh(hermitian_part(dagger(basis) @ matrix[rows, rows] @ basis))
        null = contraction[rows, rows] @ basis @ vectors[:, values <= _EXCLUDING]
        kept.append(np.linalg.qr(null)[0])
        spectra.append(values)
    values = np.concatenate([np.zeros(1), *spectra])
    if not (values.min() >= -ROUNDING * max(values.max(), 1) and values.max() > _EXCLUDING):
        return None
    basis = block_diag(np.eye(whole.arrow), *kept)
    smaller = Partition(whole.plain, tuple(each.shape[1] for each in kept))
    return Congruence(plain.expand(basis), dagger(basis) @ contraction, True, smaller)


def exposing_matrix(model: Model, multipliers: Array) -> tuple[Array, Array] | None:
    """An M with ⟨M, X⟩ ≤ 0 on the feasible set, and the size of its terms in each coordinate."""
    assert model.units is not None
    weights, trace = model.combination(multipliers), model.trace
    constant, share = model.priced(np.zeros(len(weights)), weights), trace_share(model, weights)
    rounding = ROUNDING * float(np.abs(weights[model.constraint_rows]) @ _constants(model))
    if not (share or constant >= -rounding):
        return None
    matrix, terms = model.operator.matrix(weights), gradient_terms(model, weights, model.units)
    if share:
        weight = trace.weight(model.n)
        matrix, terms = matrix + share * weight, terms + abs(share) * weight.diagonal().real
    terms = terms + _UNTOUCHED * (terms * model.units**2).max() / model.units**2
    return (matrix if model.is_complex else matrix.real, terms) if terms.all() else None


def trace_share(model: Model, weights: Array) -> float:
    """The multiple of the trace constraint that cancels the constant of a combination, or zero."""
    constant, trace = model.priced(np.zeros(len(weights)), weights), model.trace
    can_cancel = 0 < trace.bound < np.inf and (trace.is_equality or constant > 0)
    return constant / trace.bound if can_cancel else 0.0


def _constants(model: Model) -> Array:
    return model.sides[model.constraint_rows]
