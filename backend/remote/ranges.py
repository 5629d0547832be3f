"""Reads ranges of a remote file in few requests, all of one version of it."""

from __future__ import annotations

import re
import threading
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from ...definitions.errors import StorageError
from ...definitions.location import Location
from .filesystems import Refusal, changed, filesystem, retried, timeout, version_of

Range = tuple[int, int]  # its start and its end
FIRST_READ = 64 << 10  # holds the header and the index of some thousands of tiles
REQUEST_LIMIT = 16 << 20  # bytes, unless one range is longer
CACHE_BYTES = 64 << 20
CONNECTIONS = 8
TRANSIENT = (408, 425, 429, 500, 502, 503, 504)


def joined(ranges: list[Range], waste: int) -> list[Range]:
    """Fewer and longer ranges: the smallest gaps are closed, up to `waste` bytes in all."""
    ranges = sorted(ranges)
    closed = set()
    for gap, number in sorted((start - ranges[n][1], n + 1) for n, (start, _) in enumerate(ranges[1:])):
        waste -= max(gap, 0)
        if waste >= 0:
            closed.add(number)
    runs: list[Range] = []
    for number, (start, end) in enumerate(ranges):
        if number in closed and end - runs[-1][0] <= REQUEST_LIMIT:
            runs[-1] = runs[-1][0], max(end, runs[-1][1])
        else:
            runs.append((start, end))
    return runs


def check_status(status: int, reason: str | None) -> None:
    """Raises, for an HTTP status of failure, the error by which `retried` knows whether to try again."""
    if status in (401, 403):
        raise PermissionError(f"{status} {reason}")
    if status in (404, 410):
        raise FileNotFoundError
    if status >= 300:
        raise (OSError if status in TRANSIENT else Refusal)(f"the server answers {status} {reason}")


def web_request(system: Any, session: Any, url: str, headers: dict[str, str]) -> Any:
    """A GET with fsspec's session and settings. Its own reads hide the status and the headers, which we need."""
    import aiohttp

    settings = {"timeout": aiohttp.ClientTimeout(sock_connect=timeout(), sock_read=timeout()), **system.kwargs}
    settings["headers"] = {**settings.get("headers", {}), **headers, "Accept-Encoding": "identity"}
    is_encoded = url.isascii() and " " not in url  # a signature holds only for the very same letters
    return session.get(aiohttp.client.URL(url, encoded=is_encoded), **settings)


class _WebFile:
    def __init__(self, url: str) -> None:
        self._url = url
        self._system, self._path = filesystem(url)
        self.size = -1
        self.version = ""

    def _note(self, size: int, headers: Any) -> None:
        version = headers.get("ETag", "").removeprefix("W/") or headers.get("Last-Modified", "")
        if self.size >= 0 and (size, version) != (self.size, self.version):
            raise changed(self._url)
        self.size = size
        self.version = version

    async def _get(self, start: int, end: int) -> bytes:
        session = await self._system.set_session()
        async with web_request(self._system, session, self._path, {"Range": f"bytes={start}-{end - 1}"}) as reply:
            if reply.status == 416:  # it is empty, or has shrunk
                self._note(0, reply.headers)
                return b""
            check_status(reply.status, reply.reason)
            span = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("Content-Range", ""))
            if reply.status == 206 and span and int(span[1]) == start and int(span[2]) < end:
                self._note(int(span[3]), reply.headers)
            elif reply.status == 200 and start == 0 and (reply.content_length or end) < end:  # asked for whole
                self._note(reply.content_length, reply.headers)
            else:
                raise StorageError(
                    f"The server of {self._url} ignores requests for ranges of bytes. "
                    "Download the file, or put it on a server that supports ranges."
                )
            return bytes(await reply.read())

    def get(self, start: int, end: int) -> bytes:
        from fsspec.asyn import sync

        data = b""
        while self.size < 0 or start + len(data) < min(end, self.size):  # a server may give less than it is asked for
            data += retried(self._url, partial(sync, self._system.loop, self._get, start + len(data), end))
        return data

    def check(self) -> None:
        """Every answer was checked as it came."""


class _StoredObject:
    def __init__(self, url: str) -> None:
        self._url = url
        self._system, self._path = filesystem(url)
        self.size, self.version = self._state()

    def _state(self) -> tuple[int, str]:
        self._system.invalidate_cache(self._path)
        facts = retried(self._url, lambda: self._system.info(self._path))
        if facts["type"] == "directory":
            raise StorageError(f"{self._url} is a folder. Give the name of a file.")
        return facts["size"], version_of(facts)

    def get(self, start: int, end: int) -> bytes:
        def read() -> bytes:
            data = self._system.cat_file(self._path, start=start, end=end) if start < end else b""
            if len(data) != end - start:
                raise OSError("the server gives other bytes than it is asked for")
            return bytes(data)

        end = min(end, self.size)
        try:
            return retried(self._url, read)
        except StorageError:
            self.check()
            raise

    def check(self) -> None:
        if self._state() != (self.size, self.version):
            raise changed(self._url)


class RemoteBytes:
    """A `ByteSource` for a URL. Safe across threads."""

    def __init__(self, url: str) -> None:
        self._file = _WebFile(url) if Location(url).is_web else _StoredObject(url)
        self._runs: OrderedDict[Range, bytes] = OrderedDict()
        self._lock = threading.Lock()
        self._url = url
        (self._start,) = self._fetch([(0, FIRST_READ)])
        self.size = self._file.size
        self.version = self._file.version

    def _fetch(self, runs: list[Range]) -> list[bytes]:
        with ThreadPoolExecutor(CONNECTIONS) as pool:
            fetched = list(pool.map(lambda run: self._file.get(*run), runs))
        self._file.check()
        with self._lock:
            self._runs.update(zip(runs, fetched))
            held = sum(map(len, self._runs.values()))
            while held > CACHE_BYTES and len(self._runs) > len(runs):
                held -= len(self._runs.popitem(last=False)[1])
        return fetched

    def _cached(self, start: int, end: int) -> memoryview | None:
        with self._lock:
            for first, last in reversed(self._runs):
                if first <= start and end <= last:
                    self._runs.move_to_end((first, last))
                    return memoryview(self._runs[first, last])[start - first : end - first]
        return None

    def prefetch(self, ranges: Iterable[Range]) -> None:
        """Fetches those ranges that are not cached, in a few requests at once."""
        inside = [(start, min(end, self.size)) for start, end in ranges if start < min(end, self.size)]
        if missing := [span for span in inside if self._cached(*span) is None]:
            # A request takes as long as some hundreds of kilobytes, but a window should stay a small share of the file.
            self._fetch(joined(missing, min(max(self.size // 150, 4 << 10), 2 << 20)))

    def read(self, start: int, end: int) -> bytes:
        """From the cache if it can. It stops at the end of the file."""
        end = min(end, self.size)
        if start >= end:
            return b""
        cached = self._cached(start, end)
        return self._fetch([(start, end)])[0] if cached is None else bytes(cached)

    def check_unchanged(self) -> None:
        """For a server that gives its files no versions."""
        if self._file.get(0, FIRST_READ) != self._start:
            raise changed(self._url)

    def close(self) -> None:
        """Empties the cache."""
        with self._lock:
            self._runs.clear()
