"""netCDF before version 4. No chunk changes its length, so nothing has to be mended."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ...archive.contents import RASTER_LIMIT
from ..source_file import Found, SourceFile
from .format import Format
from .netcdf_header import Entry, read_entries
from .stand_ins import BAND_LIMIT, netcdf_stand_in
from .variables import Stored, Variable, by_short_names, contiguous, find_variables, is_readable, readable_subdatasets

CDF_5 = b"CDF\x05"
SIGNATURES = (b"CDF\x01", b"CDF\x02", CDF_5)


def _storage(entry: Entry) -> list[Stored]:
    return [contiguous(entry.shape, np.dtype(entry.type).itemsize, entry.offset, entry.record)]


class NetCdf(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        return file.read(0, 4) in SIGNATURES

    def datasets(self, source: Path) -> dict[str, str]:
        """GDAL does not open CDF-5, and gets a stand-in for each variable."""
        if not source.is_file():
            return {}
        with SourceFile(source, source, {}) as file:
            if file.read(0, 4) != CDF_5:
                return readable_subdatasets(source) if self.recognises(file) else {}
            entries = [entry for entry in read_entries(file) if math.prod(entry.shape[:-2]) <= BAND_LIMIT]
        names = {entry.name: str(netcdf_stand_in(source, entry)) for entry in entries[:RASTER_LIMIT]}
        return by_short_names({path: name for path, name in names.items() if is_readable(name)})

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        entries = read_entries(file)
        return find_variables(
            file, [Variable(own.name, own.shape, own.type, partial(_storage, own)) for own in entries]
        )


FORMAT = NetCdf()
