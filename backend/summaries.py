"""Results in words, for the command line and the Processing log."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from . import results

BANDS_LISTED = 16


def size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 1000 or unit == "TB":
            break
        count /= 1000
    return f"{count:,.0f} bytes" if unit == "bytes" else f"{count:.1f} {unit}"


def number(value: float | None, digits: str = ".4g") -> str:
    return "n/a" if value is None else "∞" if value == math.inf else format(value, digits)


def listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def numbered(bands: Sequence[int]) -> str:
    """ "band 2", or "bands 1 to 4, 7", from their numbers in rising order."""
    runs = [[band for _, band in run] for _, run in groupby(enumerate(bands), lambda item: item[1] - item[0])]
    spans = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs[:8]]
    more = f" and {sum(map(len, runs[8:]))} more" if runs[8:] else ""
    return f"band{'s' if len(bands) > 1 else ''} {', '.join(spans)}{more}"


def _mode(band: results.BandCoding) -> str:
    if band.bound:
        return f"within {100 * band.bound:g}%" if band.mode == "relative" else f"within {band.bound:g}"
    return "lossy in the logarithm" if band.transform == "log" else band.mode


def _coding(band: results.BandCoding, groups: int) -> str:
    words = [_mode(band)] if band.kind == "measurement" else [band.kind, _mode(band)]
    if groups > 1 and band.step_group:
        words.append(f"step {band.step_group}")
    if band.fill:
        words.append(f"exact fill of {' and '.join(band.fill)}")
    return ", ".join(words)


def codings(bands: Sequence[results.BandCoding]) -> list[str]:
    """A line for each way in which bands are coded."""
    groups, by_text = max((band.step_group or 0 for band in bands), default=0), dict[str, list[int]]()
    for band in bands:
        by_text.setdefault(_coding(band, groups), []).append(band.band)
    lines = [f"{numbered(own).capitalize()}: {text}" for text, own in by_text.items()]
    return lines if len(lines) <= BANDS_LISTED else [*lines[:BANDS_LISTED], "The JSON output has the other bands."]


def _against(rmse: float | None, spread: float) -> str:
    return f" ({rmse / spread:.1%} of the spread, {number(spread)})" if rmse and spread else ""


def _physical(value: float, unit: str) -> str:
    return f"{number(value, '.3g' if value < 100 else '.6g')} {unit}".rstrip()


def _band_qualities(bands: list[results.BandQuality]) -> list[str]:
    """Of many bands, those that lose the largest share of their spread."""
    groups, lines = max(band.step_group or 0 for band in bands), []
    if len(bands) > BANDS_LISTED:
        lines = [*(f"  {line}" for line in codings(bands)), f"  The worst of {len(bands)} bands:"]
        bands = sorted(bands, key=lambda band: -band.rmse / (band.spread or math.inf))[:5]
    for band in bands:
        line = f"  Band {band.band} {band.name}".rstrip() + f": {_coding(band, groups)}"
        if band.max_error:
            line += f"; RMS error {number(band.rmse)}{_against(band.rmse, band.spread)}"
            line += f", largest {number(band.max_error)}"
            line += (
                f" or {_physical(band.max_error * band.scale, band.unit)}"
                if band.scale != 1
                else f" {band.unit}".rstrip()
            )
            line += f" ({band.max_error / band.spread:.0%})" if band.spread else ""
            line += f", at most {band.max_decibels:.2f} dB" if band.max_decibels else ""
            line += f", at most {band.max_relative_error:.3%} of a value" if band.max_relative_error else ""
        lines.append(line)
    return lines


KIND_WORDS = {
    "identical": "The source's own bytes come back.",
    "equivalent": "Every value and all the rest of the source come back, encoded anew.",
    "lossy": "All of the source comes back but its exact values.",
}


def _on_disk(before: int, after: int) -> str:
    exact = f" ({after:,} bytes)" if after >= 1000 else ""
    return (
        f"{size(before)} to {size(after)}{exact}, {after / before:.1%} of the source"
        if before
        else f"{size(after)}{exact}"
    )


def _compression(result: results.CompressResult) -> list[str]:
    areas = (("Inside the region", result.inside), ("Outside", result.outside))
    regional = [f"{label}: {_quality(area.psnr, area.max_error)}" for label, area in areas if area and area.samples]
    verdict = f"KEEP the source: the archive does not hold {'; '.join(result.not_held)}."
    if not result.not_held:
        verdict = f"{result.kind.capitalize()}: {KIND_WORDS[result.kind][0].lower()}{KIND_WORDS[result.kind][1:]}"
    lines = [f"{result.output}: {_on_disk(result.source_bytes, result.bytes)}", f"  {_rate_and_quality(result)}"]
    return [*lines, *([verdict] if result.source_bytes or result.not_held else []), *regional, *_region(result)]


def _quality(psnr: float | None, max_error: float | None) -> str:
    if max_error == 0:
        return "PSNR infinite, largest error 0"
    return f"PSNR {number(psnr, '.2f')} dB, largest error {number(max_error, '.6g')}"


def _rate_and_quality(result: results.CompressResult | results.ArchiveInfo) -> str:
    return (
        f"Against uncompressed samples: ratio {result.ratio:.2f}:1, {result.bits:.3f} bits a sample, "
        f"{_quality(result.psnr, result.max_error)}{', lossless' if result.lossless else ''}"
    )


def _datasets(datasets: Sequence[results.DatasetInfo], stored_files: list[str]) -> list[str]:
    lines = []
    for own in datasets:
        names = f" ({listed(own.band_names)})" if len(own.band_names) > 1 and all(own.band_names) else ""
        quality = "lossless" if own.lossless else _quality(own.psnr, own.max_error)
        shape = f"{own.width} × {own.height} pixels, {len(own.band_names)} × {own.type}"
        lines.append(f"  {own.name}: {shape}{names}, {size(own.bytes)}, {quality}")
        if isinstance(own, results.DatasetQuality) and not own.lossless:
            lines += [f"  {line}" for line in _band_qualities(own.bands)]
    return [*lines, f"  {len(stored_files)} file(s) stored as they are"] if stored_files else lines


def _original(info: results.ArchiveInfo) -> list[str]:
    stored = " It is stored as it is, or transcoded." if info.is_stored else ""
    words = KIND_WORDS.get(info.kind, "Not all of it is held: keep it.")
    return [f"Source: {info.source}. {words}{stored}"] if info.source else []


def _info(info: results.ArchiveInfo) -> list[str]:
    if info.product and not info.dataset:
        return [
            f"{info.path}: Terrafold archive of {info.product}",
            *_original(info),
            *_datasets([], info.stored_files),
        ]
    modes, by_band = dict.fromkeys(map(_mode, info.codings)), codings(info.codings)
    raster = f"Raster {info.dataset}".strip()
    name = re.search(r'"([^"]*)"', info.crs)
    lines = [
        f"{info.path}: Terrafold archive, format {info.format_version}",
        f"{raster}: {info.width} × {info.height} pixels, {info.bands} × {info.type}, in {info.tiles} tile(s)",
        f"CRS: {name.group(1) if name else 'none'}",
        f"Nodata: {', '.join(dict.fromkeys(value or 'none' for value in info.nodata))}; mask: {info.mask or 'none'}",
        f"Bands are coded: {', '.join(modes)}",
        *(f"  {line}" for line in by_band if len(by_band) > 1 or not line.endswith(f": {next(iter(modes))}")),
        f"Size: {_on_disk(info.source_bytes, info.bytes)}",
        f"  {_rate_and_quality(info)}",
        *_original(info),
    ]
    if info.product:
        sensor = f" ({info.sensor})" if info.sensor else ""
        lines += [f"Product: {info.product}{sensor}. Its datasets:", *_datasets(info.datasets, info.stored_files)]
    if info.overviews:
        lines.append(f"Overviews for drawing: {', '.join(f'1:{1 << level}' for level in info.overviews)}")
    for band, own in enumerate(info.statistics[:BANDS_LISTED], 1):
        if own:
            span = f"{number(own.minimum, '.6g')} to {number(own.maximum, '.6g')}"
            lines.append(f"  Band {band}: {span}, mean {number(own.mean, '.6g')}, deviation {number(own.deviation)}")
    if info.side_files:
        lines.append(f"Side files: {', '.join(ending.lstrip('*') for ending in info.side_files)}")
    if info.model_bytes:
        lines.append(f"Trained model: within the archive, {size(info.model_bytes)}")
    if info.linked_model:
        lines.append(f"Trained model: linked. Decoding needs the file {info.linked_model!r}.")
    if not info.has_picture:
        lines.append("It holds no picture, and can only be classified.")
    if info.has_region:
        lines.append(f"Region of interest: {_quality(info.region_psnr, info.region_max_error)}")
    return lines


def _metrics(label: str, metrics: results.Metrics, spread: float = 0) -> str:
    largest = f" ({metrics.max_error / spread:.0%} of the spread)" if metrics.max_error and spread else ""
    return (
        f"{label}: {_quality(metrics.psnr, metrics.max_error)}{largest}, "
        f"RMSE {number(metrics.rmse)}{_against(metrics.rmse, spread)}, bias {number(metrics.bias, '.3g')}, "
        f"SSIM {number(metrics.ssim, '.4f')}, MS-SSIM {number(metrics.ms_ssim, '.4f')}"
    )


def _comparison(result: results.CompareResult) -> list[str]:
    lines = []
    if result.datasets or result.identical_files or result.differing_files:
        for name, own in result.datasets.items():
            lines += [
                name,
                *(
                    f"  {line}"
                    for line in (
                        _comparison(own)
                        if own.max_error or own.report or own.error_map
                        else ["Every value is the same."]
                    )
                ),
            ]
        differing = (
            f" These differ, or are only on one side: {listed(result.differing_files)}."
            if result.differing_files
            else ""
        )
        return [*lines, f"{result.identical_files} other file(s) are identical.{differing}"]
    for label, area in (("All bands", result), ("Inside the region", result.inside), ("Outside", result.outside)):
        if area:
            lines.append(_metrics(label, area))
            if area.spectral_angle is not None:
                lines.append(f"  mean spectral angle {area.spectral_angle:.3f}°")
            if area.ndvi_rmse is not None:
                lines.append(f"  NDVI: RMSE {number(area.ndvi_rmse)}, largest error {number(area.ndvi_max_error)}")
    if len(result.bands) <= BANDS_LISTED:
        lines += [_metrics(f"Band {n}", *band) for n, band in enumerate(zip(result.bands, result.spreads), 1)]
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


def _before_and_after(before: int, after: int) -> list[str]:
    return [f"Before: {size(before)}. After: {size(after)} ({after / before:.1%})."] if before else []


def _region(result: results.CompressResult | results.DecompressResult) -> list[str]:
    return [f"Region of interest: {result.region_output}"] if result.region_output else []


def _classes(result: results.ClassifyResult) -> list[str]:
    total = sum(result.counts)
    lines = [f"{result.output}: {total:,} patches of {result.patch} × {result.patch} pixels"]
    lines += [f"{count / total:>7.1%}  {name}" for name, count in zip(result.classes, result.counts)]
    if result.accuracy is not None:
        lines.append(f"On examples that were left out in turn, the accuracy is {result.accuracy:.2f}.")
    return [*lines, f"Wrote {result.raster_output}"] if result.raster_output else lines


def verdict_line(verdict: results.Verdict) -> str:
    if verdict.broken or verdict.not_held:
        promise = f"breaks its promise: {'; '.join(verdict.broken)}" if verdict.broken else "keeps its promise"
        lacks = f" It does not hold {'; '.join(verdict.not_held)}." if verdict.not_held else ""
        return f"KEEP {verdict.source}: {verdict.archive} {promise}.{lacks}"
    start = f"OK: {verdict.kind}. {verdict.archive}"
    if verdict.kind == "identical":
        return f"{start} gives the very bytes of {verdict.source} back, by SHA-256."
    if verdict.kind == "equivalent":
        return f"{start} holds every value of {verdict.source} exactly, and all the rest. It is encoded anew."
    largest: dict[str, float] = {}
    for band in verdict.errors:
        largest[band.unit] = max(largest.get(band.unit, 0), band.max_error)
    unnamed = " in bands without a unit" * (len(largest) > 1)
    by_unit = sorted(largest.items(), key=lambda item: not item[0])[:4]
    errors = " and ".join(_physical(value, unit) + unnamed * (not unit) for unit, value in by_unit)
    off = f"which are off by up to {errors}" if errors else "in its overviews or under its mask"
    return (
        f"{start} keeps its promise, and holds all of {verdict.source} but the exact values{',' * bool(errors)} {off}."
    )


def _band_errors(errors: list[results.BandError]) -> list[str]:
    lines = [
        f"  {own.dataset} band {own.band} {own.name}".rstrip().replace("   band", "  Band")
        + f": off by up to {_physical(own.max_error, own.unit)}, RMS {_physical(own.rmse, own.unit)}"
        for own in errors
    ]
    return (
        lines if len(lines) <= 2 * BANDS_LISTED else [*lines[:BANDS_LISTED], "  The JSON output has the other bands."]
    )


def _verification(result: results.VerifyResult) -> list[str]:
    """What fails in a single archive is the result's `problem`."""
    lines = [verdict_line(verdict) for verdict in result.verdicts if verdict.ok]
    if len(result.verdicts) == 1 and lines and not result.verdicts[0].lossless:
        lines += [*(f"  {line}" for line in result.verdicts[0].promise), *_band_errors(result.verdicts[0].errors)]
    lines += [*(failure.cause for failure in result.failed), *(f"In no archive: {name}" for name in result.left_out)]
    if result.ok and not result.verdicts:
        lines.append(f"OK: all {result.tiles} tile(s) decode and match their checksums.")
        lines.append("Nothing was compared with a source. Give it with the against option before you delete it.")
    return lines


def _diagnosis(result: results.DoctorResult) -> list[str]:
    lines = []
    for section, facts in result.facts.items():
        lines += [section, *(f"  {name}: {value}" for name, value in facts.items())]
    for fault in result.faults:
        lines += [f"Fault: {fault.problem}", f"  Remedy: {fault.remedy}"]
    return lines if result.faults else [*lines, "No fault was found."]


def summary(result: Any) -> list[str]:
    if isinstance(result, results.CompressResult):
        if result.datasets or result.stored_files:
            return [*_compression(result), *_datasets(result.datasets, result.stored_files)]
        return _compression(result) + ([] if result.lossless or not result.bands else _band_qualities(result.bands))
    if isinstance(result, results.DecompressResult) and result.files:
        kind = f", {result.kind}" if result.kind in KIND_WORDS else ""
        return [f"{result.output}: {len(result.files)} file(s), {size(result.bytes)}{kind}"]
    if isinstance(result, results.DecompressResult):
        line = f"{result.output}: {result.width} × {result.height} pixels, {result.bands} band(s), {size(result.bytes)}"
        return [f"{line}, enhanced" if result.enhanced else line, *_region(result)]
    if isinstance(result, results.ClassifyResult):
        return _classes(result)
    if isinstance(result, results.VerifyResult):
        return _verification(result)
    if isinstance(result, results.CompareResult):
        return _comparison(result)
    if isinstance(result, results.IndexResult):
        return [
            f"{result.catalog}: {result.patches:,} patches, {result.new_patches:,} of them new. Files: {result.added} "
            f"added or updated, {result.unchanged} unchanged, {result.removed} removed, {len(result.failed)} failed."
        ]
    if isinstance(result, results.SearchResult):
        lines = [
            f"{h.rank:>3}  {h.distance:.4f}  {h.source}  window {' '.join(map(str, h.window))}  patch {h.patch}"
            for h in result.hits
        ] or ["No patch matches."]
        if result.map:
            lines.append(f"{result.map}: the similarity map.")
        if result.polygons:
            lines.append(
                f"{result.polygons}: {result.areas:,} area(s) with a similarity of {result.threshold:g} or more."
            )
        return lines
    if isinstance(result, results.BatchResult):
        return [
            *_before_and_after(result.source_bytes, result.bytes),
            *(line for written in result.written for line in _compression(written)),
            *(f"Failed: {failure.cause}" for failure in result.failed),
            f"{len(result.written)} compressed, {result.skipped} finished earlier, {len(result.failed)} failed.",
        ]
    if isinstance(result, results.TrainResult):
        return _training(result)
    if isinstance(result, results.DoctorResult):
        return _diagnosis(result)
    return _info(result) if isinstance(result, results.ArchiveInfo) else []
