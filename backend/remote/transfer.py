"""Copies whole files from and to object storage. An object appears whole or not at all."""

from __future__ import annotations

import dataclasses
import os
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from ...definitions.errors import OutputError, StorageError, TerrafoldError
from ...definitions.location import Location
from ..output import check_room, writing
from .filesystems import changed, filesystem, retried
from .folders import remote_state
from .ranges import CONNECTIONS, RemoteBytes

IN_PARTS = 64 << 20  # a larger object may go to S3 in parts
PIECE = 16 << 20


def download(url: str, path: Path, state: list[int] | None = None) -> None:
    """`state` is the one that it must have, from a listing. An object's copy gets its time, which archives store."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    if Location(url).is_web:
        source = RemoteBytes(url)
        with writing(path), path.open("wb") as file:
            file.writelines(source.read(start, start + PIECE) for start in range(0, source.size, PIECE))
        return
    system, name = filesystem(url)
    state = state or remote_state(url)
    with writing(path):
        check_room(path.parent, state[0] if state else 0)
    retried(url, lambda: system.get_file(name, str(path)))
    if remote_state(url) != state or path.stat().st_size != state[0]:
        raise changed(url)
    with suppress(OSError, NotImplementedError, KeyError):  # not every file system has times
        seconds = system.modified(name).timestamp()
        os.utime(path, (seconds, seconds))


def download_all(folder_url: str, files: dict[str, list[int]], folder: Path) -> None:
    """`files` are as in a `RemoteFolder`."""
    for name in files:
        if name.startswith("/") or {"", ".", ".."} & set(name.replace("\\", "/").split("/")) or Path(name).drive:
            raise StorageError(f"{folder_url}/{name} has a name that no file can have. Rename it.")
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(lambda name: download(f"{folder_url}/{name}", folder / name, files[name]), files))


def _abort_parts(system: Any, name: str) -> None:
    """Those of an upload that was killed. They are not listed as objects, but are paid for."""
    bucket, key, _ = system.split_path(name)
    with suppress(OSError):  # it takes a permission of its own
        for begun in system.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=key).get("Uploads", ()):
            if begun["Key"] == key:
                system.call_s3("abort_multipart_upload", Bucket=bucket, Key=key, UploadId=begun["UploadId"])


def check_writable(url: str) -> None:
    """Raises OutputError for the URL of a web server. Permissions are not tested."""
    if Location(url).is_web:
        raise OutputError(f"{url} is on a web server, which cannot be written. Give a path, or a bucket's URL.")


def upload(path: Path, url: str) -> None:
    """Replaces what is at `url`. Where a part would show, it is written under another name first."""
    check_writable(url)
    system, name = filesystem(url)
    service = Location(url).service
    place = PurePosixPath(name)

    def put() -> None:
        if service:  # these show an object only once it is whole
            if service == "S3" and path.stat().st_size > IN_PARTS:
                _abort_parts(system, name)
            system.put_file(str(path), name)
            return
        partial = str(place.with_name(f".{place.name}.partial-{secrets.token_hex(4)}"))
        system.makedirs(str(place.parent), exist_ok=True)
        try:
            system.put_file(str(path), partial)
            system.mv(partial, name)
        finally:
            with suppress(OSError):
                system.rm_file(partial)

    retried(url, put, "write")


def write_bytes(url: str, data: bytes) -> None:
    """Uploads `data` as one object."""
    with scratch_folder() as folder:
        with writing(folder):
            (folder / "data").write_bytes(data)
        upload(folder / "data", url)


def read_all(urls: Sequence[str]) -> list[bytes]:
    """Of small objects."""

    def read(url: str) -> bytes:
        system, name = filesystem(url)
        return bytes(retried(url, lambda: system.cat_file(name)))

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        return list(pool.map(read, urls))


def remove_all(urls: Sequence[str]) -> None:
    """As far as that is allowed."""
    for url in urls:
        system, name = filesystem(url)
        with suppress(OSError):
            system.rm_file(name)


def renamed(value: Any, folder: Path, url: str) -> Any:
    """A result or a message that names files in `folder`, with the `url` that this stands in for."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **{name: renamed(item, folder, url) for name, item in vars(value).items()})
    if type(value) in (list, tuple):
        return type(value)(renamed(item, folder, url) for item in value)
    if isinstance(value, dict):
        return {key: renamed(item, folder, url) for key, item in value.items()}
    if isinstance(value, str) and str(folder) in value:
        return value.replace(f"{folder}\\", f"{url}/").replace(str(folder), url)
    return value


@contextmanager
def scratch_folder(url: str = "") -> Iterator[Path]:
    """If it stands in for the folder `url`, errors name that."""
    with tempfile.TemporaryDirectory(prefix="terrafold-", ignore_cleanup_errors=True) as name:
        try:
            yield Path(name).resolve()
        except TerrafoldError as error:
            error.args = renamed(error.args, Path(name).resolve(), url) if url else error.args
            raise
