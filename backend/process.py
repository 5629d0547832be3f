"""Settings for a process that is Terrafold's own. The API leaves its caller's process alone."""

from __future__ import annotations

import ctypes
import os
import signal
import sys
from contextlib import suppress

from ..definitions.errors import Cancelled

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _TOP_PAD, _ARENA_MAX = -1, -3, -2, -8


def prepare_process() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tiles are the unit of parallel work
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # on a busy machine, torch's spinning threads starve each other
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            # glibc would hand each tile's arrays back to the system and fault them in again for the next.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 256 << 20)
            mallopt(_TOP_PAD, 64 << 20)
            mallopt(_ARENA_MAX, (os.cpu_count() or 1) + 1)  # or each of a server's many threads would keep that much

    def stop(number: int, frame: object) -> None:
        raise Cancelled

    signal.signal(signal.SIGTERM, stop)
