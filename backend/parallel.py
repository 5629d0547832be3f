"""Runs tiles on threads. The kernels release the GIL, so threads use every core."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain, islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[float, str], None]  # the share done and the stage; may raise Cancelled

SAMPLES_IN_FLIGHT = 1 << 25  # by default, threads are limited so that memory stays near 2 GB


def no_progress(share: float, stage: str) -> None:
    """The default progress callback."""


def thread_count(requested: int | None, tile_samples: int) -> int:
    """`requested`, or else one for each usable core, as far as tiles of `tile_samples` fit into memory."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return requested or max(min(cores, SAMPLES_IN_FLIGHT // tile_samples), 1)


class _OneBlasThread:
    """Tiles already fill the cores, and sums then add up in the same order on every run.

    The limit is the whole process's, so the first thread to enter sets it, and the last to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._users = 0
        self._modules = 0

    def __enter__(self) -> None:
        from threadpoolctl import ThreadpoolController  # here, so that `doctor` starts without any package

        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limits = ExitStack()
            if is_stale := self._modules != len(sys.modules):  # finding the libraries takes as long as a small tile
                self._controller = ThreadpoolController()
                self._modules = len(sys.modules)
            if self._users == 1 or is_stale:
                self._limits.enter_context(self._controller.limit(limits=1, user_api="blas"))

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def ordered_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Like `map`. Items are drawn in the caller's thread, only just ahead of need, so reading overlaps the work."""
    pending: deque[Future[Result]] = deque()
    ahead = 2 * threads if threads > 1 else 1  # tiles differ, and a slow one should not stall the rest
    rest = iter(items)
    with _ONE_BLAS_THREAD:
        first = list(islice(rest, 2))
        if len(first) < 2:  # nothing to overlap, and a thread costs a small array a tenth of its time
            yield from map(function, first)
            return
        pool = ThreadPoolExecutor(threads)
        try:
            for item in chain((first.pop(0) for _ in range(2)), rest):  # popped, so that they can be freed
                pending.append(pool.submit(function, item))
                if len(pending) > ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            # An abandoned iterator is closed by the garbage collector, on any thread: joining there can deadlock.
            pool.shutdown(wait=sys.exc_info()[0] is not GeneratorExit, cancel_futures=True)


class SteadyProgress:
    """Passes progress on, and lets work whose share of the whole is not known report without moving it."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._share = 0.0

    def __call__(self, share: float, stage: str) -> None:
        """Report `share`, and remember it for `aside`."""
        self._share = share
        self._progress(share, stage)

    def aside(self, share: float, stage: str) -> None:
        """Names the stage, and lets the job be cancelled."""
        self._progress(self._share, stage)


class ProgressTracker:
    """Progress over a number of passes that is not known in advance: each takes a share of what is left."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._start = 0.0
        self._span = 0.0

    def begin(self, share: float) -> None:
        """End the current pass, and start one that takes `share` of what is left."""
        self._start += self._span
        self._span = (1 - self._start) * share

    def __call__(self, done: float, stage: str) -> None:
        """Report that the share `done` of the current pass is finished."""
        self._progress(self._start + self._span * done, stage)
