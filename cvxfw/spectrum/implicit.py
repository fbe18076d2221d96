"""The gradient through products alone, where its matrix would be too large or too slow."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from cvxfw.arrays import Array, dagger, gaussian, hermitian_part, norm
from cvxfw.model.face import image_and_product, lowest_of_blocks
from cvxfw.model.point import Point
from cvxfw.spectrum.gradient import GapBound, Gradient, lowest_eigenpairs, shifted_product
from cvxfw.spectrum.lanczos import RUNS, Lanczos
from cvxfw.spectrum.tuning import TUNING


class ImplicitGradient(Gradient):
    """With `exact`, eigenvectors are converged; otherwise they come from one Krylov subspace."""

    def __init__(
        self, point: Point, rng: np.random.Generator, exact: bool, is_late: Callable[[], bool]
    ) -> None:
        super().__init__(point)
        self._rng, self._exact, self._is_late = rng, exact, is_late
        self._times = shifted_product(point)
        self._lanczos: Lanczos | None = None
        self._outside: tuple[Array, Array, Array] | None = None

    def bound_gap(self, needed: float) -> GapBound:
        basis, product = self._image
        inside = hermitian_part(dagger(basis) @ product)
        leaving = product - basis @ inside
        gram, level = dagger(leaving) @ leaving, self.point.level
        if len(basis) - basis.shape[1] <= RUNS:
            eigenvalues = np.linalg.eigvalsh(self._subspace(RUNS)[1]) + level
            return self._with_rounding(float(eigenvalues[0]), eigenvalues)
        lanczos = self._lanczos = self._search_outside(basis, RUNS)
        while True:
            lanczos.advance(max(lanczos.steps // 3, 1) if lanczos.steps else 3)
            lowest, self.products = lanczos.lowest(), lanczos.steps
            at_most = -lowest_of_blocks(inside, gram, lanczos.lower_bound())
            at_least = -lowest_of_blocks(inside, gram, lowest)
            is_settled = at_most <= needed or (
                at_least > needed and at_most <= TUNING.loose_factor * at_least
            )
            if is_settled or lanczos.steps >= TUNING.most_steps or self._is_late():
                eigenvalues = np.sort([*np.linalg.eigvalsh(inside), lowest]) + level
                return self._with_rounding(level - at_most, eigenvalues)

    def peek(self, products: int) -> float:
        """An estimate from above of the lowest eigenvalue of G − level outside the image."""
        basis = self._image[0]
        if len(basis) - basis.shape[1] <= RUNS:
            return np.inf
        lanczos = self._search_outside(basis, 1)
        lanczos.advance(products)
        return lanczos.lowest()

    def _search_outside(self, basis: Array, runs: int) -> Lanczos:
        """The image is almost invariant near the optimum, so only its complement is searched."""
        # What rounding leaves inside the image meets the mean eigenvalue, and so cannot grow.
        mean = float(self.point.slope @ self.point.objective.center) - self.point.level

        times = self._times

        def deflated(vectors: Array) -> Array:
            own = _outside_of(basis, vectors)
            return _outside_of(basis, times(own)) + mean * (vectors - own)

        start = _outside_of(basis, self._random(runs))
        return Lanczos(deflated, start, len(basis) - basis.shape[1])

    def inside(self) -> Array:
        basis = self.point.iterate.basis
        own, product = self._image
        change = dagger(own) @ basis
        shifted = dagger(change) @ (dagger(own) @ product) @ change
        return hermitian_part(shifted) + self.point.level * np.eye(basis.shape[1])

    def lowest(self, count: int, lowered: Array | None = None) -> tuple[Array, Array]:
        basis, compressed = self._subspace(count)
        if lowered is not None:
            coordinates = dagger(basis) @ lowered
            compressed = compressed - coordinates @ dagger(coordinates)
        values, vectors = lowest_eigenpairs(compressed, count)
        vectors = basis @ vectors
        if self._exact:
            values, vectors = self._converged(values, vectors, lowered)
        return values + self.point.level, vectors

    def lowest_outside(self, count: int) -> tuple[Array, Array]:
        values, vectors, _ = self._ritz_outside(count)
        return values[:count] + self.point.level, vectors[:, :count]

    def _random(self, count: int) -> Array:
        objective = self.point.objective
        return gaussian(self._rng, (objective.n, count), objective.is_complex)

    def _guesses(self, count: int) -> Array:
        """Columns from which to search for the lowest eigenvectors."""
        return self._random(count)

    @cached_property
    def _image(self) -> tuple[Array, Array]:
        return image_and_product(self.point, self._times)

    def _ritz_outside(self, count: int) -> tuple[Array, Array, Array]:
        if self._outside is None or len(self._outside[0]) < count:
            basis, product = self._image
            seeds = [product, self._guesses(count)]
            if self._lanczos is not None:
                seeds.append(self._lanczos.ritz_vectors(min(count, 2)))
            self._outside = krylov_ritz(
                self._times, np.hstack(seeds), basis, count + RUNS, 3 if count > 1 else 1
            )
        return self._outside

    def _subspace(self, count: int) -> tuple[Array, Array]:
        """The image with the best directions outside it, and G − level compressed to them."""
        basis, product = self._image
        _, vectors, products = self._ritz_outside(count)
        basis, product = np.hstack([basis, vectors]), np.hstack([product, products])
        return basis, hermitian_part(dagger(basis) @ product)

    def _converged(
        self, values: Array, vectors: Array, lowered: Array | None
    ) -> tuple[Array, Array]:
        """ARPACK's eigenpairs, or the given estimates if it fails. No certificate rests on them."""
        n, count = vectors.shape
        probe = self._random(1)
        # ARPACK's tolerance is relative to the eigenvalue, which is near zero without a shift.
        shift = norm(self._times(probe)) / norm(probe) + abs(values[0])

        def times(vector: Array) -> Array:
            column = vector.reshape(n, 1)
            product = self._times(column) - shift * column
            return product if lowered is None else product - lowered @ (dagger(lowered) @ column)

        if count >= n - 1:
            return values, vectors
        try:
            found, directions = eigsh(
                LinearOperator((n, n), times, dtype=vectors.dtype),
                count,
                which="SA",
                v0=vectors.sum(axis=1) + 1e-3 * probe[:, 0] / norm(probe),
                ncv=min(n, 2 * (count + self.point.iterate.rank) + 20),
                tol=1e-12,
                maxiter=50,
            )
        except ArpackError:
            return values, vectors
        order = np.argsort(found)
        if found[order[0]] + shift > values[0]:
            return values, vectors
        return found[order] + shift, np.linalg.qr(directions[:, order])[0]


def krylov_ritz(
    times: Callable[[Array], Array], seeds: Array, excluded: Array, count: int, depth: int
) -> tuple[Array, Array, Array]:
    """The lowest Ritz values, vectors and their products, from a block Krylov space.

    The space is orthogonal to the columns `excluded`, and takes `depth` products.
    """
    basis, products, block = excluded, [], seeds
    for _ in range(depth):
        block = _new_directions(basis, block)
        if not block.shape[1]:
            break
        basis = np.hstack([basis, block])
        block = times(block)
        products.append(block)
    basis = basis[:, excluded.shape[1] :]
    product = np.hstack(products) if products else basis
    values, mix = np.linalg.eigh(hermitian_part(dagger(basis) @ product))
    return values[:count], basis @ mix[:, :count], product @ mix[:, :count]


def _outside_of(basis: Array, vectors: Array) -> Array:
    return vectors - basis @ (dagger(basis) @ vectors)


def _new_directions(basis: Array, block: Array) -> Array:
    """An orthonormal basis of what `block` adds. Two rounds make Gram matrices accurate enough."""
    lengths = np.linalg.norm(block, axis=0)
    block = block[:, lengths > 0] / lengths[lengths > 0]
    for _ in range(2):
        block = _outside_of(basis, block)
        squares, mix = np.linalg.eigh(dagger(block) @ block)
        block = block @ (mix[:, squares > 1e-12] / np.sqrt(squares[squares > 1e-12]))
    return block
