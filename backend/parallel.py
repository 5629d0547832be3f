"""Runs tiles on threads. The kernels release the GIL, so threads use every core."""

from __future__ import annotations

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[float, str], None]  # the share done and the stage; may raise Cancelled

SAMPLES_IN_FLIGHT = 1 << 25  # by default, threads are limited so that memory stays near 2 GB


def no_progress(share: float, stage: str) -> None:
    """The default progress callback."""


def thread_count(requested: int | None, tile_samples: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return requested or max(min(cores, SAMPLES_IN_FLIGHT // tile_samples), 1)


def ordered_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Like `map`. Items are drawn in the caller's thread, only just ahead of need, so reading overlaps the work."""
    from threadpoolctl import threadpool_limits  # here, so that `doctor` starts without any package

    pending: deque[Future[Result]] = deque()
    # One BLAS thread: tiles already fill the cores, and sums then add up in the same order on every run.
    with threadpool_limits(1, "blas"):
        pool = ThreadPoolExecutor(threads)
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > threads + (threads > 1):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            # An abandoned iterator is closed by the garbage collector, on any thread: joining there can deadlock.
            pool.shutdown(wait=sys.exc_info()[0] is not GeneratorExit, cancel_futures=True)


class ProgressTracker:
    """Progress over a number of passes that is not known in advance: each takes a share of what is left."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._start, self._span = progress, 0.0, 0.0

    def begin(self, share: float) -> None:
        self._start += self._span
        self._span = (1 - self._start) * share

    def __call__(self, done: float, stage: str) -> None:
        self._progress(self._start + self._span * done, stage)
