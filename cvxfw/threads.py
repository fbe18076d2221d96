"""Who uses the cores during a solve: BLAS, our own row blocks, or neither."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from cvxfw.arrays import Array

T = TypeVar("T")
#: Waking a thread can take a third as long as this many multiply-adds.
_LEAST_SHARE = 2**24

_team: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("team", default=None)


class _SerialBlas:
    """Holds BLAS at one thread. Counted, since solves in several threads end in any order."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._saved: list[int] = []

    def acquire(self) -> int:
        """Returns the number of threads that the user had allowed."""
        with self._lock:
            if self._holders == 0:
                self._saved = [library.num_threads for library in _blas_libraries()]
                _set_blas_threads([1] * len(self._saved))
            self._holders += 1
            # The largest, since SCS brings a BLAS that is built without threads.
            return max(self._saved, default=os.cpu_count() or 1)

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                _set_blas_threads(self._saved)


_serial_blas = _SerialBlas()


@cache
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_blas_threads(counts: list[int]) -> None:
    for library, count in zip(_blas_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # From version 3.8 on, threadpoolctl ignores all other threads until this one lets go.
        if let_go := getattr(library, "clear_controlling_thread", None):
            let_go()


@contextmanager
def own_threads() -> Iterator[None]:
    """Run BLAS on one thread, and give the user's thread allowance to `over_ranges`.

    NumPy and SciPy each bring a pool that spins while idle, so alternating between them on small
    matrices is slower on two threads than on one. Thin products scale better by row blocks.
    """
    if _team.get() is not None:
        yield
        return
    workers = _serial_blas.acquire()
    pool = ThreadPoolExecutor(workers - 1) if workers > 1 else None
    token = _team.set((pool, workers) if pool else None)
    try:
        yield
    finally:
        _team.reset(token)
        if pool:
            pool.shutdown()
        _serial_blas.release()


@contextmanager
def blas_threads(wanted: bool) -> Iterator[None]:
    """Hand the cores back to BLAS for one large dense operation."""
    if not wanted or _team.get() is None:
        yield
        return
    _serial_blas.release()
    try:
        yield
    finally:
        _serial_blas.acquire()


def over_ranges(work: Callable[[int, int], T], total: int, grain: int) -> list[T]:
    """Split `range(total)` among the threads, giving each at least `grain` items."""
    team = _team.get()
    shares = min(team[1], total // max(grain, 1)) if team else 1
    if team is None or shares < 2:
        return [work(0, total)]
    edges = [total * share // shares for share in range(shares + 1)]
    # The context carries NumPy's error state into the workers.
    others = [
        team[0].submit(copy_context().run, work, start, stop) for start, stop in pairwise(edges[1:])
    ]
    return [work(0, edges[1]), *(future.result() for future in others)]


def shared_product(left: Array, right: Array) -> Array:
    """`left @ right`, with the rows of a large one shared among the threads."""
    cost_by_row = right.size * (4 if left.dtype.kind == "c" else 1)
    if len(left) * cost_by_row < 2 * _LEAST_SHARE:
        return left @ right
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    grain = _LEAST_SHARE // cost_by_row
    over_ranges(lambda a, b: np.matmul(left[a:b], right, out=out[a:b]), len(left), grain)
    return out


def blocks(start: int, stop: int, length: int) -> Iterator[slice]:
    for begin in range(start, stop, length):
        yield slice(begin, min(begin + length, stop))
