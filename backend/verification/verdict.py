"""Whether one archive is within the stated errors, and holds all that its source has."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from ...definitions.location import Location
from ..archive.band_coding import codings
from ..archive.coding import band_codings
from ..archive.container import Container
from ..archive.contents import EQUIVALENT, IDENTICAL, KEEP, LOSSY
from ..archive.header import Header
from ..archive.reader import Archive
from ..codec.tile import TileData
from ..encoder.bands import BandOverrides, glance
from ..encoder.report import error_warnings
from ..encoder.survey import Survey
from ..metrics.distortion import Distortion
from ..originals.splitting import worst
from ..products.stack import Stack
from ..raster.gdal_warnings import collecting_warnings, warning_notes
from ..raster.grid import Window
from ..raster.source import Source
from ..wording import numbered
from .extras import extras_of
from .files import held_files
from .holdings import missing_metadata
from .original import Original, open_original
from .results import BandError, Verdict
from .values import ValueCheck

Tiles = Iterable[tuple[Window, TileData]]
Restore = Callable[[Callable[[Header], Tiles]], list[str]]  # takes each raster's tiles, and says what fails


class Findings(NamedTuple):
    """What speaks against an archive, and what else is to be said. Each is a list that is added to."""

    broken: list[str]
    not_held: list[str]
    notes: list[str]
    errors: list[BandError]

    @staticmethod
    def none() -> Findings:
        """To start from."""
        return Findings([], [], [], [])

    def verdict(self, container: Container, source: str, coding: list[str], files: list[str]) -> Verdict:
        """Only what has been restored can be identical."""
        contents = container.contents
        headers = contents.rasters if not container.dataset else [container.header]
        is_lossless = all(header.quality.lossless for header in headers)
        kind = contents.source.kind if contents.source and not container.dataset else EQUIVALENT
        kind = KEEP if self.broken or self.not_held else worst([kind, IDENTICAL if is_lossless else LOSSY])
        return Verdict(
            archive=container.path,
            source=source,
            ok=kind != KEEP,
            promise=coding,
            lossless=is_lossless,
            max_error=max((header.quality.max_error for header in headers), default=0.0),
            broken=self.broken,
            not_held=self.not_held,
            files=list(dict.fromkeys(files)),
            notes=self.notes,
            kind=kind,
            errors=self.errors,
        )


def shape_of(dataset: Any) -> tuple[int, int, int]:
    """The width, height and number of bands of a rasterio dataset; zeros for None."""
    return (dataset.width, dataset.height, dataset.count) if dataset else (0, 0, 0)


def coding_lines(header: Header) -> list[str]:
    """A line for each way in which the raster's bands are coded, with its bound if it has one."""
    return codings(band_codings(header))


def _understood(archive: Archive, sources: list[str]) -> Survey:
    """Only for warnings, and for what version 1 did not look for. No value that is tested comes from here."""
    is_understood = archive.container.version > 1
    with closing(Stack("", sources, archive.profile) if is_understood else Source(sources[0])) as raster:
        return glance(raster, BandOverrides())


def _band_errors(header: Header, errors: Distortion, rmse: list[float]) -> list[BandError]:
    return [
        BandError(
            dataset=header.name,
            band=index + 1,
            name=band.name,
            unit=band.physical_unit,
            max_error=abs(band.scale) * float(largest),
            rmse=abs(band.scale) * own,
        )
        for index, (band, largest, own) in enumerate(zip(header.profile.bands, errors.largest, rmse))
        if largest
    ]


def checking_values(archive: Archive, sources: list[str], datasets: list[Any], tiles: Tiles, found: Findings) -> Tiles:
    """Passes the tiles on. After the last, `found` has how they compare with `datasets`, the open `sources`."""
    header = archive.header
    check = ValueCheck(archive.header, datasets)
    for window, tile in tiles:
        check.add(window, tile)
        yield window, tile
    broken = check.broken()
    notes = check.hidden_note()
    errors = check.errors
    rmse = [math.sqrt(squares / max(count, 1)) for squares, count in zip(errors.squares, errors.count)]
    if errors.max_error and not broken:
        survey = _understood(archive, sources)
        notes += error_warnings(survey, rmse, [n for n, c in enumerate(band_codings(header)) if c.is_proportional])
        changed = [(n + 1, band) for n, band in enumerate(survey.profile.bands) if rmse[n]]
        if archive.container.version == 1:
            if classes := [number for number, band in changed if band.kind == "classes"]:
                found.not_held.append(f"the exact values of {numbered(classes)}, which look like classes or flags")
            if filled := [number for number, band in changed if band.fill]:
                notes.append(f"The untagged fill of {numbered(filled)} was coded as data. Compress the source again.")
    found.broken.extend(f"in {header.name}, {fault}" if header.name else fault for fault in broken)
    found.notes.extend(f"{header.name}: {note}" if header.name else note for note in notes)
    found.errors.extend(_band_errors(header, errors, rmse))


def _judge_by_gdal(archive: Archive, source: str, original: Original, found: Findings) -> None:
    """For an archive that does not have this file's remainder, and so holds no more than GDAL's view of it."""
    contents = archive.container.contents
    has_table = any(file.name.lower().endswith(".vat.dbf") for file in contents.files)
    missing = missing_metadata(original.dataset, archive.profile, ["attribute table"] if has_table else [])
    found.not_held.extend([*original.rest, *missing])
    if contents.source and not archive.container.dataset:
        found.not_held.extend(
            contents.source.lacks or [f"{Path(source).name} as it is now: it was made from other bytes"]
        )
    elif not Location(source).is_path or Location(source).pack:
        found.not_held.append("the rest of the file that the raster was read from")
    else:
        found.not_held.extend(extras_of(Path(source), {"": source}))


def judge(
    archive: Archive, source: str, tiles: Tiles, names_in: Callable[[Path], list[str]], restore: Restore
) -> Verdict:
    """`tiles` are those of the archive that decode. `names_in` lists a folder."""
    container = archive.container
    profile = archive.profile
    lossy = archive.header.lossy
    found = Findings.none()
    warnings: list[str] = []
    with collecting_warnings(warnings), open_original(source) as original:
        dataset = original.dataset
        origin = container.contents.source
        files = held_files(container, Path(source), original, names_in)
        shape = profile.width, profile.height, len(profile.bands)
        if shape_of(dataset) != shape:
            own, held = ("{} × {} pixels with {} band(s)".format(*each) for each in (shape_of(dataset), shape))
            found.broken.append(f"the source has {own if dataset else 'no single raster'}, and the archive {held}")
        elif lossy and lossy.no_picture:
            found.not_held.append("its pixels, since the archive holds no picture")
        else:
            checked = checking_values(archive, [source], [dataset], tiles=tiles, found=found)
            if origin and files.has_source:
                found.broken.extend(restore(lambda header: checked))
                found.not_held.extend(origin.lacks)
            deque(checked, 0)
            if not files.has_source:
                _judge_by_gdal(archive, source, original, found)
    found.not_held.extend(name for name in files.missing if not any(name in what for what in found.not_held))
    if files.namesakes:
        found.notes.append(
            f"These are named like the source, and are not in the archive: {', '.join(files.namesakes)}."
        )
    if lossy and lossy.link:
        found.notes.append(f"The archive cannot be decoded without {lossy.link}. Keep that file safe.")
    found.notes.extend(warning_notes(warnings))
    return found.verdict(container, source, coding_lines(archive.header), files.held)
