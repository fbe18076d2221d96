"""How large a gap may be called optimal."""

from dataclasses import dataclass

import numpy as np

from cvxfw.arrays import Array, private_rng
from cvxfw.certificate.sizes import references
from cvxfw.certificate.verdict import Verdict
from cvxfw.model.model import Model

DEFAULT_EPS_REL = 1e-6
#: Sums of many terms, and eigenvalues, are trusted to this share of their terms.
ROUNDING = 1e-12
#: A fit is exact if every misfit is within this share of its terms, whose square is rounding.
_EXACT_FIT = 1e-8
#: The same for a term whose rows cannot be seen. Its gradient's rounding error sets the gap.
_OPAQUE_FIT = 3e-7


@dataclass(frozen=True)
class Tolerances:
    """The options of these names, with None for a default."""

    eps_abs: float | None = None
    eps_rel: float | None = None

    @property
    def relative(self) -> float:
        return DEFAULT_EPS_REL if self.eps_rel is None else self.eps_rel

    @property
    def feasibility(self) -> float:
        """The largest relative violation, of a constraint or of the gradient's sign."""
        return self.relative or self.eps_abs or DEFAULT_EPS_REL

    def gap(self, value: float, constant: float) -> float:
        """Without the floor of the default. A constant in the objective does not loosen that."""
        size = min(abs(value), abs(value - constant)) if self.eps_rel is None else abs(value)
        return self.relative * size + (self.eps_abs or 0.0)


def rounding_of_value(model: Model, verdict: Verdict, sizes: Array, share: float) -> float:
    """What rounding each measurement can do to the objective: the floor of the default."""
    objective, z, slope = model.objective, verdict.measurements, verdict.slope
    if not slope.size:
        return 0.0
    value = verdict.value - model.constant
    error = ROUNDING * (sizes + model.n**0.5 * share * model.unit_sizes)
    floor = float(np.abs(slope[: objective.size]) @ error[: objective.size])
    if floor > verdict.tolerance:
        # Next to the edge of a domain the slope explodes, and the true change is far smaller.
        floor = min(floor, abs(objective.evaluate(z - np.sign(slope) * error)[0] - value))
    floor += ROUNDING * abs(model.constant)
    if not any(term.is_opaque for term in model.terms):
        return floor
    move = _OPAQUE_FIT * (sizes + share * model.unit_sizes) * private_rng().choice([-1, 1], len(z))
    rise = objective.evaluate(z + move)[0] + objective.evaluate(z - move)[0] - 2 * value
    return max(floor, rise) if abs(value + model.constant) <= rise < np.inf else floor


def is_exact_fit(model: Model, z: Array, sizes: Array, share: float) -> bool:
    """Whether the objective is a sum of misfits that all vanish, each against its own terms."""
    allowance = _EXACT_FIT * references(model.sides, sizes, model.unit_sizes, share)
    return all(term.vanishes(z[rows], allowance[rows]) for term, rows in model.term_rows) and all(
        part.is_misfit and part.value(z[rows] + part.offset) <= part.value(allowance[rows])
        for part, rows in model.parts
    )
