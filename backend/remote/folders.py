"""Lists a folder in object storage."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

from ...definitions.urls import is_web
from .filesystems import filesystem, retried, version_of


class RemoteFolder(NamedTuple):
    url: str  # without a slash at its end
    files: dict[str, list[int]]  # at any depth, by their paths in it, sorted: the size, and a number for the version

    def url_of(self, name: str) -> str:
        return f"{self.url}/{name}"


def state_from(facts: dict[str, Any]) -> list[int]:
    return [facts["size"], int.from_bytes(hashlib.sha256(version_of(facts).encode()).digest()[:6], "big")]


def remote_folder(url: str) -> RemoteFolder | None:
    """None if `url` is a file, or on a web server, which has no listing. A folder that is missing is empty."""
    if is_web(url):
        return None
    system, path = filesystem(url := url.rstrip("/"))
    system.invalidate_cache()
    found = retried(url, lambda: system.find(path, detail=True), "list")
    if found.get(path, {}).get("type") == "file":
        return None
    start = len(path.rstrip("/")) + 1
    files = {name[start:]: state_from(facts) for name, facts in sorted(found.items()) if facts["type"] == "file"}
    return RemoteFolder(url, {name: state for name, state in files.items() if name and not name.endswith("/")})
