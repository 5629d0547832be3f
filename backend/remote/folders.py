"""Lists a folder in object storage."""

from __future__ import annotations

import hashlib
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...definitions.location import Location
from .filesystems import filesystem, retried, version_of
from .ranges import RemoteBytes


@dataclass(frozen=True)
class RemoteFolder:
    """The listing of a folder in object storage."""

    url: str  # without a slash at its end
    files: dict[str, list[int]]  # at any depth, by their paths in it, sorted; with their `remote_state`

    def url_of(self, name: str) -> str:
        """Of what has this path in the folder. "." is the folder itself."""
        return f"{self.url}/{name}" if name != "." else self.url

    @cached_property
    def _names(self) -> list[str]:
        return sorted(self.files)

    def starting_with(self, start: str) -> list[str]:
        """The paths that begin so, sorted."""
        return self._names[bisect_left(self._names, start) : bisect_left(self._names, f"{start}\U0010ffff")]

    def under(self, name: str) -> dict[str, list[int]]:
        """The file of that name, or else all in that folder."""
        if name in self.files:
            return {name: self.files[name]}
        return {own: self.files[own] for own in self.starting_with("" if name == "." else f"{name}/")}

    def state(self, name: str) -> list[int]:
        """Empty if it is missing. For a folder, the sums of its files', and their number."""
        if name in self.files:
            return self.files[name]
        states = list(self.under(name).values())
        return [*map(sum, zip(*states)), len(states)] if states else []


def _state(size: int, version: str) -> list[int]:
    return [size, int.from_bytes(hashlib.sha256(version.encode()).digest()[:6], "big")]


def remote_state(url: str) -> list[int]:
    """A file's size, and a number for its version. Empty if it is missing from object storage."""
    if Location(url).is_web:
        source = RemoteBytes(url)
        return _state(source.size, source.version)
    system, path = filesystem(url)

    def look() -> dict[str, Any]:
        system.invalidate_cache(path)
        try:
            return dict(system.info(path))
        except FileNotFoundError:
            return {}

    facts = retried(url, look)
    return _state(facts["size"], version_of(facts)) if facts.get("type") == "file" else []


def remote_folder(url: str, start: str = "") -> RemoteFolder | None:
    """None if `url` is a file, or on a web server, which has no listing. A folder that is missing is empty.

    With `start`, only the files whose paths begin so, and which lie in no further folder.
    """
    location = Location(url)
    if location.is_web:
        return None
    url = url.rstrip("/")
    system, path = filesystem(url)
    system.invalidate_cache()
    limits: dict[str, Any] = {}
    if start:
        limits = {"prefix": start} if location.service in ("S3", "Google") else {"maxdepth": 1}
    found = retried(url, lambda: system.find(path, detail=True, **limits), "list")
    if found.get(path, {}).get("type") == "file":
        return None
    files = {
        name[len(path.rstrip("/")) + 1 :]: _state(facts["size"], version_of(facts))
        for name, facts in sorted(found.items())
        if facts["type"] == "file" and not name.endswith("/")  # consoles make those, as empty folders
    }
    wanted = (name for name in files if name.startswith(start) and not (start and "/" in name))
    return RemoteFolder(url, {name: files[name] for name in wanted})
