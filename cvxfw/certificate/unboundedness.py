"""The verdict `unbounded`: a feasible point, and a ray along which the objective falls linearly."""

import numpy as np

from cvxfw.arrays import Array, quotient
from cvxfw.certificate.optimality import judge_point
from cvxfw.certificate.sizes import row_sizes
from cvxfw.certificate.tolerance import Tolerances
from cvxfw.certificate.verdict import Verdict
from cvxfw.model.evidence import Ray
from cvxfw.model.model import Model
from cvxfw.records import Stop

#: A row does not move along the ray if it moves by this share of its terms, as by rounding.
STILL = 1e-13
#: The fall must be this share of its terms. An error of STILL in a row aᴴ X a is one of √STILL in
#: the direction, which could feign a smaller fall.
_MARGIN = 1e-5


def judge_unbounded(model: Model, ray: Ray, tolerances: Tolerances) -> Verdict:
    point = judge_point(model, ray.factor, tolerances)
    if point.objection:
        return Verdict(objection=point.objection)
    if not falls_without_end(model, point.measurements, ray.direction):
        return Verdict(objection="The objective does not fall linearly along the ray.")
    # Far along the ray, it shows which of an atom's hidden constraints would have to hold.
    far = point.measurements + ray_moves(model, ray.direction)[0] / _MARGIN
    return Verdict(
        Stop.UNBOUNDED, value=-np.inf, infeasibility=point.infeasibility, measurements=far
    )


def falls_without_end(model: Model, z: Array, direction: Array) -> bool:
    """Whether D Dᴴ keeps the constraints and lowers the objective linearly, from z on."""
    if model.trace.is_stated or not np.isfinite(direction).all():
        return False
    moves, sizes = ray_moves(model, direction)
    rates = model.recession(z, moves)
    terms = np.abs(rates) * np.maximum(quotient(sizes, np.abs(moves)), 1)
    return bool(rates.sum() < -_MARGIN * terms.sum())


def ray_moves(model: Model, direction: Array) -> tuple[Array, Array]:
    """The measurements of D Dᴴ, with rounding error set to zero, and the sizes of their terms."""
    moves, sizes = model.measure(direction), row_sizes(model.operator, direction)
    return np.where(np.abs(moves) <= STILL * sizes, 0.0, moves), sizes
