"""Serves the views of archives over HTTP, on loopback, for GDAL's /vsicurl/."""

from __future__ import annotations

import hashlib
import hmac
import os
import re
import secrets
import socket
import socketserver
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import closing
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

from ...definitions.errors import OptionError, TerrafoldError
from ...definitions.location import Location
from ...definitions.options import RunOptions
from ..archive.reader import Archive
from ..remote.filesystems import changed
from .bigtiff import VirtualFile
from .files import view_files, view_name
from .levels import Decoders, Level

ADDRESS = "127.0.0.1"
IDLE_SECONDS = 600  # of one connection
SCREEN_SIDE = 800  # the fewest pixels across of the overview that a first look at a raster is expected to read
KEPT_BUFFERS = 4  # remote archives that keep the bytes they have fetched when another is added


def wanted_range(header: str, size: int) -> tuple[int, int] | None:
    """The start and the end; None if the header asks for none. Several ranges get the one that covers them."""
    items = [re.fullmatch(r"\s*(\d{0,20})-(\d{0,20})\s*", item) for item in header.removeprefix("bytes=").split(",")]
    if not header.startswith("bytes=") or not all(item and (item[1] or item[2]) for item in items):
        return None
    spans = [
        (int(item[1]), int(item[2] or size) + 1) if item[1] else (max(size - int(item[2]), 0), size)
        for item in items
        if item
    ]
    return min(start for start, _ in spans), min(max(end for _, end in spans), size)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server_version = "Terrafold"
    sys_version = ""
    timeout = IDLE_SECONDS
    disable_nagle_algorithm = True
    server: _Listener

    def log_message(self, format: str, *arguments: Any) -> None:
        """A log of requests would show the secret path."""

    def _begin(self, status: int, length: int, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in {"Content-Length": str(length), "X-Content-Type-Options": "nosniff", **headers}.items():
            self.send_header(name, value)
        self.end_headers()

    def _refuse(self, status: HTTPStatus, message: str = "", **headers: str) -> None:
        body = (message or status.phrase).encode(errors="replace")
        self._begin(status, len(body), {"Content-Type": "text/plain; charset=utf-8", **headers})
        if self.command != "HEAD":
            self.wfile.write(body)

    def _send(self, file: VirtualFile, span: tuple[int, int] | None) -> None:
        start, end = span or (0, file.size)
        headers = {"Accept-Ranges": "bytes"}
        headers["Content-Type"] = "image/tiff" if self.path.endswith(".tif") else "application/octet-stream"
        if span:
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{file.size}"
        has_begun = False
        try:
            for piece in file.read(start, end) if self.command == "GET" else [b""]:
                if not has_begun:  # only now, so that an error in the first tile gets a status
                    self._begin(HTTPStatus.PARTIAL_CONTENT if span else HTTPStatus.OK, end - start, headers)
                    has_begun = True
                self.wfile.write(piece)
        except (TerrafoldError, MemoryError) as error:
            self.server.on_error(str(error) or "Memory ran out while an archive was read.")
            if has_begun:  # the reader sees that bytes are missing
                self.close_connection = True
            else:
                self._refuse(HTTPStatus.CONFLICT, str(error))

    def _add_expected(self) -> str:
        """Returns what went wrong, if anything."""
        folder = _digest(self.path.rpartition("/")[0])
        try:
            if add := self.server.expected.get(folder):
                add()
                self.server.expected.pop(folder, None)
        except TerrafoldError as error:
            return str(error)
        return ""

    def do_GET(self) -> None:
        port = self.server.server_address[1]
        if self.headers.get("Host", "").lower() not in (f"{ADDRESS}:{port}", f"localhost:{port}"):
            self._refuse(HTTPStatus.FORBIDDEN)  # a web page that has had its own name pointed at this machine
        elif problem := self._add_expected():
            self.server.on_error(problem)
            self._refuse(HTTPStatus.CONFLICT, problem)
        elif (file := self.server.files.get(_digest(self.path.partition("?")[0]))) is None:
            self._refuse(HTTPStatus.NOT_FOUND)
        elif (span := wanted_range(self.headers.get("Range", ""), file.size)) and span[0] >= span[1]:
            self._refuse(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, **{"Content-Range": f"bytes */{file.size}"})
        else:
            self._send(file, span)

    do_HEAD = do_GET


def _digest(path: str) -> bytes:
    """Files are looked up by this, so that the time of a lookup says nothing of their paths."""
    return hashlib.sha256(path.encode(errors="replace")).digest()


class _Listener(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 256
    allow_reuse_address = os.name != "nt"  # there it would let another program take the port

    def __init__(self, port: int, on_error: Callable[[str], None], shared: socket.socket | None) -> None:
        self.files: dict[bytes, VirtualFile] = {}
        self.expected: dict[bytes, Callable[[], None]] = {}  # by folder
        self.on_error = on_error
        super().__init__((ADDRESS, port), _Handler, shared is None)
        if shared:
            self.socket.close()
            self.socket = shared
            self.server_address = shared.getsockname()
            # Connections inherit this: if the process dies they are reset, which is what GDAL tries again after.
            shared.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("hh" if os.name == "nt" else "ii", 1, 0))

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exc_info()[1], (ConnectionError, TimeoutError)):  # readers may leave at any time
            self.on_error(f"A fault in Terrafold while an archive was read. Please report it: {sys.exc_info()[1]!r}")
            super().handle_error(request, client_address)


def _print_error(message: str) -> None:
    print(f"terrafold: {message}", file=sys.stderr, flush=True)


class Server:
    """From `serve`. It answers in the background until it is closed, as at the end of a `with` block.

    Attributes:
        urls: One for each raster. GDAL opens "/vsicurl/" followed by it.
        sources: The archive, or its dataset, behind each URL.
    """

    def __init__(
        self,
        port: int = 0,
        threads: int | None = None,
        secret: str | None = None,
        on_error: Callable[[str], None] = _print_error,
        shared: socket.socket | None = None,
    ) -> None:
        """A server with the `port` and the `secret` of an earlier one gives an unchanged archive the same URL.

        `shared` is a listening socket that outlives this process, in place of a port. Answers then wait for `start`.
        """
        try:
            self._listener = _Listener(port, on_error, shared)
        except OSError as error:
            raise OptionError(f"Cannot listen on port {port}: {error.strerror}. Give another, or none.") from error
        self.port = self._listener.server_address[1]
        self._secret = secret or secrets.token_hex(32)
        self.urls: list[str] = []
        self.sources: list[str] = []
        self.notes: list[str] = []
        self._decoders = Decoders(threads, shared is not None)
        self._closed = threading.Event()
        self._views: dict[str, tuple[Archive, list[str]]] = {}  # by URL, with the names of the files
        if shared is None:
            self.start()

    def start(self) -> None:
        """Begin to answer, on a thread. Only a server on a shared socket has not begun already."""
        threading.Thread(target=self._listener.serve_forever, args=(0.1,), daemon=True).start()

    def add(self, source: str, options: RunOptions, overviews: bool = True) -> str:
        """Returns the URL. A changed archive gets a new one, since GDAL caches ranges by URL."""
        # Closed at once: each read opens it again, and fails if it has changed.
        with closing(Archive(source, options, cache=self._decoders.cache)) as archive:
            container = archive.container
            place = container.location.absolute().text
            state = container.size, container.source.version, container.header_crc
            identity = ascii((place, archive.header.name, *state, overviews))
            folder = hmac.new(self._secret.encode(), identity.encode(), "sha256").hexdigest()[:32]
            url = f"http://{ADDRESS}:{self.port}/{folder}/{view_name(archive)}"
            if url in self._views:
                return url
            files = view_files(archive, self._decoders, overviews)
        for earlier, _ in list(self._views.values())[:-KEPT_BUFFERS]:
            earlier.close()
        self._listener.files.update({_digest(f"/{folder}/{name}"): file for name, file in files.items()})
        self._views[url] = archive, list(files)
        self.urls.append(url)
        self.sources.append(container.name)
        return url

    def expect(self, url: str, source: str, options: RunOptions, overviews: bool) -> None:
        """Takes over a URL of an earlier server. Its archive is opened when a reader first asks for it."""

        def add() -> None:
            if self.add(source, options, overviews) != url:
                raise changed(Location(source).whole.text)

        self._listener.expected[_digest(urlsplit(url).path.rpartition("/")[0])] = add

    def sidecars(self, url: str) -> list[str]:
        """The names of the files beside it."""
        return self._views[url][1][1:]

    def decode_ahead(self, url: str) -> None:
        """Starts on the overview that a first look at the whole raster needs. Histograms then come from it too."""
        archive = self._views[url][0]
        side = max(archive.profile.width, archive.profile.height)
        Level(archive, (side // SCREEN_SIDE >> 1).bit_length(), self._decoders).decode_all()

    def wait(self) -> None:
        """Until it is closed, or the process is interrupted."""
        while not self._closed.wait(0.5):  # Windows does not interrupt a wait without an end
            pass

    def close(self) -> None:
        """Stop answering, free the port, and end any `wait`."""
        self._listener.files = {}
        self._listener.shutdown()
        self._listener.server_close()
        self._decoders.pool.shutdown(cancel_futures=True)
        self._closed.set()

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()
