"""Shows GDAL the fields on each grid of a file as a file of their own."""

from __future__ import annotations

import hashlib
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from html import escape
from pathlib import Path

from rasterio.io import MemoryFile

from ...raster.datasets import GDAL_ERRORS, gdal_settings, open_dataset
from ..source_file import SourceFile
from .grids import grid_of
from .messages import END, FieldPlace, Message

GRID_LIMIT = 256  # in a file
REGION_LIMIT = 64  # GDAL keeps a file open for each region of a description. Beyond, the messages are copied.

Piece = range | bytes  # offsets in the file, or new bytes

_LOCK = threading.Lock()
_NAMES: dict[str, dict[str, str]] = {}  # by the state of a file
_HELD: list[object] = []  # descriptions and temporary folders, until the process ends


def identity_of(field: FieldPlace) -> bytes:
    """Equal for fields on one grid."""
    grid = grid_of(field)
    return grid.identity if grid else field.grid


def fields_by_grid(found: list[Message]) -> dict[str, list[FieldPlace]]:
    """By short names, which count the grids in the order in which they first appear."""
    groups: dict[bytes, list[FieldPlace]] = {}
    for message in found:
        for field in message.fields:
            groups.setdefault(identity_of(field), []).append(field)
    return {f"grid{number}": fields for number, fields in enumerate(groups.values(), 1)}


def _pieces(found: list[Message], identity: bytes) -> Iterator[Piece]:
    """A message with fields on several grids is cut down to those on this one."""
    for message in found:
        fields = [field for field in message.fields if identity_of(field) == identity]
        if len(fields) == len(message.fields):
            yield message.extent
        elif fields:
            sections = list(dict.fromkeys(own for field in fields for _, own in sorted(field.sections.items())))
            yield message.extent[:8]
            yield (16 + sum(map(len, sections)) + len(END)).to_bytes(8, "big")
            yield from sections
            yield END


def _merged(pieces: Iterator[Piece]) -> list[Piece]:
    merged: list[Piece] = []
    for piece in pieces:
        if merged and isinstance(piece, range) and isinstance(last := merged[-1], range) and last.stop == piece.start:
            merged[-1] = range(last.start, piece.stop)
        else:
            merged.append(piece)
    return merged


def _described(file: SourceFile, regions: list[range], folder: str, name: str) -> str:
    """GDAL's name for those parts of the file, one after the other."""
    lines = []
    length = 0
    for region in regions:
        lines.append(
            f'<SubfileRegion><Filename relative="0">{escape(str(file.path.absolute()))}</Filename>'
            f"<DestinationOffset>{length}</DestinationOffset><SourceOffset>{region.start}</SourceOffset>"
            f"<RegionLength>{len(region)}</RegionLength></SubfileRegion>"
        )
        length += len(region)
    document = f"<VSISparseFile><Length>{length}</Length>{''.join(lines)}</VSISparseFile>"
    description = MemoryFile(document.encode(errors="surrogateescape"), dirname=folder, filename=name)
    _HELD.append(description)
    return f"/vsisparse/{description.name}"


def _copied(file: SourceFile, pieces: list[Piece], name: str) -> str:
    """The name of a temporary file with the pieces."""
    folder = tempfile.TemporaryDirectory(prefix="terrafold-")
    _HELD.append(folder)
    path = Path(folder.name, name)
    with path.open("wb") as copy:
        for piece in pieces:
            copy.writelines(file.span(piece.start, len(piece)).pieces() if isinstance(piece, range) else [piece])
    return str(path)


def _names(file: SourceFile, found: list[Message], folder: str) -> Iterator[tuple[str, str]]:
    groups = fields_by_grid(found)
    for short_name, fields in groups.items() if 1 < len(groups) <= GRID_LIMIT else ():
        if not grid_of(fields[0]):
            continue
        pieces = _merged(_pieces(found, identity_of(fields[0])))
        regions = [piece for piece in pieces if isinstance(piece, range)]
        if len(regions) == len(pieces) <= REGION_LIMIT:
            name = _described(file, regions, folder, f"{short_name}.grib")
        else:
            name = _copied(file, pieces, f"{short_name}.grib")
        with suppress(*GDAL_ERRORS), gdal_settings(), open_dataset(name):
            yield short_name, name


def grid_datasets(file: SourceFile, found: list[Message]) -> dict[str, str]:
    """See `Format.datasets`. Grids that GDAL does not read are left out."""
    state = hashlib.sha256(repr((file.path.absolute(), file.size, file.time)).encode()).hexdigest()[:24]
    with _LOCK:
        if state not in _NAMES:
            _NAMES[state] = dict(_names(file, found, f"terrafold-{state}"))
        return dict(_NAMES[state])
