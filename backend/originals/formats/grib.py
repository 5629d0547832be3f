"""GRIB 1 and 2. A chunk is the packing, the bitmap and the data of one field, which GDAL reads as one band."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ....definitions.location import Location
from ...archive.blocks import MALFORMED
from ...archive.header import require
from ...raster.profile import Profile
from ..coders import coder_for
from ..file_map import Array, Fidelity
from ..grib.datasets import fields_by_grid, grid_datasets, identity_of
from ..grib.grids import Grid, grid_of
from ..grib.messages import END, FIELD_LIMIT, LENGTHS, START, FieldPlace, Message, message_at, messages, unsigned
from ..parts import Parts, concatenate
from ..source_file import Found, SourceFile
from .format import Format, is_blank

LEAD_LIMIT = 1024  # bytes in which the first message has to start, as for GDAL
OTHER_CONTAINERS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"CDF", b"\x89HDF", b"\x89PNG", b"\xff\xd8\xff", b"PK\3\4")
ROUNDING_NOTE = "GRIB holds values in steps, so they were rounded, mostly to 16 bits or more of a field's range."
_SIGNATURE = re.compile(  # of an encoder of JPEG 2000, as a comment
    rb"\xff\x64..\0\x01Creat(?:ed by OpenJPEG version|or: JasPer Version) [\d.]+(?: LOSS[A-Z]+ settings used)?", re.S
)


def _shift(grid: Grid, profile: Profile) -> int:
    """GDAL turns a whole globe so that it starts at 180 degrees west."""
    if grid.west is None or not profile.transform or profile.transform[1] <= 0:
        return 0
    left, step = profile.transform[:2]
    columns = (left + step / 2 - grid.west) % 360 / step
    return round(columns) if abs(left + 180) <= step and columns < grid.width else 0


def _options(field: FieldPlace, grid: Grid, profile: Profile, band: int) -> dict[str, Any]:
    optional = {"shift": _shift(grid, profile), "decimals": field.decimals, "nodata": profile.bands[band].nodata}
    return {"edition": field.edition, "mode": grid.mode, **{key: value for key, value in optional.items() if value}}


def _arrays(raster: str, fields: list[FieldPlace], profile: Profile) -> Iterator[Found]:
    """One for each set of options. The fields are the raster's bands."""
    chunks: dict[str, list[tuple[int, int, int]]] = {}
    for band, field in enumerate(fields[: len(profile.bands)]):
        grid = grid_of(field)
        if grid and (grid.width, grid.height) == (profile.width, profile.height):
            options = json.dumps(_options(field, grid, profile, band))
            chunks.setdefault(options, []).append((band, field.values.start, len(field.values)))
    for options, own in chunks.items():
        array = Array("byx", [1, profile.height, profile.width], json.loads(options), coder="grib", raster=raster)
        yield Found(array, np.array(own, np.int64))


def _unread_in_sections(file: SourceFile, field: FieldPlace) -> Iterator[str]:
    """What GDAL's metadata lacks."""
    if field.edition == 1:
        local = field.sections[1][28:]
        has_levels = 2 in field.sections and field.grid[3] > 0
    else:
        local = field.sections.get(2, range(0))[5:]
        has_levels = unsigned(file.read(field.sections[4].start + 5, 2)) > 0
    if not is_blank(file, local.start, len(local)):
        yield "its local sections"
    if has_levels:
        yield "its vertical coordinates"


def _gaps(file: SourceFile, found: list[Message]) -> Iterator[range]:
    """What lies in no section."""
    end = 0
    for message in found:
        yield range(end, message.extent.start)
        yield range(message.fields[-1].values.stop, message.extent.stop - len(END))
        end = message.extent.stop
    yield range(end, file.size)


def _unread_in_values(file: SourceFile, found: Found) -> Iterator[str]:
    from ..coders.grib import Record

    grid = file.grid(found.array)
    for number, offset, length in found.chunks.tolist():
        explained = None
        with suppress(*MALFORMED):
            (chunk,) = grid.chunks([number])
            explained = coder_for(found.array).explain(chunk, file.span(offset, length), Fidelity.EQUIVALENT)
        if explained is None:
            yield "fields whose values cannot be shown to be held"
            continue
        record = Record.from_bytes(explained.record)
        if record.corrections:
            yield "the digits that GDAL's Float32 lost"
        if any(_SIGNATURE.sub(b"", record.tail[1:] + record.bitmap_tail[1:])):
            yield "bytes after a field's values"


class GribFormat(Format):
    """Its facts are `starts`, the steps from 0 to the start of each message, and `lossy`."""

    rounds = True

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        lead = file.read(0, LEAD_LIMIT)
        starts = [] if lead.startswith(OTHER_CONTAINERS) else [match.start() for match in re.finditer(START, lead)]
        return any(message_at(file, start) for start in starts)

    def datasets(self, source: Path) -> dict[str, str]:
        """See `Format`. GDAL takes the first field's grid for all."""
        if not source.is_file():
            return {}
        with SourceFile(source, source, {}) as file:
            if not self.recognises(file) or Location(source).pack:
                return {}
            return grid_datasets(file, list(messages(file)))

    def find(self, file: SourceFile) -> Iterable[Found]:
        """See `Format`."""
        found = list(messages(file))
        file.facts["starts"] = np.diff([0, *(message.extent.start for message in found)]).tolist()
        if not all(view.is_exact for view in file.views.values()):
            file.facts["lossy"] = True
        groups = {**fields_by_grid(found), "": [field for message in found for field in message.fields]}
        for raster, view in file.views.items():
            yield from _arrays(raster, groups.get(raster, []), view.profile)

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """See `Format`. It mends the length of each message."""
        placement = concatenate(parts, file)
        if parts.file_map.identical:
            return
        steps = parts.file_map.facts["starts"]
        require(len(steps) <= FIELD_LIMIT, "it has too many messages")
        for start in accumulate(map(int, steps)):
            require(0 <= start < parts.size, "a message lies outside its file")
            file.seek(new_start := placement.moved(start))
            head = file.read(16)
            place, size = LENGTHS[head[7]]
            last = start + unsigned(head[place : place + size]) - 1
            file.seek(new_start + place)
            file.write((placement.moved(last) + 1 - new_start).to_bytes(size, "big"))
        if parts.file_map.facts.get("lossy"):
            parts.notes.append(ROUNDING_NOTE)

    def extras(self, file: SourceFile, remainder: list[tuple[int, int]]) -> list[str]:
        """See `Format`."""
        found = list(messages(file))
        fields = [field for message in found for field in message.fields]
        lacking = ["the fields on its other grids"] if len(set(map(identity_of, fields))) > 1 else []
        for field in fields:
            lacking += _unread_in_sections(file, field)
        if not all(is_blank(file, gap.start, len(gap)) for gap in _gaps(file, found)):
            lacking.append("the bytes between its messages")
        arrays = list(self.find(file))
        if sum(len(own.chunks) for own in arrays) < len(fields):
            lacking.append("fields whose values cannot be shown to be held")
        for own in arrays:
            lacking += _unread_in_values(file, own)
        return list(dict.fromkeys(lacking))


FORMAT = GribFormat()
