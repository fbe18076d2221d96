"""Tests a point against weighted sums of the constraints, in which large terms cancel.

Each constraint may be violated by a small share of its terms. In a stiff system that can be more
than the whole contradiction. The entries of AᵀP + PA have terms as large as the fastest pole, while
along the eigenvector of a slow, unstable pole these cancel and leave a plain violation.

Every feasible point keeps ⟨w, z⟩ + constant ≤ 0, for any multipliers w of the allowed signs. So it
must keep that inequality to a small share of the terms that are left in it. The solver supplies the
w: they are its failed attempts at a proof of infeasibility. They can only add an objection.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cvxfw.arrays import Array, gaussian, norm, private_rng, row_norms
from cvxfw.certificate.sizes import Sizes
from cvxfw.model.evidence import Farkas
from cvxfw.model.model import Model

#: The terms of A*(w) are estimated from this many random columns, good to about a quarter.
_PROBES = 8
#: Terms that cancel still count with this share, so that rounding error passes. Constants count
#: with more, since equations that repeat each other may have been stored in single precision.
_CANCELLED_TERMS, _CANCELLED_CONSTANTS = 1e-6, 1e-1


@dataclass(frozen=True, eq=False)
class Combination:
    """The inequality ⟨weights, z⟩ + constant ≤ 0 for the measurements z."""

    weights: Array
    constant: float

    @classmethod
    def of(cls, model: Model, farkas: Farkas) -> "Combination":
        model = model if farkas.anchor is None else model.linearised(farkas.anchor)
        weights = model.combination(farkas.multipliers)
        return cls(weights, model.priced(np.zeros(len(weights)), weights))


def joint_infeasibility(sizes: Sizes, combinations: Iterable[Combination]) -> float:
    """The largest violation of these inequalities, each relative to the terms that it has left."""
    rows, worst = sizes.model.constraint_rows, 0.0
    for own in combinations:
        if 0 < (violation := float(own.weights @ sizes.z) + own.constant) < np.inf:
            left = _share_left(sizes, own.weights)
            allowed = sizes.references(max(left, _CANCELLED_CONSTANTS), max(left, _CANCELLED_TERMS))
            reference = float(np.abs(own.weights[rows]) @ allowed)
            worst = max(worst, violation / max(reference, np.finfo(float).tiny))
    return worst


def _share_left(sizes: Sizes, weights: Array) -> float:
    """The terms of A*(weights), as a share of what they would be if no rows cancelled."""
    model, scales = sizes.model, row_norms(sizes.factor)[:, None]
    probe = gaussian(private_rng(), (model.n, _PROBES), model.is_complex)
    probe *= model.n**0.5 / norm(probe)
    times = model.operator.times(weights)
    terms = min(norm(scales * times(scales * probe)), sizes.ceiling * norm(times(probe)))
    apart = norm(weights * sizes.counted)
    return terms / apart if terms < apart else 1.0
