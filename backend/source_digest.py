"""A hash of a module's source and of all that it imports from this package, which names its compiled kernels."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator
from functools import cache

# Kernels see only a module's globals, so imports within functions do not count.
_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()


def _candidates(path: str) -> Iterator[str]:
    """Each imported name may be a module of its own."""
    for dots, module, names in _RELATIVE_IMPORT.findall(_source(path)):
        package = os.path.normpath(os.path.join(path, *[os.pardir] * len(dots)))
        stem = os.path.join(package, *filter(None, module.decode().split(".")))
        yield f"{stem}.py"
        if os.path.isdir(stem):
            yield os.path.join(stem, "__init__.py")
            yield from (os.path.join(stem, f"{name.decode()}.py") for name in re.findall(rb"\w+", names))


@cache
def _imported(path: str) -> list[str]:
    return [candidate for candidate in _candidates(path) if os.path.isfile(candidate)]


def sources_of(path: str) -> list[str]:
    """The file at `path`, and those that it imports, directly or not."""
    found = [os.path.normpath(path)]
    for own in found:
        found += [other for other in dict.fromkeys(_imported(own)) if other not in found]
    return found


@cache
def source_digest(path: str) -> str:
    """16 hex digits, which do not depend on where the package lies."""
    digest = hashlib.sha256(__name__.encode())
    for own in sources_of(path):
        digest.update(hashlib.sha256(_source(own)).digest())
    return digest.hexdigest()[:16]
