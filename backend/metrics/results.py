"""How far a raster is from its source: the result of `compare`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..wording import BANDS_LISTED, against_spread, listed, number, quality_text


@dataclass(frozen=True)
class Metrics:
    """The errors of one band, or of all. A metric is None without valid samples, or if the area is too small for it.

    Attributes:
        bias: The mean of decoded − source.
        ssim: Structural similarity, at most 1.
        ms_ssim: The same over five scales.
    """

    samples: int
    psnr: float | None
    rmse: float | None
    max_error: float | None
    bias: float | None
    ssim: float | None
    ms_ssim: float | None


@dataclass(frozen=True)
class AreaMetrics(Metrics):
    """Metrics over all bands of an area, and for each band.

    Attributes:
        spectral_angle: Mean, in degrees.
    """

    spectral_angle: float | None = None
    ndvi_rmse: float | None = None
    ndvi_max_error: float | None = None
    bands: list[Metrics] = field(default_factory=list)


@dataclass(frozen=True)
class CompareResult(AreaMetrics):
    """How far a raster is from its source.

    Attributes:
        mask_mismatches: Samples that are valid in one raster only.
        spreads: By band, a standard deviation of the source that outliers do not move.
        datasets: For a product, the comparison of each raster by its name. The other fields are those of the first.
        differing_files: For a product, the files that differ or that only one side has.
    """

    mask_mismatches: int = 0
    inside: AreaMetrics | None = None
    outside: AreaMetrics | None = None
    error_map: str | None = None
    report: str | None = None
    notes: list[str] = field(default_factory=list)
    spreads: list[float] = field(default_factory=list)
    datasets: dict[str, CompareResult] = field(default_factory=dict)
    identical_files: int = 0
    differing_files: list[str] = field(default_factory=list)

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        if self.datasets or self.identical_files or self.differing_files:
            return self._product_summary()
        lines = []
        for label, area in (("All bands", self), ("Inside the region", self.inside), ("Outside", self.outside)):
            if area:
                lines.append(_metrics(label, area))
                if area.spectral_angle is not None:
                    lines.append(f"  mean spectral angle {area.spectral_angle:.3f}°")
                if area.ndvi_rmse is not None:
                    lines.append(f"  NDVI: RMSE {number(area.ndvi_rmse)}, largest error {number(area.ndvi_max_error)}")
        if len(self.bands) <= BANDS_LISTED:
            lines += [_metrics(f"Band {n}", *band) for n, band in enumerate(zip(self.bands, self.spreads), 1)]
        return lines + [f"Wrote {path}" for path in (self.error_map, self.report) if path]

    def _product_summary(self) -> list[str]:
        lines = []
        for name, own in self.datasets.items():
            lines.append(name)
            if own.max_error or own.report or own.error_map:
                lines += [f"  {line}" for line in own.summary()]
            else:
                lines.append("  Every value is the same.")
        files = f"{self.identical_files} other file(s) are identical."
        if self.differing_files:
            files += f" These differ, or are only on one side: {listed(self.differing_files)}."
        return [*lines, files]


def _metrics(label: str, metrics: Metrics, spread: float = 0) -> str:
    largest = f" ({metrics.max_error / spread:.0%} of the spread)" if metrics.max_error and spread else ""
    return (
        f"{label}: {quality_text(metrics.psnr, metrics.max_error)}{largest}, "
        f"RMSE {number(metrics.rmse)}{against_spread(metrics.rmse, spread)}, bias {number(metrics.bias, '.3g')}, "
        f"SSIM {number(metrics.ssim, '.4f')}, MS-SSIM {number(metrics.ms_ssim, '.4f')}"
    )
