"""Inner loops compiled by numba, for what numpy cannot do without large temporary arrays.

numba takes half a second to load, so it is imported when the first kernel is called. A kernel is
compiled once for each combination of argument types, so pass C-contiguous arrays of one dtype and
write plain loops: array expressions and slice assignments take seconds to compile.
"""

from __future__ import annotations

import pickle
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector instructions; NaN keeps its meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def compiled(function: Kernel) -> Kernel:
    """`function` as machine code that releases the GIL, so `thread_map` gains from it.

    The code is kept beside the source, else in the user's cache folder or in `NUMBA_CACHE_DIR`.
    Where that fails, as on a read-only install without a home or on a full disk, each process
    compiles it, and a damaged entry is compiled again.
    The cache notices changes to a kernel's own file only, so kernels call none from other files.
    """
    return cast(Kernel, _LazyKernel(function))


class _LazyKernel:
    """Stands for numba's kernel, also in other kernels, and makes it when it is first used."""

    _making = threading.Lock()

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._made = function, None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._kernel()(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._kernel(), name)

    def _kernel(self) -> Any:
        if self._made is None:
            with self._making:
                self._made = self._made or _cached_kernel(self._function)
        return self._made


def _cached_kernel(function: Callable[..., Any]) -> Any:
    import numba

    kernel: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError, AttributeError):
        kernel.enable_caching()
        try:
            kernel._cache._cache_file = _CheckedFiles(kernel._cache._cache_file)
            kernel._cache = _OptionalCache(kernel._cache)
        except AttributeError:  # a numba with other internals, whose cache cannot be guarded
            kernel = numba.njit(**_OPTIONS)(function)
    return kernel


class _OptionalCache:
    """numba's cache of one kernel, in which any failure only costs a compilation."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._cache.load_overload(signature, context)
        except Exception:  # damaged bytes can raise anything
            with suppress(OSError):
                self._cache.flush()  # numba could not add to a damaged index
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            self._cache.save_overload(signature, result)


class _CheckedFiles:
    """numba's cache files, with a checksum on each entry and a record of what it was made from.

    numba would run damaged machine code. It also writes its index before the code, so after a
    disk has filled up the index can point to the code of other types, or of an older source.
    """

    def __init__(self, files: Any) -> None:
        self._files, self._source = files, files._source_stamp
        self.flush = files.flush

    def save(self, key: Any, code: Any) -> None:
        from numba.core.serialize import dumps

        content = dumps((self._source, key, code))
        self._files.save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        entry = self._files.load(key)
        if entry is None or entry[0] != zlib.crc32(entry[1]):
            return None
        source, made_for, code = pickle.loads(entry[1])
        return code if (source, made_for) == (self._source, key) else None
