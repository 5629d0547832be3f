"""Keeps a backend process that serves archives as GeoTIFFs, and gives each view a VRT for layers and tools to open.

QGIS owns the listening socket. If the process dies, readers wait in that socket's queue until another has taken over.
"""

from __future__ import annotations

import atexit
import os
import re
import secrets
import select
import shutil
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from qgis.core import Qgis, QgsMessageLog
from qgis.PyQt.QtCore import QObject, QStandardPaths, pyqtSignal

from ..definitions.location import Location
from . import settings, view_vrt
from .archive_names import for_backend, style_file, title, viewed
from .client import BACKEND, BackendError, Launch, Process
from .settings import tr

PATIENCE = 60.0  # seconds for an answer; a cold start on a slow disk takes much of that
WATCH_INTERVAL = 0.5  # seconds between looks at the archives and the process
QUIET = 3.0  # seconds in which a failure is not reported again, and a failed start is not tried again
KEPT_SECONDS = 30 * 86400
ERROR_PREFIX = "terrafold: "  # of the lines in which the server reports a read that failed


@dataclass
class _View:
    name: str  # of its archive
    has_overviews: bool
    path: str  # of its VRT
    text: str  # of its VRT


def _file_state(name: str) -> tuple[int, int] | None:
    try:
        stat = os.stat(Location(name).whole)
    except (OSError, ValueError):
        return None
    return stat.st_size, stat.st_mtime_ns


def _new_folder() -> Path:
    """In the cache, since QGIS calls a layer in the temporary folder one that will be lost."""
    cache = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericCacheLocation)
    with suppress(OSError):
        parent = Path(cache or tempfile.gettempdir(), "terrafold", "views")
        parent.mkdir(parents=True, exist_ok=True)
        for left in parent.iterdir():  # by a crash; a QGIS that still runs writes its files again
            if left.stat().st_mtime < time.time() - KEPT_SECONDS:
                shutil.rmtree(left, ignore_errors=True)
        return Path(tempfile.mkdtemp(dir=parent))
    return Path(tempfile.mkdtemp(prefix="terrafold-"))


class Views(QObject):
    """Safe to call from any thread. Signals come from threads of its own."""

    failed = pyqtSignal(str)  # a message
    changed = pyqtSignal(str)  # an archive on disk that was replaced, or is gone
    doubted = pyqtSignal(str)  # a remote archive that could not be read, perhaps because it has changed
    died = pyqtSignal(str)  # a message
    restarted = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.RLock()  # the process answers one call at a time
        self._process: Process | None = None
        self._listener: socket.socket | None = None
        self._views: dict[str, _View] = {}  # by URL
        self._states: dict[str, tuple[int, int] | None] = {}
        self._reported: dict[str, float] = {}
        self._failures: list[str] = []
        self._is_paused = False

    def _begin(self) -> None:
        self._folder = _new_folder()
        self._secret = secrets.token_hex(32)
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        for watch in (self._watch_process, self._watch_files):
            threading.Thread(target=watch, args=(self._listener,), daemon=True).start()

    def _call(self, process: Process, method: str, **arguments: Any) -> Any:
        deadline = time.monotonic() + PATIENCE
        try:
            reply = process.call(method, arguments, lambda share, stage: None, lambda: time.monotonic() > deadline)
        except BackendError as error:
            if error.kind == "Cancelled":
                raise BackendError(tr("The backend gave no answer within a minute."), "Timeout") from None
            raise
        return reply["result"]

    def _running(self, launch: Launch) -> Process:
        """A new process serves the views of the last one, at the same URLs."""
        if self._process and self._process.is_alive() and self._process.launch == launch:
            return self._process
        self._stop_process()
        self._launch = launch
        process = BACKEND.hand_out(launch)
        process.on_log = self._heard
        earlier = [(url, for_backend(view.name), view.has_overviews) for url, view in self._views.items()]
        try:
            handle = process.share(self._listener, self._call(process, "process_id"))
            self._call(process, "serve_views", handle=handle, secret=self._secret, earlier=earlier, **self._options)
        except BaseException:
            process.stop()
            raise
        self._process = process
        if earlier:
            self._forget_failures()
            self.restarted.emit()
        return process

    def _add(self, launch: Launch, **arguments: Any) -> Any:
        """A process that dies over this is given one successor."""
        try:
            return self._call(self._running(launch), "add_view", **arguments, **self._options)
        except BackendError as error:
            if error.kind != "Crash":
                raise
        return self._call(self._running(launch), "add_view", **arguments, **self._options)

    def _stop_process(self) -> None:
        process = self._process
        self._process = None
        if process:
            process.is_retired = process.is_alive()
            process.stop()

    def open(self, name: str, overviews: bool = True, ahead: bool = False) -> str:
        """The path of a VRT of the archive as it is now. Raises BackendError.

        With `ahead`, the backend starts to decode what a first look at the whole raster needs.
        """
        location = Location(name)
        if not location.url:
            path = Path(os.path.abspath(location.whole)).as_posix()
            name = Location(path).with_dataset(location.dataset).text
        if self._is_paused:
            raise BackendError(tr("Set-up is changing the backend. Try again when it has ended."), "Paused")
        try:
            with settings.explained(), self._lock:
                launch = settings.launch()
                self._options = settings.run_options()
                state = _file_state(name)
                if self._listener is None:
                    self._begin()
                added = self._add(launch, source=for_backend(name), overviews=overviews, ahead=ahead)
                url = added["url"]
                known = self._views.get(url)
            # Without the lock, which a restart needs if the process dies while GDAL waits for it.
            text = known.text if known else view_vrt.describe(url, added["sidecars"], name)
            with self._lock:
                view = self._views.setdefault(url, _View(name, overviews, self._new_path(name), text))
                viewed[view.path] = name
                self._write(view)
                if not location.url:
                    self._states.setdefault(name, state)
        except OSError as error:
            raise BackendError(tr("Cannot show {0}: {1}.").format(name, error.strerror), "OutputError") from error
        return view.path

    def _new_path(self, name: str) -> str:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", title(name))[-80:]
        return (self._folder / str(len(viewed)) / f"{stem}.tfold.vrt").as_posix()

    def _write(self, view: _View) -> None:
        """Also again, since caches get cleared."""
        path = Path(view.path)
        if not path.exists():
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            path.parent.mkdir(exist_ok=True)
            path.write_text(view.text, "utf-8", "surrogateescape")
            if style := style_file(view.name):  # where QGIS's "Save as Default" is to write
                with suppress(OSError):  # few users of Windows may make links
                    path.with_suffix(".qml").symlink_to(style)

    def _forget_failures(self) -> None:
        for url in list(self._views):
            view_vrt.forget(url)

    def report(self, message: str) -> None:
        """QGIS's own tools take pixels that cannot be read for nodata, and say nothing. So this must."""
        self._failures.append(sys.intern(message))
        if time.monotonic() > self._reported.get(message, -QUIET) + QUIET:
            self._reported[message] = time.monotonic()
            message += " " + tr("A map or a result that was made from it just now may have gaps.")
            QgsMessageLog.logMessage(escape(message, quote=False), "Terrafold", Qgis.MessageLevel.Critical, False)
            self.failed.emit(message)

    def failures(self) -> int:
        """How many reads have failed so far: a mark to give `failure_since`."""
        return len(self._failures)

    def failure_since(self, count: int, names: Iterable[str]) -> str:
        """Of one of these archives, after the first `count` of `failures`. Empty if there is none."""
        paths = [Location(name).whole.text for name in names]
        return next((text for text in self._failures[count:] if any(path in text for path in paths)), "")

    def _heard(self, line: str) -> None:
        if line.startswith(ERROR_PREFIX):
            self.report(line.removeprefix(ERROR_PREFIX))
            self._forget_failures()
            for name in {view.name for view in list(self._views.values())}:
                if (url := Location(name).url) and url in line:
                    self.doubted.emit(name)

    def _ended(self, process: Process) -> None:
        with self._lock:
            if self._process is process:
                self._stop_process()
        if not process.is_retired:
            self._forget_failures()
            self.died.emit(tr("The backend stopped, and restarts. Repeat any tool that was reading an archive."))

    def _watch_process(self, listener: socket.socket) -> None:
        """Starts another when a reader knocks. While none starts, readers are turned away."""
        next_try = 0.0
        with suppress(OSError, ValueError):  # from the socket, once it is closed
            while self._listener is listener:
                if process := self._process:
                    process.ended.wait()
                    self._ended(process)
                elif select.select([listener], [], [], WATCH_INTERVAL)[0]:
                    with self._lock:
                        if self._process or self._listener is not listener:
                            continue
                        if time.monotonic() > next_try and not self._is_paused:
                            try:
                                self._running(self._launch)
                                continue
                            except BackendError as error:
                                next_try = time.monotonic() + QUIET
                                self.report(tr("An archive cannot be read. {0}").format(error))
                        elif self._is_paused:
                            self.report(tr("An archive cannot be read while set-up changes the backend."))
                        if select.select([listener], [], [], 0)[0]:
                            listener.accept()[0].close()

    def _watch_files(self, listener: socket.socket) -> None:
        """On a thread of its own, since a network drive may take long to answer."""
        while self._listener is listener:
            time.sleep(WATCH_INTERVAL)
            for name, state in list(self._states.items()):
                if (now := _file_state(name)) != state and name in self._states:
                    self._states[name] = now
                    self.changed.emit(name)
            with suppress(OSError), self._lock:
                for view in self._views.values():
                    self._write(view)

    def pause(self) -> None:
        """No process runs until the end of `pausable`, so that set-up can replace its files."""
        with self._lock:
            self._is_paused = True
            self._stop_process()

    @contextmanager
    def pausable(self) -> Iterator[None]:
        """Afterwards a new process serves, since one only sees the packages that were there when it started."""
        try:
            yield
        finally:
            with self._lock:
                self._stop_process()
                self._is_paused = False
                with suppress(BackendError):
                    self._launch = settings.launch()

    def process_id(self) -> int | None:
        """Of the process that serves the views, or None while there is none."""
        return self._process.child.pid if self._process else None

    def stop(self) -> None:
        """Ends the process, closes the socket and deletes the VRTs. A later `open` begins anew."""
        self._stop_process()  # ends a call that holds the lock
        with self._lock:
            self._stop_process()
            listener = self._listener
            self._listener = None
            self._views = {}
            self._states = {}
            if listener:
                listener.close()
                shutil.rmtree(self._folder, ignore_errors=True)


VIEWS = Views()
atexit.register(VIEWS.stop)
