"""Where pickles of release 0.1.0 look for `Result`."""

from cvxfw.api.result import Result

__all__ = ["Result"]
