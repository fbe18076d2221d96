"""Where each of the user's variables sits in the PSD matrix Z."""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxfw.arrays import Array, dagger


class Part(NamedTuple):
    """`coef` times the block of Z, or of its conjugate, that begins at (`row`, `col`)."""

    coef: complex
    row: int = 0
    col: int = 0
    is_conjugated: bool = False


@dataclass(frozen=True, eq=False)
class Placement:
    """The variable is the sum of its parts."""

    variable: cp.Variable
    parts: tuple[Part, ...]

    def of_factor(self, factor: Array) -> Array:
        height, width = self.variable.shape
        blocks = (
            factor[part.row : part.row + height] @ dagger(factor[part.col : part.col + width])
            for part in self.parts
        )
        return self._summed(list(blocks))

    def of_matrix(self, matrix: Array) -> Array:
        height, width = self.variable.shape
        return self._summed([matrix[p.row :, p.col :][:height, :width] for p in self.parts])

    def _summed(self, blocks: list[Array]) -> Array:
        scaled = [
            block
            if part == Part(1)
            else part.coef * (block.conj() if part.is_conjugated else block)
            for part, block in zip(self.parts, blocks, strict=True)
        ]
        total = sum(scaled[1:], scaled[0])
        if self.variable.is_complex():
            return np.asarray(total, complex)
        return np.ascontiguousarray(total.real)


@dataclass(frozen=True, eq=False)
class Layout:
    """Z, of order `n`, and the placements by the variable's id."""

    n: int
    is_complex: bool
    placements: dict[int, Placement]
    #: The nuclear norm of a variable that is a corner of Z, over the trace of Z.
    corner_weight: float | None = None


def corner_layout(variable: cp.Variable, is_self_adjoint: bool = False) -> Layout:
    """Z = [[·, V], [Vᴴ, ·]], which puts no restriction on V but the given one."""
    height, width = variable.shape
    parts = (
        (Part(0.5, 0, height), Part(0.5, height, 0)) if is_self_adjoint else (Part(1, 0, height),)
    )
    return Layout(
        height + width, variable.is_complex(), {variable.id: Placement(variable, parts)}, 0.5
    )
