"""Ends a long computation at `time_limit`, where it has no partial result to return.

Algorithm 1 can stop after any step, and so it asks the clock itself. The set-up and the steps of
the interior-point method each take seconds, and are of no use until they are complete.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_late: ContextVar[Callable[[], bool]] = ContextVar("is_late", default=lambda: False)


class OutOfTimeError(Exception):
    """It never reaches the user, whose solve ends with the best point so far."""


@contextmanager
def deadline(is_late: Callable[[], bool]) -> Iterator[None]:
    token = _is_late.set(is_late)
    try:
        yield
    finally:
        _is_late.reset(token)


def check_time() -> None:
    if _is_late.get()():
        raise OutOfTimeError
