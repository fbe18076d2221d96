"""Tensor-product measurements, applied one subsystem at a time."""

from collections.abc import Sequence
from math import prod

import numpy as np

from cvxfw.arrays import Array, dagger
from cvxfw.operators.base import MatrixOperator
from cvxfw.operators.fusion import Summand, only_loss
from cvxfw.threads import blocks, over_ranges, shared_product

# Neighbours are merged up to this many coordinates: fewer sweeps over memory, at little more work.
_MERGED_WIDTH = 16
_BLOCK_ROWS = 2048
#: So many outcomes stay in the second cache with their losses, and so many no longer fit the last.
_CACHED_OUTCOMES, _LEAST_FUSED = 2**15, 2**18


class ProductMeasurement(MatrixOperator):
    """The numbers tr((E¹_i ⊗ E²_j ⊗ …) X) for Hermitian E, the first index slowest.

    X is first written in a Hermitian product basis. Its coordinates there are real, so that the
    large arrays of outcomes never hold complex numbers.
    """

    def __init__(self, povms: Sequence[Array]) -> None:
        self._povms, self._dimensions = povms, [povm.shape[1] for povm in povms]
        self.n, self.size = prod(self._dimensions), prod(len(povm) for povm in povms)
        bases = [_hermitian_basis(d) for d in self._dimensions]
        self._to_coordinates = _merged([basis.conj() for basis in bases])
        self._to_outcomes = _merged(
            [
                (povm.reshape(len(povm), -1) @ basis.conj().T).real
                for povm, basis in zip(povms, bases, strict=True)
            ]
        )
        count = len(povms)
        self._paired_axes = [axis + offset for axis in range(count) for offset in (0, count)]

    def of_matrix(self, matrix: Array) -> Array:
        return _apply(self._to_outcomes, self._coordinates(matrix))

    def matrix(self, weights: Array) -> Array:
        return self._from_coordinates(_apply_adjoint(self._to_outcomes, weights))

    def is_fused(self, columns: int) -> bool:
        return self.size >= _LEAST_FUSED

    def sweep(
        self, factor: Array, terms: Sequence[Summand], scales: Array, z: Array, slope: Array
    ) -> tuple[Array, float, Array]:
        """The last subsystem's outcomes meet the loss, and go back, while they are in the cache."""
        if (loss := only_loss(terms, scales)) is None:
            return super().sweep(factor, terms, scales, z, slope)
        *earlier, last = self._to_outcomes
        coordinates = self._coordinates(shared_product(factor, dagger(factor)))
        partial = _apply(earlier, coordinates).reshape(last.shape[1], -1)

        def share(start: int, stop: int) -> float:
            value = 0.0
            for block in blocks(start, stop, _CACHED_OUTCOMES // len(last) + 1):
                rows = slice(block.start * len(last), block.stop * len(last))
                own, raw = loss.within(rows), partial[:, block].T @ last.T
                value += own.evaluate(raw.ravel(), z[rows], slope[rows])
                partial[:, block] = last.T @ (own.scales * slope[rows]).reshape(raw.shape).T
            return value

        value = sum(over_ranges(share, partial.shape[1], _BLOCK_ROWS))
        gradient = self._from_coordinates(_apply_adjoint(earlier, partial))
        return factor, value, shared_product(gradient, factor)

    def _coordinates(self, matrix: Array) -> Array:
        paired = matrix.reshape(self._dimensions * 2).transpose(self._paired_axes)
        return np.ascontiguousarray(_apply(self._to_coordinates, paired).real)

    def _from_coordinates(self, coordinates: Array) -> Array:
        paired = _apply_adjoint(self._to_coordinates, coordinates.astype(complex))
        tensor = paired.reshape(np.repeat(self._dimensions, 2))
        return tensor.transpose(np.argsort(self._paired_axes)).reshape(self.n, self.n)

    def squared_row_norms(self, scales: Array) -> Array:
        squared = ProductMeasurement([np.abs(povm) ** 2 for povm in self._povms])
        return np.abs(squared.of_factor(scales[:, None] ** 2))

    def matrix_cost(self) -> float:
        return 60.0 * self.size + 400.0 * self.n**2

    def describe(self) -> str:
        return f"a product measurement of {len(self._dimensions)} subsystems"


def _hermitian_basis(d: int) -> Array:
    """An orthonormal basis of the Hermitian d × d matrices, one flattened matrix a row."""
    units = np.eye(d * d).reshape(-1, d, d)
    mirrored = units.transpose(0, 2, 1)
    return (((1 + 1j) * units + (1 - 1j) * mirrored) / 2).reshape(d * d, -1)


def _merged(maps: list[Array]) -> list[Array]:
    merged = maps[:1]
    for part in maps[1:]:
        height, width = np.multiply(merged[-1].shape, part.shape)
        if width <= _MERGED_WIDTH and height <= _MERGED_WIDTH**2:
            merged[-1] = np.kron(merged[-1], part)
        else:
            merged.append(part)
    return merged


def _apply(maps: list[Array], tensor: Array) -> Array:
    """Each map consumes the first axis and appends its own, so that no transpose is copied."""
    for part in maps:
        source = tensor.reshape(part.shape[1], -1).T
        tensor = np.empty((len(source), len(part)), part.dtype)
        _rowwise_product(source, part.T, tensor)
    return tensor.ravel()


def _apply_adjoint(maps: list[Array], tensor: Array) -> Array:
    for part in reversed(maps):
        source = tensor.reshape(-1, len(part))
        tensor = np.empty((part.shape[1], len(source)), part.dtype)
        _rowwise_product(source, part.conj(), tensor.T)
    return tensor.ravel()


def _rowwise_product(tall: Array, small: Array, out: Array) -> None:
    def fill(start: int, stop: int) -> None:
        for block in blocks(start, stop, _BLOCK_ROWS):
            np.matmul(tall[block], small, out=out[block])

    over_ranges(fill, len(tall), 4 * _BLOCK_ROWS)
