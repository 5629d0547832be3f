"""Settings for a process that is Terrafold's own. The API leaves its caller's process alone."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from ..definitions.errors import Cancelled

_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_TOP_PAD = -2
_ARENA_MAX = -8
_SELDOM_USED = ("boto3", "yaml")  # rasterio and numba import these if they are installed, which takes 0.1 s


def defer_import(name: str) -> None:
    """Let `import name` succeed at once, and import the module only when something of it is used."""
    if name in sys.modules or (spec := find_spec(name)) is None:
        return
    stand_in = ModuleType(name)
    lock = threading.Lock()

    def attribute(wanted: str) -> Any:
        with lock:
            if sys.modules.get(name) is stand_in:
                del sys.modules[name]
        return getattr(import_module(name), wanted)

    vars(stand_in).update(__spec__=spec, __file__=spec.origin, __getattr__=attribute)
    sys.modules[name] = stand_in


@contextmanager
def starting_up() -> Iterator[Callable[[], None]]:
    """Pauses the garbage collector until the function that this yields is called.

    Imports make many objects and no garbage. Searching them again and again, and at the exit, takes 0.2 s.
    """

    def resume() -> None:
        if not gc.isenabled():
            gc.freeze()
            gc.enable()

    gc.disable()
    atexit.register(gc.freeze)
    try:
        yield resume
    finally:
        resume()


def prepare_process() -> None:
    """Defer slow imports, tame thread pools and glibc's allocator, and make SIGTERM raise Cancelled."""
    for name in _SELDOM_USED:
        defer_import(name)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tiles are the unit of parallel work
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # on a busy machine, torch's spinning threads starve each other
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            # glibc would hand each tile's arrays back to the system and fault them in again for the next.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 256 << 20)
            mallopt(_TOP_PAD, 64 << 20)
            # Each arena keeps its own peak, and threads come and go among them. Four cores seldom wait for one's lock.
            mallopt(_ARENA_MAX, -(-(os.cpu_count() or 1) // 4))

    def stop(number: int, frame: object) -> None:
        raise Cancelled

    signal.signal(signal.SIGTERM, stop)
