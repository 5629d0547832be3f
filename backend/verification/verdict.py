"""Whether one archive keeps its promise, and holds all that its source has."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ..archive.coding import band_codings
from ..archive.reader import Archive
from ..codec.tile import TileData
from ..encoder.bands import Overrules, glance
from ..encoder.report import error_warnings
from ..encoder.survey import Survey
from ..raster.block import markers_of
from ..raster.grid import Window
from ..raster.names import is_gdal_name
from ..raster.source import Source
from ..results import Verdict
from ..summaries import codings, numbered
from .holdings import files_beside, missing_metadata
from .original import StoredValues, open_original
from .values import ValueCheck

Tiles = Iterable[tuple[Window, TileData]]


def _shape(width: int, height: int, bands: int) -> str:
    return f"{width} × {height} pixels with {bands} band(s)"


def _understood(archive: Archive, source: str) -> Survey:
    """Only for warnings, and for what version 1 did not look for. No value that is tested comes from here."""
    with closing(Source(source)) as raster:
        if archive.container.version > 1:
            raster.profile = raster.profile.understood_like(archive.profile)
        return glance(raster, Overrules())


def _check_values(archive: Archive, source: str, dataset: Any, tiles: Tiles) -> tuple[list[str], list[str], list[str]]:
    """How the promise is broken, what is ruined although it is kept, and notes."""
    header, profile = archive.header, archive.profile
    markers = [markers_of(profile, band) for band in range(len(profile.bands))]
    check = ValueCheck(header, StoredValues(dataset), markers)
    for window, tile in tiles:
        check.add(window, tile)
    broken, ruined, notes, errors = check.broken(), [], check.hidden_note(), check.errors
    if errors.max_error and not broken:
        survey = _understood(archive, source)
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
    if any(key.startswith("EXIF_") for key in dataset.tags()) or "EXIF" in dataset.tag_namespaces():
        yield "The EXIF tags are held as text, which photo programs do not read. A thumbnail or maker note is not held."


def judge(archive: Archive, source: str, tiles: Tiles, names_in: Callable[[Path], list[str]]) -> Verdict:
    """`tiles` are those of the archive that decode. `names_in` lists a folder."""
    profile, lossy, path = archive.profile, archive.header.lossy, Path(source)
    with open_original(source) as (dataset, files, not_held):
        own = _shape(dataset.width, dataset.height, dataset.count) if dataset else "no single raster"
        broken, notes = list[str](), list[str]()
        if own != (held := _shape(profile.width, profile.height, len(profile.bands))):
            broken = [f"the source has {own}, and the archive {held}"]
        elif lossy and lossy.no_picture:
            not_held.append("its pixels, since the archive holds no picture")
        else:
            broken, ruined, notes = _check_values(archive, source, dataset, tiles)
            not_held += ruined + missing_metadata(dataset, archive.container)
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
        promise=codings(band_codings(archive.header)),
        lossless=quality.lossless,
        max_error=quality.max_error,
        broken=broken,
        not_held=not_held,
        files=list(dict.fromkeys(files)),
        notes=notes,
    )
