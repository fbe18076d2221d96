"""The limits on a model's size. `docs/accepted.md` states them."""

import cvxpy as cp

from cvxfw.compiler.naming import describe
from cvxfw.errors import UnsupportedProblemError

MOST_NUMBERS = 150_000_000
MOST_DEPTH = 200


def check_size(count: float, expression: cp.Expression) -> None:
    if count > MOST_NUMBERS:
        raise UnsupportedProblemError(
            f"{describe(expression)} is too large for memory: it needs an intermediate of "
            f"{count:,.0f} numbers, and the limit is {MOST_NUMBERS:,}. Write it with "
            "cvxfw.entries, cvxfw.quad_forms or cvxfw.product_measurement, which never build one, "
            "and declare the variable with PSD=True."
        )


def too_deep() -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"An expression is nested too deep: the limit is {MOST_DEPTH} levels. Collect the terms "
        "in a list and combine them once, with sum or cp.hstack."
    )


def check_depth(roots: list[cp.Expression]) -> None:
    """Level by level, since a recursive walk is what a deep tree would break."""
    layer = roots
    for _ in range(MOST_DEPTH):
        if any(isinstance(node, cp.Problem) for node in layer):
            raise UnsupportedProblemError(
                "spectral_afw cannot take partial_optimize: it hides a further problem. Put its "
                "objective and constraints into this problem, or call solve() without method=."
            )
        layer = list({id(arg): arg for node in layer for arg in node.args}.values())
        if not layer:
            return
    raise too_deep()
