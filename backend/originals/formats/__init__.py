"""The container formats. A new one is a module with a `FORMAT`, and its name here."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from ...archive.blocks import MALFORMED
from ...archive.header import require
from ..source_file import SourceFile
from .format import Format

# Archives have these names. The first that recognises a file gets it, and the last takes any.
FORMATS = (
    "gzip",
    "zip",
    "tar",
    "zarr",
    "tiff",
    "jpeg",
    "png",
    "jpeg2000",
    "grib",
    "hdf5",
    "netcdf",
    "text",
    "erdas",
    "raw",
)


def format_named(name: str) -> Format:
    """Raises ValueError for an unknown name."""
    require(name in FORMATS, f"it needs the format {name[:40]!r} of a later release")
    found: Format = import_module(f"{__name__}.{name}").FORMAT
    return found


def formats_of(file: SourceFile) -> Iterator[str]:
    """The names of those that recognise it."""
    for name in FORMATS:
        with suppress(*MALFORMED):
            if format_named(name).recognises(file):
                yield name


def datasets_of(source: Path) -> dict[str, str]:
    """See `Format.datasets`."""
    for name in FORMATS:
        with suppress(OSError, *MALFORMED):
            if datasets := format_named(name).datasets(source):
                return datasets
    return {}
