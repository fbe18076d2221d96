"""A first bound on the trace of the answer, from the objective along two rays."""

import numpy as np

from cvxfw.arrays import Array, norm, private_rng, quotient
from cvxfw.model.model import Model
from cvxfw.model.objective import Objective
from cvxfw.model.point import Point
from cvxfw.spectrum.choice import rough_lowest

#: The search along a ray covers 2^±100, and takes no more steps than that.
_MOST_DOUBLINGS = 100
#: The bound is this many times the likely trace. A stated bound serves unless it is `_LOOSE` times
#: that, so that a start at its centre would be useless.
_ROOM, _LOOSE = 4.0, 400.0
#: A given start raises the likely trace by at most this factor: it may be from other data.
_TRUST = 1e3


def first_bound(model: Model, start: Array | None) -> float:
    """For a model whose trace has the weight I."""
    likely, stated = likely_trace(model), model.trace.bound
    if start is not None and likely > 0:
        likely = max(likely, min(norm(start) ** 2 / 2, _TRUST * likely))
    if model.trace.is_stated and not 0 < _LOOSE * likely < stated:
        return stated
    return _ROOM * likely or 1.0


def likely_trace(model: Model) -> float:
    """Zero means that nothing is known."""
    objective = model.objective
    found = best_multiple(objective, objective.center)
    if found == 0 and objective.terms:
        origin = Point(objective, 0 * objective.center, True)
        if origin.is_finite:
            vertex = rough_lowest(origin, 1, private_rng())[1]
            found = best_multiple(objective, objective.operator.of_factor(vertex))
    forced = [norm(quotient(part.violation(part.offset), part.lengths)) for part in model.dualized]
    return max([found, *forced])


def best_multiple(objective: Objective, z: Array) -> float:
    """A power of two near the t that minimises g(t z), or zero if that lies at either end."""

    def rate(exponent: int) -> float:
        value, slope = objective.evaluate(2.0**exponent * z)
        return float(slope @ z) if value < np.inf else np.nan

    outward = sorted(range(-_MOST_DOUBLINGS, _MOST_DOUBLINGS, 2), key=abs)
    inside = next((k for k in outward if not np.isnan(rate(k))), None)
    if inside is None:
        return 0.0
    # Far from the problem's scale the value is flat to rounding; only the rate shows the way.
    way = 1 if rate(inside) < 0 else -1
    beyond = way * _MOST_DOUBLINGS
    if way * rate(beyond) <= 0:
        return 0.0
    while abs(beyond - inside) > 1:
        middle = (inside + beyond) // 2
        inside, beyond = (middle, beyond) if way * rate(middle) < 0 else (inside, middle)
    return 2.0**inside
