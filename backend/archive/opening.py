"""Opens a raster or an archive alike."""

from __future__ import annotations

import os
from contextlib import closing

from ...definitions.errors import OptionError
from ...definitions.options import Path, RunOptions
from ...definitions.urls import as_url
from ...preamble import split_dataset
from ..raster.block import Raster
from ..raster.remote_rasters import FetchedSource, is_in_bucket
from ..raster.source import Source
from .container import is_archive
from .reader import Archive


def open_raster(path: Path, options: RunOptions, cache_bytes: int = 0) -> closing[Raster]:
    name = os.fspath(path)
    if is_archive(name) or split_dataset(name)[0].lower().endswith(".tfold"):
        return closing(Archive(name, options, cache_bytes=cache_bytes))
    return closing(FetchedSource(as_url(name)) if is_in_bucket(name) else Source(name))


def check_dataset(raster: Raster, options: RunOptions) -> None:
    """For a job with one input, to which the option must therefore apply."""
    if options.dataset and not isinstance(raster, Archive):
        raise OptionError(f"dataset picks a raster of an archive, and {raster.files[0]} is none. Leave it out.")
