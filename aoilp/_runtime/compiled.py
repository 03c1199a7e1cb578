"""The decorator for Numba kernels, with a cache that can never fail a solve.

Numba's cache does not see a change in another file, so a kernel calls only kernels of its own
module.
"""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize

from aoilp._runtime import watch

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_HELPER = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_COMPILING = "Compiling a routine for its first use on this machine"
_NOT_KEPT = (
    "Compiling will be repeated, as its results cannot be stored; "
    "set NUMBA_CACHE_DIR to a folder that can be written."
)


def compiled(function: Kernel, allocates: bool = True) -> Kernel:
    """Compile on first use, and keep the machine code where some folder is writable."""
    kernel = numba.njit(
        function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=allocates
    )
    try:
        kernel._cache = _Cache(function)
    except (RuntimeError, OSError):
        kernel._cache = _NoCache()
    return cast(Kernel, kernel)


def in_place(function: Kernel) -> Kernel:
    """Mark a kernel that allocates nothing, which makes it quicker to compile."""
    return compiled(function, allocates=False)


def inlined(function: Kernel) -> Kernel:
    """Mark a helper of kernels that allocates nothing, and so needs no reference counts."""
    return cast(Kernel, numba.njit(function, error_model="numpy", forceinline=True, **_HELPER))


def vectorized(function: Kernel) -> Kernel:
    """Mark a helper of kernels whose sums may be taken in any order."""
    return cast(Kernel, numba.njit(function, fastmath={"reassoc"}, **_HELPER))


class _Checksummed(caching.CompileResultCacheImpl):
    """Numba would run damaged machine code, so each entry carries a checksum."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        entry = serialize.dumps(super().reduce(result))
        return zlib.crc32(entry), entry

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, entry = stored
        is_intact = zlib.crc32(entry) == checksum
        return super().rebuild(context, pickle.loads(entry)) if is_intact else None


class _Cache(caching.FunctionCache):
    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        # Two processes that compile at once can store their entries under each other's names.
        if found and tuple(found.signature.args) == tuple(getattr(signature, "args", signature)):
            return found
        watch.progress(_COMPILING)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:
            watch.notice(_NOT_KEPT)


class _NoCache(caching.NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        watch.progress(_COMPILING)
        watch.notice(_NOT_KEPT)
