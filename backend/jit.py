"""The decorators of the compiled CPU kernels."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching

from .resources import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Indexing with an unsigned number drops the test for negative indices, which would stop vectorisation.
unsigned: Any = np.uint64
# Widens a bool or a constant, so that a kernel is compiled for one type of argument and not for each.
signed: Any = np.int64


def _cache_folder() -> str:
    """A folder named after all kernel sources, since numba misses changes to a callee in another file."""
    digest = hashlib.sha256(__name__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"jit import" in source or path.name in ("jit.py", "layout.py", "simd.py"):
            digest.update(source)
    return str(cache_folder() / f"kernels-{digest.hexdigest()[:16]}")


_CACHE = _cache_folder()


class SharedLocator(getattr(caching, "UserProvidedCacheLocator", object)):  # type: ignore[misc]
    """Lets copies with the same kernels share them, such as the plugin and the command. Older numba ignores it."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return Path(py_file).parent.name


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    config: Any = numba.config
    previous = config.CACHE_DIR, getattr(config, "CACHE_LOCATOR_CLASSES", "")
    config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = _CACHE, f"{__name__}.SharedLocator"
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True, error_model="numpy"))
    except RuntimeError:  # no folder is writable: compile in every process
        return cast(Function, numba.njit(function, nogil=True, error_model="numpy"))
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = previous


def inline(function: Function) -> Function:
    """A helper that is pasted into the kernels that call it."""
    return cast(Function, numba.njit(function, inline="always", error_model="numpy"))
