"""The decorators of the compiled CPU kernels."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending, types
from numba.core import caching

from .resources import cache_folder
from .source_digest import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Indexing with an unsigned number drops the test for negative indices, which would stop vectorisation.
unsigned: Any = np.uint64
# Widens a bool or a constant, so that a kernel is compiled for one type of argument and not for each.
signed: Any = np.int64
# Makes a function of kernels from one that takes their types, and gives a signature and a generator of LLVM IR.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def _cache_folder(function: Callable[..., Any]) -> str:
    """A folder named after the kernel's sources, since numba misses changes to a callee or constant in another file."""
    return str(cache_folder() / f"kernels-{source_digest(function.__code__.co_filename)}")


_WRITABLE: set[str] = set()


class SharedLocator(getattr(caching, "UserProvidedCacheLocator", object)):  # type: ignore[misc]
    """Lets copies with the same kernels share them, such as the plugin and the command. Older numba ignores it."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        """The name of the module's folder alone, without numba's hash of its whole path."""
        return Path(py_file).parent.name

    def ensure_cache_path(self) -> None:
        """Numba would write a trial file for every kernel. One for each folder will do."""
        if (path := self.get_cache_path()) not in _WRITABLE or not os.path.isdir(path):
            super().ensure_cache_path()
            _WRITABLE.add(path)


def _load_lightly(cache: Any) -> None:
    """To load a kernel, numba would import and set up its whole compiler, and SciPy: a third of a second.

    Only its runtime is needed. Where this numba works otherwise, or the kernel is not there, it goes its usual way.
    """
    usual_load = cache.load_overload
    usual_reduce = cache._impl.reduce

    def load_overload(signature: Any, context: Any) -> Any:
        with suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            if (loaded := cache._load_overload(signature, context)) is not None:
                return loaded
        return usual_load(signature, context)

    def reduce(result: Any) -> Any:
        """Leaves out the empty environments of numba's own functions, each of which would import its module."""
        stored = usual_reduce(result)
        with suppress(Exception):
            if list(stored[-1]) == list(result._find_referenced_environments()):
                needed = (own for own in stored[-1] if own.consts or not own.globals["__name__"].startswith("numba."))
                return (*stored[:-1], tuple(needed))
        return stored

    cache.load_overload, cache._impl.reduce = load_overload, reduce


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    config: Any = numba.config
    previous = config.CACHE_DIR, getattr(config, "CACHE_LOCATOR_CLASSES", "")
    config.CACHE_DIR = _cache_folder(function)
    config.CACHE_LOCATOR_CLASSES = f"{__name__}.SharedLocator"
    try:
        compiled: Any = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # no folder is writable: compile in every process
        return cast(Function, numba.njit(function, nogil=True, error_model="numpy"))
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = previous
    with suppress(AttributeError):
        _load_lightly(compiled._cache)
    return cast(Function, compiled)


def plain(array: np.ndarray) -> np.ndarray:
    """Contiguous, writable and in the machine's byte order, so that a kernel is compiled once for each type."""
    kind = np.float32 if array.dtype == np.float16 else array.dtype.newbyteorder("=")
    return np.require(array, kind, ["C", "W", "E", "A"])


def inline(function: Function) -> Function:
    """A helper that is pasted into the kernels that call it."""
    return cast(Function, numba.njit(function, inline="always", error_model="numpy"))


@intrinsic
def borrowed(typing: Any, value: Any) -> Any:
    """An array or a tuple of them without reference counts, which cost two atomic operations for each view or call.

    It keeps nothing alive. So it is only for a kernel's own arguments, and the kernel must not return it.
    """

    def disowned(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        members: Any = kind if isinstance(kind, types.BaseTuple) else ()
        for index, member in enumerate(members):
            own = disowned(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, own, index)
        return value

    return value(value), lambda context, builder, _, arguments: disowned(context, builder, value, arguments[0])
