"""Makes a rough Farkas combination exact to rounding, as the certificate asks.

The matrix S = A*(y) of the combination must be PSD. Gauss-Newton steps on the multipliers y move
the eigenvalues of S that are negative or nearly so. Each step keeps y in its cone, and also moves
the points at which bounds on smooth functions are linearised.
"""

from dataclasses import dataclass

import numpy as np

from cvxfw.arrays import EPS, Array, dagger, hermitian_part, pack, unpack
from cvxfw.certificate.gradient import combination_terms, own_scaling
from cvxfw.certificate.infeasibility import PSD_SHARE, constant_less_margin, required_eigenvalue
from cvxfw.certificate.reach import weighted_trace
from cvxfw.model.evidence import Farkas
from cvxfw.model.model import Model
from cvxfw.pipeline.cleaning import is_stuck, least_squares
from cvxfw.reductions.congruence import Congruence
from cvxfw.reductions.equilibration import Scaling
from cvxfw.spectrum.choice import Clock


@dataclass(frozen=True)
class FarkasTuning:
    most_steps: int = 25
    #: A multiplier that one step shrinks to this share is on its way to zero. So is one whose
    #: effect is the square of this share of the largest, and an eigenvalue of this share.
    vanishing: float = 1e-3
    #: Eigenvalues up to this many times the most negative one's size are moved too, unless they
    #: are above `positive`.
    near_zero: float = 10.0
    positive: float = 0.05
    #: A combination is too rough if its negative eigenvalues outweigh its constant by this factor,
    #: and exceed `nearly_psd` of its terms. In a stiff system the terms dwarf the constant.
    most_deficit: float = 1.0
    nearly_psd: float = 1e-2
    #: A bound on the trace makes up for a rough combination, unless it is this many times the
    #: natural trace.
    loose_bound: float = 1e2
    #: The steps take dense eigenvectors.
    largest_order: int = 1500


TUNING = FarkasTuning()


@dataclass(frozen=True)
class _Trial:
    """Admissible weights, with the eigenpairs of their matrix relative to its terms."""

    anchor: Array
    weights: Array
    values: Array
    vectors: Array
    terms: Array
    constant: float
    #: What the certificate asks of the eigenvalues.
    least: float

    @property
    def is_proof(self) -> bool:
        """With room for the certificate's own rounding."""
        return bool((self.values >= self.least + abs(self.least) / 2).all())

    @property
    def error(self) -> float:
        return -float(self.values.min(initial=0.0))


def cleaned_farkas(scaling: Scaling, face: Congruence, rough: Farkas, is_late: Clock) -> Farkas:
    """A combination near the rough one whose matrix is PSD to rounding, if one is found."""
    model, rows, anchor = scaling.model, scaling.model.constraint_rows, rough.anchor
    assert anchor is not None
    natural_trace = model.trace.of(scaling.units[:, None])
    if model.trace.bound < TUNING.loose_bound * natural_trace or model.n > TUNING.largest_order:
        return rough
    if not np.isfinite(rough.multipliers).all():
        return rough
    weights = model.linearised(anchor).combination(rough.multipliers)
    # The constant of a linear bound may be loose, and then says nothing of the row's effect.
    demands = (model.sides * (~model.is_bound | (model.lengths == 0)))[rows]
    effects = np.abs(weights[rows]) * (scaling.constraint_sizes + demands)
    weights[rows] *= effects > TUNING.vanishing**2 * effects.max()
    # Newton's method needs the right rank, and an interior point has full rank.
    sizes = scaling.sizes + model.sides * (model.lengths == 0)
    for part, own in model.parts:
        weights[own] = part.truncated(weights[own], sizes[own], TUNING.vanishing)
    trial, errors = _trial(model, face, anchor, weights), list[float]()
    # The multipliers of a solvable problem look alike, but an X of usual size satisfies them.
    natural = scaling.units[:, None]
    if (
        trial
        and trial.error > TUNING.nearly_psd
        and trial.error * weighted_trace(model, natural, trial.terms)
        > TUNING.most_deficit * trial.constant
    ):
        return rough
    while trial is not None and len(errors) < TUNING.most_steps:
        errors.append(trial.error)
        if trial.is_proof:
            return Farkas(trial.weights[rows], (), trial.anchor)
        if is_late() or is_stuck(errors) or trial.error <= EPS:
            break
        trial = _improved(model, face, trial, is_late)
    return rough


def _trial(model: Model, face: Congruence, anchor: Array, weights: Array) -> _Trial | None:
    """None if the combination's constant has no margin."""
    if not np.isfinite(weights).all():
        return None
    tangent = model.linearised(anchor)
    weights = tangent.combination(weights[model.constraint_rows])
    if not (constant := constant_less_margin(tangent, weights)) > 0:
        return None
    terms = combination_terms(model, weights, PSD_SHARE)
    scaling, least = own_scaling(terms, face), required_eigenvalue(model, weights, terms, constant)
    if not scaling.n:
        return _Trial(anchor, weights, np.zeros(0), np.zeros((model.n, 0)), terms, constant, least)
    matrix = scaling.substituted(model.operator, model.is_complex).matrix(weights)
    if not np.isfinite(matrix).all():
        return None
    values, vectors = np.linalg.eigh(matrix)
    return _Trial(anchor, weights, values, scaling.expand(vectors), terms, constant, least)


def _improved(model: Model, face: Congruence, trial: _Trial, is_late: Clock) -> _Trial | None:
    """The best of three steps.

    The first lifts the low eigenvalues above zero, which ends the search if S can be definite. If
    it cannot, they have a double root at zero, and Newton's step goes only half the way to that.
    """
    is_low = trial.values < min(TUNING.near_zero * trial.error, TUNING.positive)
    basis, values, found = trial.vectors[:, is_low], trial.values[is_low], []
    for target, lengths in ((trial.error, (1,)), (0.0, (1, 2))):
        step = _step(model, trial, basis, np.diag(target - values), is_late)
        for length in lengths:
            if (moved := _moved(model, face, trial, length * step)) is None:
                continue
            if moved.is_proof:
                return moved
            found.append(moved)
    return min(found, key=lambda own: own.error, default=None)


def _step(model: Model, trial: _Trial, basis: Array, change: Array, is_late: Clock) -> Array:
    """The least relative move of the weights w that changes Vᴴ A*(w) V by `change`."""
    operator, dtype = model.operator, model.smooth.dtype
    basis = basis.astype(dtype)
    prepared = operator.prepare(basis)
    maps = [
        (rows, part.relative_moves(trial.anchor[rows], trial.weights[rows]))
        for part, rows in model.parts
        if part.is_constraint
    ]

    def relative(move: Array) -> Array:
        result = np.zeros(len(move))
        for rows, apply in maps:
            result[rows] = apply(move[rows])
        return result

    def forward(move: Array) -> Array:
        product = dagger(basis) @ operator.adjoint(relative(move))(prepared)
        return pack(np.asarray(product if model.is_complex else product.real, dtype))

    def backward(flat: Array) -> Array:
        mix = hermitian_part(unpack(flat, change.shape, model.is_complex))
        return relative(operator.pair(prepared, operator.recombined(prepared, mix, basis @ mix)))

    return least_squares(forward, backward, operator.size, pack(change.astype(dtype)), is_late)


def _moved(model: Model, face: Congruence, trial: _Trial, step: Array) -> _Trial | None:
    anchor, weights = trial.anchor.copy(), trial.weights.copy()
    for part, rows in model.parts:
        if part.is_constraint:
            anchor[rows], weights[rows] = part.moved(anchor[rows], weights[rows], step[rows])
    weights *= np.abs(weights) > TUNING.vanishing * np.abs(trial.weights)
    return _trial(model, face, anchor, weights)
