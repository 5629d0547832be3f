"""The HTML report of a comparison: one file, with its pictures inside."""

from __future__ import annotations

import base64
import io
from dataclasses import dataclass
from html import escape

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..raster.pictures import stretched
from ..wording import number
from .results import AreaMetrics, CompareResult, Metrics

STYLE = """body{font:15px/1.45 sans-serif;max-width:960px;margin:2em auto;padding:0 1em;color:#222;background:#fff}
table{border-collapse:collapse}th,td{padding:.25em .7em;border-bottom:1px solid #ddd;text-align:right}
th:first-child,td:first-child{text-align:left}img{max-width:100%}.note{background:#fff4d6;padding:.5em}"""
COLUMNS = (
    ("PSNR (dB)", "psnr", ".2f"),
    ("RMSE", "rmse", ".4g"),
    ("Largest error", "max_error", ".6g"),
    ("Bias", "bias", ".3g"),
    ("SSIM", "ssim", ".4f"),
    ("MS-SSIM", "ms_ssim", ".4f"),
)
AREA_COLUMNS = (("Spectral angle (°)", "spectral_angle", ".3f"), ("NDVI RMSE", "ndvi_rmse", ".4f"))


@dataclass(frozen=True)
class Crop:
    """A small window of both rasters, which the report shows side by side with its errors."""

    title: str
    source: np.ndarray  # float (3, height, width), NaN where invalid
    other: np.ndarray
    error: np.ndarray  # (height, width)


def picture(figure: Figure, text: str) -> str:
    """An HTML paragraph that holds `figure` as a PNG, with `text` as its alternative."""
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=100, metadata={"Software": None})
    return f'<p><img alt="{escape(text)}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"></p>'


def _table(rows: list[tuple[str, Metrics]], columns: tuple[tuple[str, str, str], ...]) -> str:
    head = "".join(f"<th>{title}</th>" for title, _, _ in columns)
    lines = [
        f"<tr><td>{escape(label)}</td>"
        + "".join(f"<td>{number(getattr(metrics, name), digits)}</td>" for _, name, digits in columns)
        + "</tr>"
        for label, metrics in rows
    ]
    return f"<table><tr><th></th>{head}</tr>{''.join(lines)}</table>"


def _spread_table(result: CompareResult, labels: list[str]) -> str:
    lines = []
    for label, band, spread in zip(labels, result.bands, result.spreads):
        shares = (
            f"{error / spread:.1%}" if spread and error is not None else "n/a" for error in (band.rmse, band.max_error)
        )
        lines.append(
            "<tr>" + "".join(f"<td>{cell}</td>" for cell in (escape(label), number(spread), *shares)) + "</tr>"
        )
    return f"<table><tr><th></th><th>Spread</th><th>RMSE</th><th>Largest error</th></tr>{''.join(lines)}</table>"


def _plots(areas: list[tuple[str, AreaMetrics]], errors: np.ndarray) -> str:
    figure = Figure((9.6, 3), layout="constrained")
    rms, largest, spread = figure.subplots(1, 3)
    for axes, name, title in ((rms, "rmse", "RMS error"), (largest, "max_error", "Largest error")):
        for label, area in areas:
            values = np.array([getattr(band, name) for band in area.bands], float)
            axes.plot(np.arange(len(values)) + 1, values, "o-" if len(values) < 30 else "-", label=label)
        axes.set(title=title, xlabel="Band", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(areas) > 1:
        rms.legend(fontsize=8)
    if len(errors):
        marks = np.linspace(0, 100, 201)
        spread.plot(np.percentile(errors, marks), marks)
    spread.set(title="Pixels within an error", xlabel="Largest error of the pixel", ylabel="%")
    return picture(figure, "Errors by band, and their distribution")


def _crop(crop: Crop) -> str:
    figure = Figure((9.6, 3.2), layout="constrained")
    panels = figure.subplots(1, 3)
    for axes, title in zip(panels, ("Source", "Compared", "Largest error")):
        axes.set(title=title, xticks=[], yticks=[])
    for axes, image in zip(panels, (crop.source, crop.other)):
        axes.imshow(stretched(image, crop.source), interpolation="nearest")
    top = float(np.nan_to_num(crop.error).max()) or 1
    figure.colorbar(panels[2].imshow(crop.error, cmap="inferno", vmin=0, vmax=top, interpolation="nearest"))
    return f"<h3>{escape(crop.title)}</h3>{picture(figure, crop.title)}"


def report(
    result: CompareResult, facts: dict[str, str], band_names: list[str], errors: np.ndarray, crops: list[Crop]
) -> str:
    """The whole page. `facts` head it, and `errors` is a sample of the pixels' largest errors."""
    named = (("Whole raster", result), ("Inside the region", result.inside), ("Outside the region", result.outside))
    areas = [(label, area) for label, area in named if area and (area.samples or area is result)]
    labels = [f"{index} {name}".strip() for index, name in enumerate(band_names, 1)]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>Terrafold quality report</title>',
        f"<style>{STYLE}</style></head><body><h1>Quality report</h1><p>",
        "<br>".join(f"<b>{escape(name)}:</b> {escape(value)}" for name, value in facts.items()),
        "</p>",
        *(f'<p class="note">{escape(note)}</p>' for note in result.notes),
        _table(list(areas), COLUMNS + AREA_COLUMNS),
        _plots(areas, errors),
        "<h2>Crops</h2>",
        *map(_crop, crops),
        *(f"<h2>{label}, by band</h2>{_table(list(zip(labels, area.bands)), COLUMNS)}" for label, area in areas[:2]),
        f"<h2>Errors as shares of each band's spread</h2>{_spread_table(result, labels)}",
        "<p>The spread is a standard deviation that outliers do not move.</p>",
        "<p>Errors are in stored units, over samples that are valid in both rasters. Bias is compared minus source. "
        "SSIM uses an 11 × 11 Gaussian window. MS-SSIM needs at least 176 × 176 valid pixels.</p></body></html>",
    ]
    return "\n".join(parts)
