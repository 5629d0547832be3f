"""The result of `compress`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..encoder.qualities import AreaQuality, BandQuality, band_lines
from ..wording import on_disk, quality_text
from .datasets import KIND_WORDS, DatasetQuality, dataset_lines, rate_and_quality


@dataclass(frozen=True)
class CompressResult:
    """What `compress` wrote, and the quality that it measured.

    For a product, `psnr` and `max_error` are the worst of its rasters, and `bands` and regions are of the first.

    Attributes:
        ratio: The raw size of the samples over the size of the file.
        bits: Of the whole file, for each sample.
        psnr: In dB, over valid samples, with their range as the peak.
        max_error: In stored units.
        target_met: False if a note says that the size or the quality of the region was missed.
        inside: The quality in the region of interest, if there is one.
        notes: What the user should know before deleting the original.
        source_bytes: What the source takes on disk; 0 if it is no file.
        kind: How the source comes back, as in `Verdict`.
        not_held: If the kind is "keep": what the source has and the archive lacks.
        files: Those of the source that the archive holds.
    """

    output: str
    bytes: int
    ratio: float
    bits: float
    psnr: float
    max_error: float
    lossless: bool
    target_met: bool
    inside: AreaQuality | None
    outside: AreaQuality | None
    notes: list[str]
    region_output: str | None = None
    bands: list[BandQuality] = field(default_factory=list)
    source_bytes: int = 0
    datasets: list[DatasetQuality] = field(default_factory=list)
    stored_files: list[str] = field(default_factory=list)
    kind: str = "keep"
    not_held: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)

    def headline(self) -> list[str]:
        """The bytes on disk, the quality, and how the source comes back."""
        rate = rate_and_quality(self.ratio, self.bits, self.psnr, self.max_error, lossless=self.lossless)
        lines = [f"{self.output}: {on_disk(self.source_bytes, self.bytes)}", f"  {rate}"]
        if self.not_held:
            lines.append(f"KEEP the source: the archive does not hold {'; '.join(self.not_held)}.")
        elif self.source_bytes and self.kind in KIND_WORDS:
            lines.append(f"{self.kind.capitalize()}. {KIND_WORDS[self.kind]}")
        for label, area in (("Inside the region", self.inside), ("Outside", self.outside)):
            if area and area.samples:
                lines.append(f"{label}: {quality_text(area.psnr, area.max_error)}")
        if self.region_output:
            lines.append(f"Region of interest: {self.region_output}")
        return lines

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        if self.datasets or self.stored_files:
            return self.headline() + dataset_lines(self.datasets, self.stored_files)
        return self.headline() + ([] if self.lossless or not self.bands else band_lines(self.bands))
