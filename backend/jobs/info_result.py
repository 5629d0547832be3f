"""The result of `info`."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from ..archive.band_coding import BandCoding, codings, mode_of
from ..raster.statistics import BandStatistics
from ..wording import BANDS_LISTED, number, on_disk, quality_text, size
from .datasets import KIND_WORDS, DatasetInfo, dataset_lines, rate_and_quality


@dataclass(frozen=True)
class ArchiveInfo:
    """What an archive's header says. For a product, the raster is `dataset`, and sizes are those of the whole.

    Attributes:
        crs: WKT.
        transform: In GDAL's order.
        bounds: By band: 0 if lossless, None if lossy or within a relative bound.
        side_files: The endings of those that it stores; * stands for the raster's suffix.
        model_bytes: Of a trained model within the archive.
        linked_model: The name of a model file that it cannot be decoded without.
        has_picture: False for a task codec without a decoder.
        overviews: The levels that are stored for drawing.
        statistics: By band, for a raster of more than a few tiles. None for a band that has none.
        source: The name of the file or folder that it was made from. This and the next two are empty before format 3.
        source_bytes: What that took on disk.
        kind: How that comes back, as in `Verdict`.
        is_stored: The source's file is stored as it is, or transcoded, and not coded in tiles.
    """

    path: str
    format_version: int
    width: int
    height: int
    bands: int
    type: str
    crs: str
    transform: tuple[float, ...] | None
    nodata: list[str | None]
    band_names: list[str]
    band_roles: list[str]
    mask: str
    tile: int
    tiles: int
    bytes: int
    ratio: float
    bits: float
    psnr: float
    max_error: float
    lossless: bool
    bounds: list[float | None]
    has_region: bool
    region_psnr: float | None
    region_max_error: float | None
    models: list[str]
    model_bytes: int
    linked_model: str
    style: str
    has_picture: bool = True
    codings: list[BandCoding] = field(default_factory=list)
    side_files: list[str] = field(default_factory=list)
    product: str = ""
    sensor: str = ""
    dataset: str = ""
    datasets: list[DatasetInfo] = field(default_factory=list)
    stored_files: list[str] = field(default_factory=list)
    overviews: list[int] = field(default_factory=list)
    statistics: list[BandStatistics | None] = field(default_factory=list)
    source: str = ""
    source_bytes: int = 0
    kind: str = ""
    is_stored: bool = False

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        if self.product and not self.dataset:
            return [
                f"{self.path}: Terrafold archive of {self.product}",
                *_original(self),
                *dataset_lines([], self.stored_files),
            ]
        modes = dict.fromkeys(map(mode_of, self.codings))
        by_band = codings(self.codings)
        raster = f"Raster {self.dataset}".strip()
        name = re.search(r'"([^"]*)"', self.crs)
        nodata = ", ".join(dict.fromkeys(value or "none" for value in self.nodata))
        lines = [
            f"{self.path}: Terrafold archive, format {self.format_version}",
            f"{raster}: {self.width} × {self.height} pixels, {self.bands} × {self.type}, in {self.tiles} tile(s)",
            f"CRS: {name.group(1) if name else 'none'}",
            f"Nodata: {nodata}; mask: {self.mask or 'none'}",
            f"Bands are coded: {', '.join(modes)}",
            *(f"  {line}" for line in by_band if len(by_band) > 1 or not line.endswith(f": {next(iter(modes))}")),
            f"Size: {on_disk(self.source_bytes, self.bytes)}",
            f"  {rate_and_quality(self.ratio, self.bits, self.psnr, self.max_error, lossless=self.lossless)}",
            *_original(self),
        ]
        if self.product:
            sensor = f" ({self.sensor})" if self.sensor else ""
            lines += [
                f"Product: {self.product}{sensor}. Its datasets:",
                *dataset_lines(self.datasets, self.stored_files),
            ]
        if self.overviews:
            lines.append(f"Overviews for drawing: {', '.join(f'1:{1 << level}' for level in self.overviews)}")
        for band, own in enumerate(self.statistics[:BANDS_LISTED], 1):
            if own:
                span = f"{number(own.minimum, '.6g')} to {number(own.maximum, '.6g')}"
                lines.append(
                    f"  Band {band}: {span}, mean {number(own.mean, '.6g')}, deviation {number(own.deviation)}"
                )
        if self.side_files:
            lines.append(f"Side files: {', '.join(ending.lstrip('*') for ending in self.side_files)}")
        if self.model_bytes:
            lines.append(f"Trained model: within the archive, {size(self.model_bytes)}")
        if self.linked_model:
            lines.append(f"Trained model: linked. Decoding needs the file {self.linked_model!r}.")
        if not self.has_picture:
            lines.append("It holds no picture, and can only be classified.")
        if self.has_region:
            lines.append(f"Region of interest: {quality_text(self.region_psnr, self.region_max_error)}")
        return lines


def _original(info: ArchiveInfo) -> list[str]:
    stored = " It is stored as it is, or transcoded." if info.is_stored else ""
    words = KIND_WORDS.get(info.kind, "Not all of it is held: keep it.")
    return [f"Source: {info.source}. {words}{stored}"] if info.source else []
