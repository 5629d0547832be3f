"""Whether one archive keeps its promise, and holds all that its source has."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ..archive.coding import band_codings
from ..archive.header import Header
from ..archive.reader import Archive
from ..codec.tile import TileData
from ..encoder.bands import Overrules, glance
from ..encoder.report import error_warnings
from ..encoder.survey import Survey
from ..products.stack import Stack
from ..raster.grid import Window
from ..raster.names import is_gdal_name
from ..raster.source import Source
from ..results import Verdict
from ..summaries import codings, numbered
from .holdings import files_beside, missing_metadata
from .original import open_original
from .values import ValueCheck

Tiles = Iterable[tuple[Window, TileData]]
ONLY_RASTERS = (
    "Variables that are no rasters, such as series of one dimension, are not checked, and are held only if they are "
    "coordinates. The file itself is not rebuilt."
)


def has_variables(name: str) -> bool:
    return bool(re.search(r"^(NETCDF|HDF[45]\w*):|\.(nc4?|h[45]|he[245]|hdf[45]?)$", name, re.IGNORECASE))


def shape_of(dataset: Any) -> tuple[int, int, int]:
    return (dataset.width, dataset.height, dataset.count) if dataset else (0, 0, 0)


def promise_of(header: Header) -> list[str]:
    return codings(band_codings(header))


def _understood(archive: Archive, sources: list[str]) -> Survey:
    """Only for warnings, and for what version 1 did not look for. No value that is tested comes from here."""
    is_understood = archive.container.version > 1
    with closing(Stack("", sources, archive.profile) if is_understood else Source(sources[0])) as raster:
        return glance(raster, Overrules())


def check_values(
    archive: Archive, sources: list[str], datasets: list[Any], tiles: Tiles
) -> tuple[list[str], list[str], list[str]]:
    """How the promise is broken, what is ruined although it is kept, and notes. `datasets` are the open `sources`."""
    header, check = archive.header, ValueCheck(archive.header, datasets)
    for window, tile in tiles:
        check.add(window, tile)
    broken, ruined, notes, errors = check.broken(), [], check.hidden_note(), check.errors
    if errors.max_error and not broken:
        survey = _understood(archive, sources)
        rmse = [math.sqrt(squares / max(count, 1)) for squares, count in zip(errors.squares, errors.count)]
        notes += error_warnings(survey, rmse, [n for n, c in enumerate(band_codings(header)) if c.is_proportional])
        changed = [(n + 1, band) for n, band in enumerate(survey.profile.bands) if rmse[n]]
        if archive.container.version == 1:
            if classes := [number for number, band in changed if band.kind == "classes"]:
                ruined.append(f"the exact values of {numbered(classes)}, which look like classes or flags")
            if filled := [number for number, band in changed if band.fill]:
                notes.append(f"The untagged fill of {numbered(filled)} was coded as data. Compress the source again.")
    return broken, ruined, notes


def _limits(dataset: Any, source: str) -> Iterator[str]:
    if dataset.driver == "VRT" or is_gdal_name(source):
        yield "The verdict is on this raster alone. The files that it is read from may hold more."
    if has_variables(source):
        yield ONLY_RASTERS
    if any(key.startswith("EXIF_") for key in dataset.tags()) or "EXIF" in dataset.tag_namespaces():
        yield "The EXIF tags are held as text, which photo programs do not read. A thumbnail or maker note is not held."


def judge(archive: Archive, source: str, tiles: Tiles, names_in: Callable[[Path], list[str]]) -> Verdict:
    """`tiles` are those of the archive that decode. `names_in` lists a folder."""
    profile, lossy, path = archive.profile, archive.header.lossy, Path(source)
    with open_original(source) as (dataset, files, not_held, _):
        broken, notes = list[str](), list[str]()
        if shape_of(dataset) != (shape := (profile.width, profile.height, len(profile.bands))):
            own, held = ("{} × {} pixels with {} band(s)".format(*each) for each in (shape_of(dataset), shape))
            own = own if dataset else "no single raster"
            broken = [f"the source has {own}, and the archive {held}"]
        elif lossy and lossy.no_picture:
            not_held.append("its pixels, since the archive holds no picture")
        else:
            broken, ruined, notes = check_values(archive, [source], [dataset], tiles)
            has_table = any(file.name.lower().endswith(".vat.dbf") for file in archive.container.contents.files)
            not_held += ruined + missing_metadata(dataset, profile, ["attribute table"] if has_table else [])
            notes += _limits(dataset, source)
        if path.is_file():
            files, missing, namesakes = files_beside(files, path, archive.container, names_in(path.parent))
            not_held += missing
            if namesakes:
                notes.append(f"These are named like the source, and are not in the archive: {', '.join(namesakes)}.")
    if lossy and lossy.link:
        notes.append(f"The archive cannot be decoded without {lossy.link}. Keep that file safe.")
    quality = archive.header.quality
    return Verdict(
        archive=archive.container.path,
        source=os.fspath(source),
        ok=not broken and not not_held,
        promise=promise_of(archive.header),
        lossless=quality.lossless,
        max_error=quality.max_error,
        broken=broken,
        not_held=not_held,
        files=list(dict.fromkeys(files)),
        notes=notes,
        only_rasters=has_variables(source),
    )
