"""Compilation of inner loops: on first use, without the GIL, cached on disk where that is possible."""

import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation lets sums vectorise; NaN and infinity keep their meaning. Kernels get their arrays from the
# caller and allocate none, so they go without reference counts. That option (_nrt) is private to numba, and
# has no public equal; it halves the sampler's time on small tables, and a test fails if it changes.
_OPTIONS = {
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    function.__qualname__ += f"_{_subroutine_digest(function)}"  # names the cache file
    try:
        return cast(Function, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder for the cache: a read-only install and no home
        return cast(Function, njit(**_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of them.

    Unless it is inlined, the process that compiled it calls one copy and those that load the cache call
    another, which was optimised twice and rounds differently.
    """
    return cast(Function, njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def _subroutine_digest(function: Callable[..., Any]) -> str:
    """Numba notices edits to a kernel's own file, but not to the files of the subroutines it imports."""
    homes = {inspect.getfile(value.py_func) for value in function.__globals__.values() if is_jitted(value)}
    sources = (Path(home).read_bytes() for home in sorted(homes - {inspect.getfile(function)}))
    return f"{zlib.crc32(b''.join(sources)):x}"
