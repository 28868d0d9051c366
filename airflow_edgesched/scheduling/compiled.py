"""How kernels are compiled, and the array types they exchange."""

import hashlib
import os
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import intrinsic
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Small = NDArray[np.int32]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_KERNEL = re.compile(rb"@(kernel|inlined|step|intrinsic)\b|class (DayArrays|Lanes)\b")
"""It finds the files whose code, or whose layout of arrays, is compiled into a kernel."""


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where any folder is writable."""
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):
        compiled._cache = _SourceKeyedCache(function)
    return compiled


def inlined(function: _Function) -> _Function:
    """A helper of a kernel's inner loop."""
    return numba.njit(inline="always", error_model="numpy")(function)


def step(function: _Function) -> _Function:
    """A part of a kernel that makes no array, and so need not count references to those it gets.

    Counting them would make a simulation several times slower.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(_nrt=False, error_model="numpy", **options)(function)


class _SourceKeyedCache(FunctionCache):
    """Numba looks only at a kernel's own file, but compiles its callees from other files into
    it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _kernel_sources() + _digest([Path(function.__code__.co_filename)])
        # The stamp is in the file's name, because numba unpickles an index before it checks that,
        # and an old index may name classes that are gone.
        name = f"{self._impl.filename_base}.{stamp}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, stamp)


@cache
def _kernel_sources() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest(file for file in files if _KERNEL.search(file.read_bytes()))


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]


@intrinsic
def lowest_bit(_context: Any, word: Any) -> Any:
    """Index of the lowest set bit of a non-zero int64, as one machine instruction."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, True))

    return word(word), generate


class _Announcer(event.Listener):
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._began, self._said = say, time.monotonic(), False

    def on_start(self, _event: Any) -> None:
        if not self._said:
            self._say("Compiling the simulator. This happens once, and takes up to a minute.")
            self._said = True

    def on_end(self, _event: Any) -> None:
        if time.monotonic() - self._began > 10:
            self._say("Still compiling")
            self._began = time.monotonic()


def announcing_compilation(say: Callable[[str], None] | None) -> AbstractContextManager[Any]:
    """Gives signs of life if kernels have to be compiled, and is silent if they are cached."""
    return event.install_listener("numba:compile", _Announcer(say)) if say else nullcontext()


def in_threads(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Map over the cores. Plain threads, because numba's own pool does not survive a fork."""
    return list(_threads(os.getpid()).map(function, items))


@cache
def _threads(_process: int) -> ThreadPoolExecutor:
    """Kept, since a descent calls thousands of times. A forked child needs threads of its own."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
