"""Calls the backend. Each call has a process to itself, so one can be killed without harm to the others."""

from __future__ import annotations

import atexit
import base64
import itertools
import json
import queue
import socket
import subprocess  # the backend is a child process by design  # nosec B404
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ..installation.processes import NO_WINDOW, backend_command, clean_environment

CANCEL_GRACE = 1.0  # seconds that a job gets to stop by itself
KEPT_WARM = 2
Progress = Callable[[float, str], None]


class BackendError(Exception):
    """`kind` is the name of the backend's exception, or "Crash", or "NoBackend"."""

    def __init__(self, message: str, kind: str) -> None:
        super().__init__(message)
        self.kind = kind


class Launch(NamedTuple):
    """How a backend process is started. A warm one is used again only for an equal `Launch`."""

    interpreter: str
    variables: tuple[tuple[str, str], ...] = ()  # besides those of QGIS's own environment


class Process:
    """A worker that answers one call at a time, in JSON lines. It starts at once, or raises BackendError."""

    def __init__(self, launch: Launch) -> None:
        self.launch = launch
        self._ids = itertools.count()
        interpreter = launch.interpreter
        self.is_retired = False
        self.ended = threading.Event()
        self.on_log: Callable[[str], None] = lambda line: None
        self._channel: Any = None  # for `share`
        theirs = None
        if sys.platform != "win32":
            self._channel, theirs = socket.socketpair()
        self._their_channel = theirs.fileno() if theirs else -1
        try:
            self.child: Any = subprocess.Popen(  # no shell, and the user chose the interpreter  # nosec B603
                backend_command(interpreter, "worker"),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env={**clean_environment(), **dict(launch.variables)},
                pass_fds=[self._their_channel] if theirs else [],
                encoding="utf-8",
                errors="replace",
                creationflags=NO_WINDOW,
            )
        except OSError as error:
            raise BackendError(
                f"Cannot start the backend's Python, {interpreter}: {error.strerror}.", "NoBackend"
            ) from error
        finally:
            if theirs:
                theirs.close()
        self._replies: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._log: deque[str] = deque(maxlen=20)
        self._readers = [threading.Thread(target=read, daemon=True) for read in (self._read_replies, self._read_log)]
        for reader in self._readers:
            reader.start()

    def _read_replies(self) -> None:
        with self.child.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # a start-up script may print before the worker runs
                    self._replies.put(dict(json.loads(line)) if line.startswith("{") else {})
        self._replies.put(None)
        self.ended.set()

    def _read_log(self) -> None:
        with self.child.stderr as lines:
            for line in lines:
                self._log.append(line.strip())
                self.on_log(line.strip())

    def is_alive(self) -> bool:
        """Whether it runs, and has not closed its output."""
        return self.child.poll() is None and not self.ended.is_set()

    def share(self, shared: Any, process_id: int) -> int | str:
        """Gives it a socket, which it takes with the result. On Windows `child` is a launcher, with another id."""
        if self._channel is None:
            return base64.b64encode(shared.share(process_id)).decode()
        try:
            socket.send_fds(self._channel, [b"\0"], [shared.fileno()])
        except OSError:
            raise self._crash() from None
        return self._their_channel

    def _send(self, **message: Any) -> None:
        with suppress(OSError, ValueError):  # if it has died, the reader finds out
            print(json.dumps(message), file=self.child.stdin, flush=True)

    def call(
        self, method: str, arguments: dict[str, Any], progress: Progress, cancelled: Callable[[], bool]
    ) -> dict[str, Any]:
        """The reply, with its "result" and "summary". Raises BackendError."""
        number = next(self._ids)
        deadline = None
        if number:
            self._log.clear()
        self._send(id=number, method=method, arguments=arguments)
        while True:
            if deadline is None and cancelled():
                self._send(cancel=number)
                deadline = time.monotonic() + CANCEL_GRACE
            if deadline is not None and time.monotonic() > deadline:
                self.stop()
                raise BackendError("Cancelled. Nothing was written.", "Cancelled")
            try:
                reply = self._replies.get(timeout=0.05)
            except queue.Empty:
                continue
            if reply is None:
                raise self._crash()
            if "progress" in reply:
                progress(reply["progress"], reply["stage"])
            elif reply.get("id") == number and "error" in reply:
                raise BackendError(reply["error"], "NoBackend" if reply["kind"] == "ImportError" else reply["kind"])
            elif reply.get("id") == number:
                return reply

    def _crash(self) -> BackendError:
        self.stop()
        self._readers[1].join(1)
        last = next((line for line in reversed(self._log) if line), "")
        if last.startswith(("ModuleNotFoundError", "ImportError", "SyntaxError", "TypeError", "No Python at")):
            return BackendError(f"{self.launch.interpreter} cannot run the backend: {last}.", "NoBackend")
        detail = f", {last}" if last else ""
        return BackendError(
            f"The backend stopped unexpectedly (status {self.child.returncode}{detail}). "
            "Nothing was written. Run it again; if memory ran out, use fewer threads.",
            "Crash",
        )

    def stop(self) -> None:
        """Kills it and waits for its end. Safe to repeat."""
        with suppress(OSError):
            self.child.stdin.close()
        self.child.kill()
        self.child.wait()
        if self._channel:
            self._channel.close()


class Backend:
    """A pool of warm processes. Safe to call from any thread; calls block."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._idle: list[Process] = []
        self._busy: set[Process] = set()

    def hand_out(self, launch: Launch) -> Process:
        """A warm process if there is one. It leaves the pool, and the caller stops it."""
        with self._lock:
            while self._idle:
                process = self._idle.pop()
                if process.launch == launch and process.is_alive():
                    return process
                process.stop()
            return Process(launch)

    def call(
        self,
        launch: Launch,
        method: str,
        arguments: dict[str, Any],
        progress: Progress = lambda share, stage: None,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> dict[str, Any]:
        """See `Process.call`."""
        with self._lock:
            process = self.hand_out(launch)
            self._busy.add(process)
        has_answered = False
        try:
            reply = process.call(method, arguments, progress, cancelled)
            has_answered = True
            return reply
        except BackendError:
            has_answered = process.is_alive()
            raise
        finally:
            with self._lock:
                is_reusable = has_answered and process in self._busy and not process.is_retired
                if is_reusable and len(self._idle) < KEPT_WARM:
                    self._idle.append(process)
                else:
                    process.stop()
                self._busy.discard(process)

    def process_ids(self) -> list[int]:
        """Of the pool's processes, idle and busy."""
        with self._lock:
            return [process.child.pid for process in (*self._idle, *self._busy)]

    def retire(self) -> None:
        """Later calls get new processes. Those at work may finish."""
        with self._lock:
            for process in self._idle:
                process.stop()
            for process in self._busy:
                process.is_retired = True
            self._idle = []

    def stop(self) -> None:
        """Kills the pool's processes, also those at work. A later call starts a new one."""
        with self._lock:
            for process in (*self._idle, *self._busy):
                process.stop()
            self._idle = []
            self._busy = set()


BACKEND = Backend()
atexit.register(BACKEND.stop)
