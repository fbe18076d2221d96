"""Turns to the NumPy products when Numba fails. They give the same answers, more slowly.

Numba can fail when it is imported, and whenever it first compiles, loads or saves a kernel for some
types of argument. That may be in the middle of a solve, or on a Dask worker. So each function that
calls a kernel names its counterpart in NumPy.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from glob import glob
from traceback import walk_tb
from typing import Any, TypeVar, cast

from cvxfw.warning import warn

F = TypeVar("F", bound=Callable[..., Any])

#: Patterns for the files in which Numba caches our kernels.
CACHE_FILES: set[str] = set()
#: What went wrong. The thread whose entry comes first gives the warning.
_failures: list[str] = []


def kernels_work() -> bool:
    """Whether no kernel has failed in this process so far."""
    return not _failures


def falls_back_on(by_numpy: Callable[..., Any]) -> Callable[[F], F]:
    """For a function that calls kernels. `by_numpy` takes the same arguments."""

    def decorate(compiled: F) -> F:
        @wraps(compiled)
        def guarded(*arguments: Any) -> Any:
            if kernels_work():
                try:
                    return compiled(*arguments)
                except Exception as error:
                    if not _came_from_numba(error):
                        raise
                    _give_up(error)
            return by_numpy(*arguments)

        return cast(F, guarded)

    return decorate


def _came_from_numba(error: Exception) -> bool:
    """Numba's errors have many types, so the traceback decides.

    Other errors are raised as usual, such as the one from a user's signal handler for a timeout.
    """
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    return any(module.startswith(("numba", "cvxfw.operators.kernels")) for module in modules)


def _give_up(error: Exception) -> None:
    first_line = str(error).strip().partition("\n")[0]
    _failures.append(failure := f"{type(error).__name__}: {first_line}")
    if _failures[0] is not failure:
        return
    # A damaged file would otherwise fail in every later process too.
    for path in (path for pattern in list(CACHE_FILES) for path in glob(pattern)):
        with suppress(OSError):
            os.remove(path)
    warn(
        f"cvxfw cannot use its compiled kernels, because Numba failed ({failure}). This process "
        "goes on with NumPy, which gives the same answers but is slower on large data. The next "
        "process compiles the kernels afresh. If that fails too, check that `import numba` works "
        "and that NUMBA_CACHE_DIR names a folder with free space."
    )
