"""Small sources of every container format, for the fuzzer and the golden files."""

from __future__ import annotations

from pathlib import Path

from . import arrays, grib, jpeg2000, pictures, text


def all_seeds(folder: Path) -> list[Path]:
    """Writes them into new folders within `folder`."""
    found = []
    for module in (arrays, grib, jpeg2000, pictures, text):
        own = folder / module.__name__.rpartition(".")[2]
        own.mkdir()
        found += module.seeds(own)
    return found
