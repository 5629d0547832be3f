"""What a file has besides GDAL's view of it, which is all that an archive without its remainder holds."""

from __future__ import annotations

import io
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from ..archive.blocks import MALFORMED
from ..originals.explaining import explain
from ..originals.file_map import Fidelity
from ..originals.formats import format_named, formats_of
from ..originals.planes import view_of
from ..originals.source_file import SourceFile
from ..originals.splitting import reading
from ..parallel import no_progress
from ..raster.datasets import GDAL_ERRORS
from ..raster.source import Source


def extras_of(path: Path, rasters: Mapping[str, str]) -> list[str]:
    """In words. `rasters` are GDAL's names for those that the archive has of the file, by their own."""
    if not path.is_file():
        return [f"what the files of {path.name} have besides its rasters"]
    with reading(path), ExitStack() as opened:
        views = {own: view_of(opened.enter_context(closing(Source(name))), False) for own, name in rasters.items()}
        file = opened.enter_context(SourceFile(path, path, views))
        found = explain(file, Fidelity.LOSSY, records=io.BytesIO(), threads=1, progress=no_progress)
        try:
            name = found.file_map.format or next(formats_of(file))
            extras = format_named(name).extras(file, found.remainder(file.size))
        except (StopIteration, *MALFORMED, *GDAL_ERRORS):
            return [f"what {path.name} has besides its raster, since its structure cannot be read"]
    if any(layer.is_corrected and layer.method == "none" and layer.parent >= 0 for layer in found.file_map.layers):
        extras.append("overviews that do not show its raster")
    return extras
