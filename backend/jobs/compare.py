"""Compare a source with an archive or another raster."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path as FilePath

import numpy as np

from ...definitions.errors import OptionError, RasterError
from ...definitions.location import Location
from ...definitions.options import CompareOptions, Path
from ..archive.coding import band_codings
from ..archive.container import Container, is_archive
from ..archive.contents import MAIN, PACKS
from ..archive.opening import open_raster
from ..archive.reader import Archive
from ..encoder.bands import BandOverrides, understand
from ..encoder.report import error_warnings, peak_warnings, spreads, subject
from ..encoder.survey import Survey
from ..metrics.measure import Measured, Meter, Sums
from ..metrics.results import AreaMetrics, CompareResult
from ..metrics.structure import HALO
from ..metrics.style import error_map_style
from ..output import checked_output, staged
from ..parallel import Progress, ProgressTracker, ordered_map, thread_count
from ..places.region import RegionMap
from ..products.opening import find_product
from ..raster.block import Block, Raster
from ..raster.colours import find_colours
from ..raster.geotiff import Write, geotiff_writer
from ..raster.grid import TileGrid, Window
from ..raster.pictures import shown_bands
from ..raster.profile import Band, Profile
from ..raster.remote_rasters import fetched, is_in_bucket
from ..remote.transfer import renamed

CACHE_BYTES = 400 << 20  # blocks overlap by their halo, so an archive's tiles are needed more than once
CROP = 160


def _check_alike(source: Profile, other: Profile) -> list[str]:
    kinds = {1: "band(s)", 2: "complex band(s)"}
    one, two = (f"{p.width} × {p.height} pixels with {len(p.bands)} {kinds[p.planes_a_band]}" for p in (source, other))
    if one != two:
        raise RasterError(f"The rasters differ in size: {one} against {two}. Compare rasters on the same grid.")
    if source.transform and other.transform:
        pixel = max(abs(source.transform[1]), abs(source.transform[2]))
        if not np.allclose(source.transform, other.transform, rtol=1e-9, atol=1e-3 * pixel):
            return ["The rasters lie in different places. They were compared pixel by pixel all the same."]
    return []


def _red_and_nir(profile: Profile, options: CompareOptions) -> tuple[int, int] | None:
    found = find_colours(profile) | {name: n - 1 for name, n in (("red", options.red), ("nir", options.nir)) if n}
    if max(found.values(), default=0) >= len(profile.bands):
        raise OptionError(f"The raster has {len(profile.bands)} band(s). Choose red and nir among them.")
    if "red" in found and "nir" in found and profile.planes_a_band == 1:
        return found["red"], found["nir"]
    if options.red or options.nir:
        raise OptionError("NDVI needs both a red and a near-infrared band of real numbers. Give red and nir.")
    return None


class _Comparison:
    def __init__(self, source: Raster, other: Raster, options: CompareOptions, progress: Progress) -> None:
        profile = source.profile
        self._source = source
        self._other = other
        self._pace = ProgressTracker(progress)
        self._notes = _check_alike(profile, other.profile)
        bands = _red_and_nir(profile, options)
        self._grid = TileGrid(profile.width, profile.height, 1024 if profile.planes <= 16 else 256)
        self._threads = thread_count(options.threads, self._grid.side**2 * max(profile.planes, 8))
        self._region = RegionMap(options, profile, self._grid, self._pace) if options.has_region else None
        self._notes += [*source.notes, *other.notes, *(self._region.notes if self._region else ())]
        self._stored = other if isinstance(other, Archive) and other.header.region and not self._region else None
        self._pace.begin(0.05)
        self._survey = found = self._surveyed()
        spectrum = [plane for plane in found.measured if found.valid[plane]]
        profiles = found.profile, other.profile.understood_like(found.profile)
        self._meter = Meter(profiles, found.peak, self._grid.side, spectrum, red_and_nir=bands)
        self._spots: dict[str, tuple[float, int, int]] = {}  # title: error, column, row
        self._sample: list[np.ndarray] = []

    def _surveyed(self) -> Survey:
        """The source, understood as it was for the archive, so that the figures are those of compress."""
        source = self._source
        other = self._other
        grid = self._grid
        if isinstance(other, Archive) and other.container.version > 1:
            profile = source.profile.understood_like(other.profile)
            return Survey(source, profile, grid, self._threads).read(range(len(grid)), progress=self._pace)
        return understand(source, grid, BandOverrides(), threads=self._threads, progress=self._pace)

    def _read(self, window: Window) -> tuple[Block, Block, np.ndarray]:
        source = self._source.read_block(window)
        if self._stored:
            other, priorities = self._stored.read_decoded(window)
            return source, other, priorities > 0
        inside = self._region.window(window) > 0 if self._region else np.zeros(window.shape, bool)
        return source, self._other.read_block(window), inside

    def _blocks(self) -> Iterator[tuple[Window, Measured, np.ndarray]]:
        def padded(window: Window) -> Window:
            return window._replace(width=window.width + HALO, height=window.height + HALO)

        def measure(item: tuple[Window, tuple[Block, Block, np.ndarray]]) -> tuple[Window, Measured, np.ndarray]:
            window, (source, other, inside) = item
            return window, self._meter.measure(source, other, inside), inside

        windows = map(self._grid.window, range(len(self._grid)))
        read = ((window, self._read(padded(window).overlap(self._source.profile.window))) for window in windows)
        return ordered_map(measure, read, self._threads)

    def _note_spots(self, window: Window, largest: np.ndarray, inside: np.ndarray) -> None:
        errors = np.nan_to_num(largest, nan=-1)
        inside = inside[: window.height, : window.width]
        for title, values in (
            ("The largest error", errors),
            ("The largest error in the region", np.where(inside, errors, -1)),
        ):
            row, column = np.unravel_index(values.argmax(), values.shape)
            if values[row, column] > self._spots.get(title, (-1,))[0]:
                self._spots[title] = float(values[row, column]), window.x + int(column), window.y + int(row)
        every = (self._grid.width * self._grid.height // 500_000) | 1
        self._sample.append(errors[errors >= 0][::every].copy())

    def _warnings(self, whole: AreaMetrics) -> list[str]:
        survey = self._survey
        errors = [band.rmse or 0 for band in whole.bands]
        codings = band_codings(self._other.header) if isinstance(self._other, Archive) else []
        notes = error_warnings(survey, errors, [n for n, coding in enumerate(codings) if coding.is_proportional])
        if changed := [n for n, band in enumerate(survey.profile.bands) if band.kind == "classes" and errors[n]]:
            notes.append(f"{subject(changed, 'looks', 'look')} like classes or flags, and values there have changed.")
        return notes + peak_warnings(survey, (whole.rmse or 0) ** 2)

    def run(self, write_errors: Write | None) -> CompareResult:
        profile = self._source.profile
        mismatches = 0
        outside = inside = Sums.none(profile.planes)
        self._pace.begin(0.97)
        for done, (window, measured, in_region) in enumerate(self._blocks(), 1):
            outside = outside + measured.areas[0]
            inside = inside + measured.areas[1]
            mismatches += measured.mismatches
            self._note_spots(window, measured.largest, in_region)
            if write_errors:
                write_errors(window, Block(measured.largest[None], np.empty((0, *window.shape), bool)))
            self._pace(done / len(self._grid), "Comparing")
        if mismatches:
            self._notes.append(
                f"{mismatches:,} samples are valid in only one of the rasters, and nodata or fill in the other. "
                "They were left out."
            )
        sums = outside + inside, outside, inside
        whole, *areas = (each.metrics(self._meter.peak, profile.planes_a_band) for each in sums)
        self._notes += self._warnings(whole)
        result = CompareResult(**vars(whole), mask_mismatches=mismatches, notes=self._notes)
        result = replace(result, spreads=spreads(self._survey))
        return replace(result, outside=areas[0], inside=areas[1]) if self._region or self._stored else result

    def report(self, result: CompareResult) -> str:
        from ..metrics.report import Crop, report

        profile = self._source.profile
        crops = []
        spots = {"The centre": (0.0, profile.width // 2, profile.height // 2)} | self._spots
        for title, (_, column, row) in spots.items():
            x = max(min(column - CROP // 2, profile.width - CROP), 0)
            y = max(min(row - CROP // 2, profile.height - CROP), 0)
            source, other, inside = self._read(Window(x, y, CROP, CROP).overlap(profile.window))
            one, two = map(shown_bands, self._meter.profiles, (source, other))
            largest = self._meter.measure(source, other, inside).largest
            crops.append(Crop(f"{title}: column {column}, row {row}", one, two, largest))
        facts = {
            "Source": self._source.files[0],
            "Compared": self._other.files[0],
            "Raster": f"{profile.width} × {profile.height} pixels, {len(profile.bands)} × {profile.type}",
            "Peak (range of the valid samples)": f"{self._meter.peak:g}",
        }
        if isinstance(self._other, Archive):
            size = self._other.container.size
            facts["Archive"] = f"{size:,} bytes, ratio {profile.raw_bytes / size:.2f}:1"
        return report(
            result,
            facts,
            band_names=[band.name for band in profile.bands],
            errors=np.concatenate(self._sample),
            crops=crops,
        )


def _compare_product(source: Path, container: Container, options: CompareOptions, progress: Progress) -> CompareResult:
    """An error map and a report are of the first raster."""
    from ..products.stack import Stack
    from ..verification.product import differing_files, originals

    headers = [container.header] if container.dataset else container.contents.rasters
    results = {}
    with originals(FilePath(source), container) as found:
        changed, not_held, gone = differing_files(container, found)
        for done, header in enumerate(headers):

            def report(share: float, stage: str, done: int = done) -> None:
                progress((done + share) / len(headers), stage)

            names = [name for member in header.members if (name := found.name_of(member))]
            if len(names) == len(header.members):
                own = options if done == 0 else replace(options, error_map=None, report=None, red=None, nir=None)
                archive = Archive(container.of_dataset(header.name), options, cache_bytes=CACHE_BYTES)
                with archive, closing(Stack(header.name, names, header.profile)) as stack:
                    stack.files += [os.fspath(source), *names]
                    results[header.name] = _compare_rasters(stack, archive, own, report)
    members = {member.path for header in container.contents.rasters for member in header.members}
    stored = {file.name for file in container.contents.files} - {*members, *PACKS, MAIN}
    changed = [name for name in changed if name in stored]
    return replace(
        next(
            iter(results.values()),
            CompareResult(samples=0, psnr=None, rmse=None, max_error=None, bias=None, ssim=None, ms_ssim=None),
        ),
        notes=[f"{name}: {note}" for name, result in results.items() for note in result.notes],
        datasets=results,
        identical_files=len(stored - {*changed, *gone}),
        differing_files=sorted([*changed, *not_held, *gone]),
    )


def compare(source: Path, other: Path, options: CompareOptions, progress: Progress) -> CompareResult:
    """Measure `other` against `source`. A product and its archive are compared raster by raster, and file by file."""
    location = Location(source)
    if is_in_bucket(location) and not is_archive(location):  # it may be a product
        with fetched(location.url) as copy:
            return renamed(compare(copy.path, other, options, progress), copy.folder, copy.parent)
    if is_archive(os.fspath(other)) and not is_archive(location):
        with Container(os.fspath(other), dataset=options.dataset) as container:
            if container.contents.product and find_product(source):
                return _compare_product(source, container, options, progress)
    with open_raster(source, options, CACHE_BYTES) as one, open_raster(other, options, CACHE_BYTES) as two:
        return _compare_rasters(one, two, options, progress)


def _compare_rasters(one: Raster, two: Raster, options: CompareOptions, progress: Progress) -> CompareResult:
    with ExitStack() as stack:
        inputs = [*one.files, *two.files, os.fspath(options.roi or "")]
        write_errors = None
        texts = {}
        page = checked_output(options.report, inputs) if options.report else None
        error_map = checked_output(options.error_map, inputs) if options.error_map else None
        style = checked_output(error_map.with_suffix(".qml"), inputs) if error_map else None
        if error_map and len({page, error_map, style}) < 3:
            raise OptionError("The report, the error map and its .qml style need three different names.")
        comparison = _Comparison(one, two, options, progress)
        for target in filter(None, (page, style)):
            texts[target] = FilePath(stack.enter_context(staged(target)))
        if error_map:
            profile = one.profile.placed_alike("float32", [Band("Largest error", nodata="nan")])
            write_errors = stack.enter_context(geotiff_writer(error_map, profile))
        result = comparison.run(write_errors)
        if style:
            texts[style].write_text(error_map_style(result.max_error or 0), "utf-8")
        if page:
            texts[page].write_text(comparison.report(result), "utf-8", "replace")
        progress(1, "Writing")
    paths = {name: os.fspath(path) for name in ("error_map", "report") if (path := getattr(options, name))}
    return replace(result, error_map=paths.get("error_map"), report=paths.get("report"))
