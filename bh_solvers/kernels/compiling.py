"""Numba's compiler, with a disk cache that a run can do without.

With `njit(cache=True)` a folder that is read-only or full, or a damaged file in it, ends the run. Here each
costs only the time to compile.
"""

import logging
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, serialize

_log = logging.getLogger(__name__)
_warned = False


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options, for a kernel that releases the interpreter's lock and is cached."""

    def compiled(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
        try:
            kernel._cache = _OptionalCache(function)  # where cache=True puts Numba's own
        except (RuntimeError, OSError):
            _warn_once("no folder for them can be written")
        return kernel

    return compiled


class _CheckedCode(caching.CompileResultCacheImpl):
    """Machine code with a checksum of itself and of its source.

    Damaged code would crash the process. Stale code would run: Numba writes its index first, so a disk that
    fills leaves the new index pointing at the code of the previous version.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._source = zlib.crc32(repr((self.locator.get_source_stamp(), numba.__version__)).encode())

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return super().get_filename_base(f"{fullname}.checked", abiflags)

    def reduce(self, result: Any) -> tuple[int, bytes]:
        code = serialize.dumps(super().reduce(result))
        return self._checksum(code), code

    def rebuild(self, context: Any, saved: tuple[int, bytes]) -> Any:
        checksum, code = saved
        return super().rebuild(context, pickle.loads(code)) if checksum == self._checksum(code) else None

    def _checksum(self, code: bytes) -> int:
        return zlib.crc32(code, self._source)


class _OptionalCache(caching.FunctionCache):
    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()  # Saving reads the index, so it must be sound.
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:
            _warn_once(f"{self.cache_path}: {getattr(error, 'strerror', None) or error}")


def _warn_once(reason: str) -> None:
    global _warned
    if not _warned:
        _warned = True
        _log.warning(
            "Note: the compiled kernels cannot be kept (%s), so every run compiles them again. "
            "Set NUMBA_CACHE_DIR to a folder that you can write to.",
            reason,
        )
