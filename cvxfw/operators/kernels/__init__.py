"""Compiled loops over the data. Importing a file of this folder imports Numba, which takes time.

Each pass measures a few rows, takes the loss's slope there, and adds their part of the gradient's
product with the factor, while those rows are still in the cache.
"""

from cvxfw.stopwatch import COMPILING

COMPILING.start()
try:
    from numba.core import event
finally:
    COMPILING.stop()


class _Timing(event.Listener):
    """Numba holds its compiler's lock while it compiles a kernel, or loads one from the cache."""

    def on_start(self, event: object) -> None:
        COMPILING.start()

    def on_end(self, event: object) -> None:
        COMPILING.stop()


event.register("numba:compiler_lock", _Timing())
