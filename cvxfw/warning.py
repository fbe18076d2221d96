"""Warnings that point at the user's line."""

import sys
import warnings
from types import FrameType

#: The packages whose frames lie between the user's call and a warning.
_BETWEEN = ("cvxfw", "cvxpy", "contextlib")


def warn(message: str) -> None:
    """Warn at the first line outside cvxfw and CVXPY."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, UserWarning, stacklevel=depth)
