"""The coordinates in which the solver works: on the smallest face found, with a plain trace."""

from dataclasses import dataclass, replace

import numpy as np

from cvxfw.arrays import Array
from cvxfw.certificate.faces import narrowed
from cvxfw.model.evidence import Candidate, Dual, Farkas, Spectrum
from cvxfw.model.losses import Identity
from cvxfw.model.model import Model
from cvxfw.model.terms import Separable, Smooth
from cvxfw.pipeline.cleaning import cleaned_farkas
from cvxfw.reductions.congruence import Congruence, trace_congruence
from cvxfw.reductions.face import guesses
from cvxfw.spectrum.choice import Clock

#: A bound this many times the trace costs the gap two digits.
_LOOSE = 100


@dataclass(frozen=True)
class Frame:
    """`reduced` is `model` after `congruence`, whose face the multipliers `exposing` prove."""

    model: Model
    congruence: Congruence
    exposing: tuple[Array, ...]
    reduced: Model
    is_late: Clock

    def aimless(self) -> "Frame":
        """With zero in place of the smooth terms."""
        nothing = Separable(Identity(), np.zeros(self.model.smooth.size), None)
        terms: list[Smooth] = [nothing] * bool(nothing.size)
        return replace(
            self, model=replace(self.model, terms=terms), reduced=replace(self.reduced, terms=terms)
        )

    def candidate(self, factor: Array, z: Array, slope: Array, found: Spectrum | None) -> Candidate:
        """For a factor of the reduced model."""
        known = None if self.exposing else found
        dual = Dual(z, slope[self.model.smooth.size :], known, self.exposing)
        return Candidate(self.congruence.expand(factor), dual)

    def readings(self, candidate: Candidate) -> list[Candidate]:
        """As it is, and without a bound on the trace that it leaves far from active."""
        trace = self.model.trace
        is_loose = trace.is_stated and _LOOSE * trace.of(candidate.factor) < trace.bound
        return [candidate, candidate.ignoring_bound()] if is_loose else [candidate]

    def farkas(self, rough: Array, z: Array) -> Farkas:
        found = cleaned_farkas(self.model.linearised(z), self.congruence, rough, self.is_late)
        return replace(found, exposing=self.exposing, anchor=z)


def smallest_frame(model: Model, is_late: Clock) -> Frame:
    """Restricts to a face again and again, until nothing more is found."""
    face, exposing, has_shrunk = trace_congruence(model), [], True
    while has_shrunk:
        has_shrunk = False
        for multipliers in guesses(model, face):
            if not is_late() and (smaller := narrowed(model, face, multipliers)) is not None:
                face, has_shrunk = smaller, True
                exposing.append(multipliers)
    return Frame(model, face, tuple(exposing), face.apply(model) if face.n else model, is_late)
