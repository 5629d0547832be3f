"""Where an archive's bytes come from: a file on disk, a URL, or memory."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable
from typing import BinaryIO, Protocol

from ...definitions.errors import ArchiveError, StorageError
from ...definitions.location import Location
from ..remote.filesystems import changed


class ByteSource(Protocol):
    """Random access to the `size` bytes of an archive, wherever they lie."""

    size: int
    version: str  # changes whenever the file does

    def read(self, start: int, end: int) -> bytes:
        """Less if the file ends before."""

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        """Says that these are about to be read."""

    def check_unchanged(self) -> None:
        """Raises StorageError if it is no longer the file that was opened, which would look like damage."""

    def close(self) -> None:
        """Lets go of the file, so that Windows can replace it. Reading still works while it stays the same."""


def _state(file: BinaryIO) -> tuple[int, str]:
    stat = os.fstat(file.fileno())
    return stat.st_size, str(stat.st_mtime_ns)


class FileBytes:
    """A `ByteSource` on disk. Safe across threads. Raises ArchiveError if the file cannot be opened."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = threading.Lock()
        try:
            self._file = open(path, "rb")  # noqa: SIM115  (closed by `close`)
        except OSError as error:
            raise ArchiveError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
        self._absolute = os.path.abspath(path)
        self.size, self.version = _state(self._file)

    def _reopened(self) -> BinaryIO:
        try:
            file = open(self._absolute, "rb")  # noqa: SIM115  (closed by the caller)
        except OSError as error:
            raise StorageError(f"Cannot open {self._path} again: {error.strerror}.") from error
        if _state(file) != (self.size, self.version):
            file.close()
            raise changed(self._path)
        return file

    def read(self, start: int, end: int) -> bytes:
        """Less if the file ends before. After `close`, the file is opened again for each read."""
        end = min(end, self.size)
        if start >= end:
            return b""
        with self._lock:
            file = self._reopened() if self._file.closed else self._file
            try:
                file.seek(start)
                return file.read(end - start)
            except OSError as error:
                raise ArchiveError(f"Cannot read {self._path}: {error.strerror}.") from error
            finally:
                if file is not self._file:
                    file.close()

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        """The system's own cache does that."""

    def check_unchanged(self) -> None:
        """Raises StorageError if the open file has another size or time than it had."""
        with self._lock:
            if not self._file.closed and _state(self._file) != (self.size, self.version):
                raise changed(self._path)

    def close(self) -> None:
        """Let go of the file. It can still be read while it stays the same."""
        self._file.close()


class MemoryBytes:
    """An archive that is in memory as a whole."""

    version = ""

    def __init__(self, data: bytes | bytearray | memoryview) -> None:
        self._data = memoryview(data).cast("B")
        self.size = len(self._data)

    def read(self, start: int, end: int) -> bytes:
        """See `ByteSource`."""
        return bytes(self._data[start:end])

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        """There is nothing to fetch."""

    def check_unchanged(self) -> None:
        """It cannot have changed."""

    def close(self) -> None:
        """There is nothing to let go of."""


def open_bytes(path: str) -> ByteSource:
    """Ranged requests for a URL, and otherwise the file on disk."""
    if url := Location(path).url:
        from ..remote.ranges import RemoteBytes

        return RemoteBytes(url)
    return FileBytes(path)
