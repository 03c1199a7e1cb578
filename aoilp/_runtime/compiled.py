"""The decorator for Numba kernels.

Numba's cache does not see a change in another file, so a kernel calls only kernels of its own
module.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from aoilp._runtime import watch

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    """Compile on first use, and keep the machine code where some folder is writable."""
    try:
        kernel = numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        kernel = numba.njit(function, nogil=True, error_model="numpy")
    return cast(Kernel, kernel)


def inlined(function: Kernel) -> Kernel:
    """Mark a helper of kernels that allocates nothing, and so needs no reference counts."""
    return cast(Kernel, numba.njit(function, error_model="numpy", forceinline=True, _nrt=False))


def vectorized(function: Kernel) -> Kernel:
    """Mark a helper of kernels whose sums may be taken in any order."""
    return cast(Kernel, numba.njit(function, fastmath={"reassoc"}, _nrt=False))


class _CompileListener(event.Listener):
    def on_start(self, _: object) -> None:
        watch.compiling()

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _CompileListener())
