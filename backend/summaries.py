"""Results in words, for the command line and the Processing log."""

from __future__ import annotations

import math
import re
from typing import Any

from . import results


def size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 1000 or unit == "TB":
            break
        count /= 1000
    return f"{count:,.0f} bytes" if unit == "bytes" else f"{count:.1f} {unit}"


def number(value: float | None, digits: str = ".4g") -> str:
    return "n/a" if value is None else "∞" if value == math.inf else format(value, digits)


def _quality(psnr: float | None, max_error: float | None) -> str:
    if max_error == 0:
        return "PSNR infinite, largest error 0"
    return f"PSNR {number(psnr, '.2f')} dB, largest error {number(max_error, '.6g')}"


def _size_and_quality(result: results.CompressResult | results.ArchiveInfo) -> str:
    exact = f" ({result.bytes:,} bytes)" if result.bytes >= 1000 else ""
    return (
        f"{size(result.bytes)}{exact}, ratio {result.ratio:.2f}:1, {result.bits:.3f} bits a sample, "
        f"{_quality(result.psnr, result.max_error)}{', lossless' if result.lossless else ''}"
    )


def _info(info: results.ArchiveInfo) -> list[str]:
    name = re.search(r'"([^"]*)"', info.crs)
    bounds = dict.fromkeys("lossy" if b is None else f"within {b:g}" if b else "lossless" for b in info.bounds)
    lines = [
        f"{info.path}: Terrafold archive, format {info.format_version}",
        f"Raster: {info.width} × {info.height} pixels, {info.bands} × {info.type}, in {info.tiles} tile(s)",
        f"CRS: {name.group(1) if name else 'none'}",
        f"Nodata: {', '.join(dict.fromkeys(value or 'none' for value in info.nodata))}; mask: {info.mask or 'none'}",
        f"Bands are coded: {', '.join(bounds)}",
        f"Size: {_size_and_quality(info)}",
    ]
    if info.model_bytes:
        lines.append(f"Trained model: within the archive, {size(info.model_bytes)}")
    if info.linked_model:
        lines.append(f"Trained model: linked. Decoding needs the file {info.linked_model!r}.")
    if not info.has_picture:
        lines.append("It holds no picture, and can only be classified.")
    if info.has_region:
        lines.append(f"Region of interest: {_quality(info.region_psnr, info.region_max_error)}")
    return lines


def _metrics(label: str, metrics: results.Metrics) -> str:
    return (
        f"{label}: {_quality(metrics.psnr, metrics.max_error)}, RMSE {number(metrics.rmse)}, "
        f"bias {number(metrics.bias, '.3g')}, SSIM {number(metrics.ssim, '.4f')}, "
        f"MS-SSIM {number(metrics.ms_ssim, '.4f')}"
    )


def _comparison(result: results.CompareResult) -> list[str]:
    lines = []
    for label, area in (("All bands", result), ("Inside the region", result.inside), ("Outside", result.outside)):
        if area:
            lines.append(_metrics(label, area))
            if area.spectral_angle is not None:
                lines.append(f"  mean spectral angle {area.spectral_angle:.3f}°")
            if area.ndvi_rmse is not None:
                lines.append(f"  NDVI: RMSE {number(area.ndvi_rmse)}, largest error {number(area.ndvi_max_error)}")
    if 1 < len(result.bands) <= 16:
        lines += [_metrics(f"Band {band}", metrics) for band, metrics in enumerate(result.bands, 1)]
    return lines + [f"Wrote {path}" for path in (result.error_map, result.report) if path]


def _training(result: results.TrainResult) -> list[str]:
    classes = f", {len(result.classes)} classes" if result.classes else ""
    lines = [f"{result.output}: {result.steps:,} steps on {result.examples:,} examples{classes}."]
    if result.measure:
        lines.append(
            f"On validation examples, {result.measure}: {result.score:.3f} (before: {result.starting_score:.3f})."
        )
    for row in result.trials:
        angle = f", spectral angle {row.spectral_angle:.3f}°" if row.spectral_angle is not None else ""
        lines.append(f"{row.codec:>15}: {row.bits:.3f} bits a sample, PSNR {number(row.psnr, '.2f')} dB{angle}")
    written = [f"Wrote {path}" for path in (*result.points, result.report) if path]
    return [*lines, result.verdict, *written] if result.verdict else lines + written


def _region(result: results.CompressResult | results.DecompressResult) -> list[str]:
    return [f"Region of interest: {result.region_output}"] if result.region_output else []


def _classes(result: results.ClassifyResult) -> list[str]:
    total = sum(result.counts)
    lines = [f"{result.output}: {total:,} patches of {result.patch} × {result.patch} pixels"]
    lines += [f"{count / total:>7.1%}  {name}" for name, count in zip(result.classes, result.counts)]
    if result.accuracy is not None:
        lines.append(f"On examples that were left out in turn, the accuracy is {result.accuracy:.2f}.")
    return [*lines, f"Wrote {result.raster_output}"] if result.raster_output else lines


def _diagnosis(result: results.DoctorResult) -> list[str]:
    lines = []
    for section, facts in result.facts.items():
        lines += [section, *(f"  {name}: {value}" for name, value in facts.items())]
    for fault in result.faults:
        lines += [f"Fault: {fault.problem}", f"  Remedy: {fault.remedy}"]
    return lines if result.faults else [*lines, "No fault was found."]


def summary(result: Any) -> list[str]:
    if isinstance(result, results.CompressResult):
        areas = (("Inside the region", result.inside), ("Outside", result.outside))
        regional = [f"{label}: {_quality(area.psnr, area.max_error)}" for label, area in areas if area and area.samples]
        return [f"{result.output}: {_size_and_quality(result)}", *regional, *_region(result)]
    if isinstance(result, results.DecompressResult):
        line = f"{result.output}: {result.width} × {result.height} pixels, {result.bands} band(s), {size(result.bytes)}"
        return [f"{line}, enhanced" if result.enhanced else line, *_region(result)]
    if isinstance(result, results.ClassifyResult):
        return _classes(result)
    if isinstance(result, results.VerifyResult):
        return [f"OK: all {result.tiles} tile(s) decode and match their checksums."] if result.ok else []
    if isinstance(result, results.CompareResult):
        return _comparison(result)
    if isinstance(result, results.IndexResult):
        return [
            f"{result.catalog}: {result.patches:,} patches, {result.new_patches:,} of them new. Files: {result.added} "
            f"added or updated, {result.unchanged} unchanged, {result.removed} removed, {len(result.failed)} failed."
        ]
    if isinstance(result, results.SearchResult):
        return [
            f"{h.rank:>3}  {h.distance:.4f}  {h.source}  window {' '.join(map(str, h.window))}  patch {h.patch}"
            for h in result.hits
        ] or ["No patch matches."]
    if isinstance(result, results.BatchResult):
        return [
            *(line for written in result.written for line in summary(written)),
            *(f"Failed: {failure.cause}" for failure in result.failed),
            f"{len(result.written)} compressed, {result.skipped} finished earlier, {len(result.failed)} failed.",
        ]
    if isinstance(result, results.TrainResult):
        return _training(result)
    if isinstance(result, results.DoctorResult):
        return _diagnosis(result)
    return _info(result) if isinstance(result, results.ArchiveInfo) else []
