"""Opens a raster or an archive alike."""

from __future__ import annotations

from contextlib import closing

from ...definitions.errors import OptionError
from ...definitions.location import Location
from ...definitions.options import Path, RunOptions
from ..raster.block import Raster
from ..raster.remote_rasters import FetchedSource, is_in_bucket
from ..raster.source import Source
from .container import is_archive
from .reader import Archive


def open_raster(path: Path, options: RunOptions, cache_bytes: int = 0) -> closing[Raster]:
    """For a `with` block. `cache_bytes` is for an archive's decoded tiles. A raster in a bucket is fetched."""
    location = Location(path)
    if location.names_archive or is_archive(location):
        return closing(Archive(location.text, options, cache_bytes=cache_bytes))
    return closing(FetchedSource(location.url) if is_in_bucket(location) else Source(location.text))


def check_dataset(raster: Raster, options: RunOptions) -> None:
    """For a job with one input, to which the option must therefore apply."""
    if options.dataset and not isinstance(raster, Archive):
        raise OptionError(f"dataset picks a raster of an archive, and {raster.files[0]} is none. Leave it out.")
