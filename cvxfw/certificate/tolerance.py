"""How large a gap may be called optimal."""

from dataclasses import dataclass

import numpy as np

from cvxfw.arrays import Array, norm, private_rng
from cvxfw.certificate.sizes import Sizes
from cvxfw.certificate.verdict import Verdict

DEFAULT_EPS_REL = 1e-6
#: Sums of many terms, and eigenvalues, are trusted to this share of their terms.
ROUNDING = 1e-12
#: A fit is exact if every misfit is within this share of its terms, whose square is rounding.
_EXACT_FIT = 1e-8
#: The same for a term whose rows cannot be seen. Its gradient's rounding error sets the gap.
_OPAQUE_FIT = 3e-7
#: No value or gap above this is taken for zero, however large the coefficients are.
_LARGEST_ZERO = 1e-8
#: A value that rounding leaves less sure than this, outright and as a share, is not called optimal.
_LARGEST_FLOOR = 1e-4
#: The violation of a constraint may be worth this many tolerances, by a rough estimate.
_WORTH = 20.0
#: A face that is known to rounding is tilted by the root of that. The floor allows this share of
#: the objective's terms for it.
_TILT = 1e-7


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


def rounding_of_value(sizes: Sizes, verdict: Verdict) -> float:
    """What rounding each measurement can do to the objective: the floor of the default."""
    model, z, slope = sizes.model, sizes.z, verdict.slope
    if not slope.size:
        return 0.0
    objective, value = model.objective, verdict.value - model.constant
    rates = np.abs(slope) * (np.arange(len(z)) < objective.size)

    def effect(errors: Array) -> float:
        change = float(rates @ errors)
        if change > verdict.tolerance:
            # Next to the edge of a domain the slope explodes, and the true change is far smaller.
            change = min(change, abs(objective.evaluate(z - np.sign(slope) * errors)[0] - value))
        # At a kink the multiplier may be zero, and the change is not.
        kinks = ((part, z[rows] + part.offset, errors[rows]) for part, rows in model.parts)
        return max(change, sum(part.value(c + move) - part.value(c) for part, c, move in kinks))

    floor = effect(ROUNDING * sizes.counted) + ROUNDING * abs(model.constant)
    # Where the objective's own terms vanish, the rest of the answer gives it a scale.
    zero = min(effect(ROUNDING * model.n**0.5 * sizes.largest * model.lengths), _LARGEST_ZERO)
    least = min(abs(value), abs(verdict.value))
    if verdict.trace_bound < model.trace.bound or not model.trace.is_stated:
        # The rest may be in other units. So the value must be zero by the multipliers' terms too,
        # and not thanks to a constraint that is violated.
        priced = ROUNDING * float(np.abs(slope) @ (sizes.counted + model.sides))
        if least > priced or verdict.infeasibility > 0:
            zero = min(zero, priced)
    if least <= zero:
        floor += zero
    floor += min(2 * verdict.face_margin, _TILT * float(rates @ sizes.counted))
    floor = min(floor, _LARGEST_FLOOR * max(abs(verdict.value), 1.0))
    if not any(term.is_opaque for term in model.terms):
        return floor
    move = _OPAQUE_FIT * sizes.counted * private_rng().choice([-1, 1], len(z))
    rise = objective.evaluate(z + move)[0] + objective.evaluate(z - move)[0] - 2 * value
    return max(floor, rise) if abs(verdict.value) <= rise < np.inf else floor


def violation_excess(sizes: Sizes, verdict: Verdict) -> float:
    """By what factor the constraints' violation is too large for an objective this sensitive.

    The gap charges for a violation at the multipliers that were found. Those of a nearby problem
    can be far too small. So this asks what the objective would change by if the entries of X had to
    move as much as the violation says, which matters where the objective's terms cancel.
    """
    model = sizes.model
    rates = np.abs(verdict.slope) * (np.arange(len(sizes.z)) < model.constraint_rows.start)
    relative, outright = sizes.violations()
    worth = max(relative - ROUNDING, 0) * norm(rates * sizes.counted)
    worth += outright * norm(rates * model.lengths)
    return worth / max(_WORTH * verdict.tolerance, np.finfo(float).tiny)


def is_exact_fit(sizes: Sizes) -> bool:
    """Whether the objective is a sum of misfits that all vanish, each against its own terms."""
    model, z = sizes.model, sizes.z
    allowance = _EXACT_FIT * (model.sides + sizes.counted) + sizes.floor
    return all(term.vanishes(z[rows], allowance[rows]) for term, rows in model.term_rows) and all(
        part.is_misfit and part.value(z[rows] + part.offset) <= part.value(allowance[rows])
        for part, rows in model.parts
    )
