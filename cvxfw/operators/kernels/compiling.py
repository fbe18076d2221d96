"""How the kernels are compiled."""

import glob
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba

from cvxfw.operators import fusion
from cvxfw.operators.fallback import CACHE_FILES

F = TypeVar("F", bound=Callable[..., object])

#: Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
#: Kernels allocate nothing, and so need no reference counts, which cost more than a sampled entry.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
}


def _checksum() -> str:
    """Of all source that goes into the kernels."""
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(fusion.__file__)]
    return f"{zlib.crc32(b''.join(file.read_bytes() for file in files if file.is_file())):08x}"


#: Numba renews a cached kernel only when the kernel's own file changes, and not the files that it
#: calls into. It names the cache after the function, so this goes into that name.
_VERSION = _checksum()


def kernel(function: F) -> F:
    """Cached on disk, unless neither the installation nor the user's home can be written to."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    function.__qualname__ += f"_{_VERSION}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))
    CACHE_FILES.add(str(Path(glob.escape(compiled.stats.cache_path), f"*_{_VERSION}-*.nb[ic]")))
    return cast(F, compiled)


def inlined(function: F) -> F:
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))
