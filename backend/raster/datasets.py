"""Opens rasterio's datasets, with the settings that make GDAL report damage."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from .text_grids import wider_type

GDAL_ERRORS = (RasterioError, CPLE_BaseError)

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def gdal_settings() -> rasterio.Env:
    """The environment to use GDAL in: damage is an error, and the cache is small."""
    return rasterio.Env(
        GDAL_CACHEMAX=40 << 20,  # small, since every block is needed once
        GDAL_TIFF_INTERNAL_MASK=True,
        GDAL_ERROR_ON_LIBJPEG_WARNING=True,  # damaged data is an error, not grey pixels
        GDAL_PNG_WHOLE_IMAGE_OPTIM=False,  # that path does not report a file that is cut short
        CPL_VSIL_GZIP_WRITE_PROPERTIES=False,  # or a file would appear beside the source
    )


def root_cause(error: BaseException) -> str:
    """The message at the end of the chain of causes, without its full stop."""
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).rstrip(". ")


class _LegacyCrsReader(rasterio.DatasetReader):
    """For a file whose CRS has a name that is not UTF-8. `describe` reads that CRS in another way."""

    def read_crs(self) -> None:
        return None


def open_dataset(name: str, **options: Any) -> rasterio.DatasetReader:
    """`options` are GDAL's open options. A text grid gets a type that changes none of its numbers."""
    try:
        dataset = rasterio.open(name, **options)
    except UnicodeDecodeError:
        dataset = _LegacyCrsReader(name, **options)
    wider = None
    with suppress(*GDAL_ERRORS, UnicodeDecodeError):  # damage is reported when the samples are read
        wider = None if "DATATYPE" in options else wider_type(dataset)
    if wider is None:
        return dataset
    dataset.close()
    return open_dataset(name, **options, DATATYPE=wider)


def subdatasets(tags: dict[str, str]) -> list[str]:
    """The names in the metadata domain SUBDATASETS."""
    return [name for key, name in tags.items() if key.endswith("_NAME")]
