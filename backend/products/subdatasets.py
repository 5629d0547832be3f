"""A file of several rasters: netCDF and HDF variables, TIFF pages, GeoPackage tables."""

from __future__ import annotations

import re
from contextlib import closing, suppress
from pathlib import Path

from ...definitions.errors import RasterError
from ...definitions.location import Location
from ..archive.contents import RASTER_LIMIT
from ..archive.header import Member
from ..originals.belongings import belongings_of
from ..raster.datasets import GDAL_ERRORS, open_dataset
from ..raster.describe import EXIF_NOTE, GEOLOCATION_NOTE
from ..raster.gdal_warnings import warning_notes
from ..raster.source import Source
from ..wording import listed
from .sorting import Dataset, Sorted, unique_name

COORDINATES = re.compile(r"(^|_)(lat|lon|latitude|longitude|bnds|bounds|vertices|time)(_|$)", re.IGNORECASE)
PAGES = ("GTIFF_DIR", "NITF_IM", "PDF")  # the drivers whose names hold only a number
SMALL_SAMPLES = 1 << 12  # below this, lossy coding gains nothing


def _own_name(source: str, number: int) -> str:
    if Path(source).exists():  # the raster that the file opens as
        with suppress(*GDAL_ERRORS), open_dataset(source) as dataset:
            return dataset.tags(1).get("NETCDF_VARNAME", "page_1")
        return "page_1"
    location = Location(source)
    return f"page_{number}" if location.driver in PAGES else location.last_field


def subdataset_names(sources: list[str]) -> dict[str, str]:
    """GDAL's names, by short ones."""
    taken = set[str]()
    return {unique_name(_own_name(source, number), taken): source for number, source in enumerate(sources, 1)}


def sort_subdatasets(file: Path, sources: dict[str, str], first_opens: bool) -> Sorted:
    """`sources` are GDAL's names by short ones. If `first_opens`, the file opens as the first, which stays first."""
    if len(sources) > RASTER_LIMIT:
        raise RasterError(f"{file} has more than {RASTER_LIMIT:,} subdatasets. Give them one by one.")
    datasets = []
    notes = []
    read = []
    for name, source in sources.items():
        with closing(Source(source)) as raster:
            profile = raster.profile
            unsaid = (GEOLOCATION_NOTE, EXIF_NOTE, *raster.page_notes)
            notes += [note for note in raster.notes if note not in unsaid] + warning_notes(raster.warnings)
            read += raster.files
        is_exact = profile.samples < SMALL_SAMPLES or bool(COORDINATES.search(name))
        datasets.append(Dataset(name, profile, sources=[source], members=[Member(f"{name}.tif")], is_exact=is_exact))
    fixed = 1 if first_opens else 0
    datasets[fixed:] = sorted(datasets[fixed:], key=lambda own: (own.is_exact, -own.profile.samples))
    notes.append(
        f"The archive has {len(datasets)} dataset(s) of {file.name}: {listed([own.name for own in datasets])}. "
        "Decompress it into a folder to get each as a GeoTIFF, or with the original option to get the source back."
    )
    belongings = belongings_of(file, read=dict.fromkeys(read))
    return Sorted(sensor="", datasets=datasets, files={}, notes=list(dict.fromkeys(notes)), belongings=belongings)
