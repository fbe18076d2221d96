"""Sums whose cancellations are exact.

Terms that cancel leave rounding error, which the solver would take for a small coefficient. So each
sum is compared with the size of its own terms, and never with another sum. That comparison does not
depend on the units of the model. A sum below `DATA_ROUNDING` of its terms counts as zero.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxfw.arrays import DATA_ROUNDING, Array, scatter_add

#: The size of a sum's terms is estimated from this many random probes. They all fall short by the
#: factor of 100 that would hide a cancellation in one case of 10⁸.
PROBES = 4
#: One probe that finds every sum above this share of its terms has ruled out any cancellation.
SUSPECT = 1e-8


def magnitudes(values: Any) -> Any:
    """The absolute values, of the real and the imaginary parts separately."""
    return abs(values.real) + 1j * abs(values.imag) if np.iscomplexobj(values) else abs(values)


def without_rounding(sums: Any, sizes: Any) -> Any:
    """The sums, dense or sparse, with zero for those that have cancelled.

    Complex `sizes` are those of the real and the imaginary parts. Real ones serve for both.
    """
    if np.iscomplexobj(sums):
        imaginary = sizes.imag if np.iscomplexobj(sizes) else sizes
        return without_rounding(sums.real, sizes.real) + 1j * without_rounding(sums.imag, imaginary)
    if sp.issparse(sums):
        kept = sums - sums.multiply(DATA_ROUNDING * sizes.real > abs(sums))
        return sp.csr_array(kept)
    return np.where(np.abs(sums) < DATA_ROUNDING * sizes.real, 0.0, sums)


def sums_by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    """For each distinct key, in ascending order: a position that has it, and its values' sum."""
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    if len(firsts) >= len(keys):
        return order, values
    # These sums are pairwise, so that their rounding error hardly grows with their length.
    sums, sizes = (np.add.reduceat(own, firsts) for own in (values, magnitudes(values)))
    return order[firsts], without_rounding(sums, sizes)


def summed(index: Array, values: Array, size: int) -> Array:
    """The sum of the `values` at each position of a vector."""
    sums = scatter_add(index, values, size)
    if np.count_nonzero(sums) < np.count_nonzero(values):
        firsts, exact = sums_by_key(index, values)
        sums[index[firsts]] = exact
    return sums


def scaled(values: Array, factors: Array | complex) -> Array:
    """The product entry by entry. Each part of a product of complex numbers is a sum."""
    product = values * factors
    if np.isrealobj(values) or np.isrealobj(factors):
        return product
    first, second = magnitudes(values), magnitudes(factors)
    sizes = (first * np.conj(second)).real + 1j * (first * second).imag
    return np.asarray(without_rounding(product, sizes))


def multiplied(product: Callable[..., Any], *factors: Any) -> Any:
    """A sum of products with one entry of each factor, such as a matrix product."""
    result = product(*factors)
    norms = [np.linalg.norm(own.data if sp.issparse(own) else own) for own in factors]
    # The norms bound the size of any entry's terms, which saves copying large factors.
    stored = result.data if sp.issparse(result) else np.asarray(result)
    parts = (stored.real, stored.imag) if np.iscomplexobj(stored) else (stored,)
    if not any(own[np.abs(own) < DATA_ROUNDING * prod(norms)].any() for own in parts):
        return result
    squares = product(*((abs(own) / size) ** 2 for own, size in zip(factors, norms, strict=True)))
    return without_rounding(result, prod(norms) * squares**0.5)


def scrambled(values: Array, rng: np.random.Generator) -> Array:
    """Each entry times a factor of random sign and of a size near 1, so that none cancel."""
    draws = rng.uniform(-0.5, 0.5, values.shape)
    return values * (draws + np.copysign(0.75, draws))


def cancelled(probe: Callable[[], tuple[Array, Array]]) -> Array:
    """Which of some linear functions are zero but for rounding, although they have terms.

    Each call of `probe` gives their values at a new random point, and the values that they would
    have there if every term had a random factor of its own, so that nothing could cancel.
    """
    values, terms = map(np.abs, probe())
    if (values < SUSPECT * terms).any():
        for _ in range(PROBES - 1):
            further = probe()
            values, terms = values + np.abs(further[0]), terms + np.abs(further[1])
    return np.asarray(values < DATA_ROUNDING * terms)


def responds(function: Callable[[Array], Array], move: Array, rng: np.random.Generator) -> bool:
    """Whether any entry of a linear function changes along `move`, by more than rounding."""
    response = np.abs(function(move))
    terms = np.zeros(len(response))
    for _ in range(PROBES):
        if (response <= DATA_ROUNDING * terms).all():
            return False
        terms += np.abs(function(scrambled(move, rng)))
    return bool((response > DATA_ROUNDING * terms).any())
