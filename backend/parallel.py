"""Runs tiles on threads. The kernels release the GIL, so threads use every core."""

from __future__ import annotations

import os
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
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > threads + (threads > 1):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
