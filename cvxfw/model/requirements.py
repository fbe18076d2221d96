"""Where the objective is defined, as conditions on the measurements."""

from dataclasses import dataclass, replace

import numpy as np

from cvxfw.arrays import Array, dagger, hermitian_part, pack, unpack
from cvxfw.model.differentiated import Differentiated
from cvxfw.model.terms import Smooth


@dataclass(frozen=True)
class Requirement:
    """`z[rows] + offset` must be positive: entry by entry, or as a packed matrix of order `n`."""

    rows: slice
    offset: Array | float
    n: int | None = None
    is_complex: bool = False
    #: The entries that matter, where the others have zero weight.
    mask: Array | bool = True

    def moved(self, by: int) -> "Requirement":
        return replace(self, rows=slice(self.rows.start + by, self.rows.stop + by))

    def shortfall(self, z: Array, margin: float) -> Array:
        """The argument minus the nearest one that is at least `margin`."""
        x = z[self.rows] + self.offset
        if self.n is None:
            return np.minimum(x - margin, 0) * self.mask
        matrix = hermitian_part(unpack(x, (self.n, self.n), self.is_complex))
        values, vectors = np.linalg.eigh(matrix)
        return pack((vectors * np.minimum(values - margin, 0)) @ dagger(vectors))

    def magnitude(self, z: Array) -> float:
        return float(max(np.abs(z[self.rows]).max(), np.abs(self.offset).max())) or 1.0


def shortfall_term(requirements: list[Requirement], typical: Array, margin: float) -> Smooth:
    """The squared distance to the domain, shrunk by `margin` times the size of `typical`."""
    magnitudes = [requirement.magnitude(typical) for requirement in requirements]

    def value_and_gradient(z: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros_like(z)
        for requirement, magnitude in zip(requirements, magnitudes, strict=True):
            relative = requirement.shortfall(z, margin * magnitude) / magnitude
            value += float(relative @ relative) / 2
            gradient[requirement.rows] += relative / magnitude
        return value, gradient

    return Differentiated(value_and_gradient, len(typical))
