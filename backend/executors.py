"""Spreads whole files over local processes or a Dask cluster. Tiles within a file go to threads: see `parallel`."""

from __future__ import annotations

import importlib
import importlib.util
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Protocol

from .. import __version__
from ..definitions.errors import ClusterError, TerrafoldError
from .parallel import Item, Result, thread_count
from .process import prepare_process

PROCESS_BYTES = 3 << 29  # by default, there are no more processes than get this much memory each
CONNECT_SECONDS = 10
WORKER_SECONDS = 120


class WorkerLostError(TerrafoldError):
    """Takes the place of the result of a task that brought its process down."""

    def __init__(self, message: str = "its process died. If memory ran out, use fewer threads") -> None:
        super().__init__(message)


class Executor(Protocol):
    """What `spread` needs of local processes and of a cluster alike."""

    def slots(self) -> int:
        """How many tasks can run at once just now."""

    def submit(self, function: Callable[[Any], Any], item: Any) -> Future[Any]:
        """Queue `function(item)`. Both are pickled."""

    def result(self, future: Future[Any]) -> Any:
        """That of a finished task, or a WorkerLostError as a value if its process died."""

    def close(self) -> None:
        """Drops whatever is still running."""


def process_count(threads: int | None, tasks: int) -> int:
    """`threads`, or else as many as the cores and the memory allow; at most `tasks`, and at least 1."""
    room = 1024
    with suppress(ImportError):  # an environment from release 0.1 lacks it until it is upgraded
        import psutil

        room = psutil.virtual_memory().total // PROCESS_BYTES
    return max(min(threads or min(thread_count(None, 1), room), tasks), 1)


def _serve(lifeline: Any) -> None:
    """Runs first in each child, which then ends as soon as its parent closes `lifeline` or dies."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    prepare_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Processes:
    """Each has an executor to itself, so a crash is laid at the door of the one task that caused it."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads = ThreadPoolExecutor(count)
        self._own = threading.local()
        self._executors: list[Any] = []
        self._lifeline, self._hold = multiprocessing.Pipe(duplex=False)

    def _start(self) -> Any:
        import loky  # unlike the standard pool, it does not run the user's script again in each child

        module = __name__
        folder = Path(__file__).resolve().parents[1]

        def begin(lifeline: Any) -> None:
            """Nested, so that it is sent by value: a plugin's folder may have a name that cannot be imported."""
            spec: Any = importlib.util.spec_from_file_location(module.rsplit(".", 2)[0], folder / "__init__.py")
            sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(package)
            importlib.import_module(module)._serve(lifeline)

        executor = loky.ProcessPoolExecutor(1, initializer=begin, initargs=(self._lifeline,))
        self._executors.append(executor)
        return executor

    def _run(self, function: Callable[[Any], Any], item: Any) -> Any:
        from loky import BrokenProcessPool

        self._own.executor = getattr(self._own, "executor", None) or self._start()
        try:
            return self._own.executor.submit(function, item).result()
        except BrokenProcessPool:
            self._own.executor = None
            return WorkerLostError()

    def slots(self) -> int:
        return self._count

    def submit(self, function: Callable[[Any], Any], item: Any) -> Future[Any]:
        return self._threads.submit(self._run, function, item)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._hold.close()
        self._threads.shutdown()
        for executor in self._executors:
            executor.shutdown()
        self._lifeline.close()


def _on_worker(version: str, function: Callable[[Any], Any], item: Any) -> Any:
    if version != __version__:
        raise ClusterError(f"A worker has Terrafold {__version__}, not {version}. Install one version everywhere.")
    return function(item)


class _Cluster:
    """Dask runs the tasks of a worker that is lost again on another."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise ClusterError("A scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from error
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClusterError(
                f"Cannot reach a Dask scheduler at {address}. Give the address that 'dask scheduler' prints."
            ) from error
        try:
            self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except BaseException as error:
            self.close()
            if isinstance(error, Exception) and not isinstance(error, TerrafoldError):
                raise ClusterError(f"The scheduler at {address} has no workers. Start 'dask worker'.") from error
            raise
        self._executor = self._client.get_executor(pure=False)

    def slots(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def submit(self, function: Callable[[Any], Any], item: Any) -> Future[Any]:
        return self._executor.submit(_on_worker, __version__, function, item)

    def result(self, future: Future[Any]) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            return WorkerLostError()
        except TerrafoldError:
            raise
        except Exception as error:
            raise ClusterError(
                f"The cluster failed: {error!r}. Check that the scheduler is up, and that it and every worker have "
                "Terrafold installed. The same command goes on from where this one stopped."
            ) from error

    def close(self) -> None:
        self._client.close()


def spread(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    where: str | int,
    waiting: Callable[[], None],
    ordered: bool = False,
) -> Iterator[tuple[Item, Result | WorkerLostError]]:
    """Each item with its result. `where` is a scheduler's address, or a number of local processes.

    Items are drawn only a little ahead of need. `waiting` is called several times a second, and may raise.
    """
    pool: Executor = _Cluster(where) if isinstance(where, str) else _Processes(where)
    pending: dict[Future[Any], Item] = {}
    left = iter(items)
    with closing(pool):
        while True:
            for _, item in zip(range(3 * pool.slots() - len(pending)), left):
                pending[pool.submit(function, item)] = item
            if not pending:
                return
            waiting()
            for future in wait(list(pending)[: 1 if ordered else None], 0.2, FIRST_COMPLETED).done:
                yield pending.pop(future), pool.result(future)
