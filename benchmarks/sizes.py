"""File sizes against the peers, which are measured in the same run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from common import PICTURES, bare_copy, percent, psnr, round_trip, scene, table, test_scenes
from peers import RATES, bounded_rates, lossy_curves, usual_bound
from terrafold.backend.parallel import ordered_map, thread_count
from terrafold.definitions.options import EFFORTS

Curve = Sequence[Sequence[float]]  # bits a sample, PSNR


def bd_rate(anchor: Curve, curve: Curve) -> float:
    """The mean difference in size at equal PSNR, in percent, with logarithms of rates interpolated linearly."""
    pair = [np.array(points)[np.argsort([point[1] for point in points])] for points in (anchor, curve)]
    common = np.linspace(max(p[0, 1] for p in pair), min(p[-1, 1] for p in pair), 100)
    if common[0] >= common[-1]:  # the curves share no PSNR
        return math.nan
    theirs, ours = (np.interp(common, p[:, 1], np.log(p[:, 0])).mean() for p in pair)
    return float(100 * np.expm1(ours - theirs))


def _plot(curves: dict[str, dict[str, Curve]]) -> None:
    rows = -(-len(curves) // 4)
    figure = Figure((13, 0.6 + 2.6 * rows), layout="constrained")
    colours = {"Terrafold": "C3"}
    for axes, (title, lines) in zip(figure.subplots(rows, 4).flat, curves.items()):
        for name, points in lines.items():
            colour = colours.setdefault(name, f"C{(0, 7, 2, 4, 8, 9)[len(colours) - 1]}")
            axes.plot(*np.transpose([p for p in points if p[0] < 2.5]), ".-", color=colour, label=name)
        axes.set(title=title, xscale="log")
        axes.set_xticks(RATES, map(str, RATES))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    handles = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=len(handles))
    figure.supxlabel("bits a sample")
    figure.supylabel("PSNR (dB)")
    figure.savefig(PICTURES / "rate-distortion.png", dpi=80)


def _for_each_scene(data: Path, folder: Path, measure: Callable[[np.ndarray, Path], Any]) -> list[tuple[str, Any]]:
    """`measure` gets a scene's pixels, and a GeoTIFF of them alone."""

    def one(item: tuple[int, Path]) -> tuple[str, Any]:
        image = scene(item[1])
        return item[1].stem, measure(image, bare_copy(image, folder / f"scene{item[0]}.tif"))

    return list(ordered_map(one, enumerate(test_scenes(data)), thread_count(None, 1)))


def lossy(data: Path, folder: Path) -> str:
    """The BD-rate of each effort against the best peer, by scene. It also draws the curves."""

    def measure(image: np.ndarray, source: Path) -> tuple[list[Curve], Any]:
        trips = ([round_trip(source, folder, bits=bits, effort=effort) for bits in RATES] for effort in EFFORTS)
        ours = [[(8 * size / image.size, psnr(image, decoded)) for size, decoded in trip] for trip in trips]
        return list(ours), lossy_curves(image)

    rows = []
    figures = []
    curves = {}
    landed = []
    for name, (ours, theirs) in _for_each_scene(data, folder, measure):
        curves[name] = {"Terrafold": ours[1], **theirs}
        against = {peer: [bd_rate(points, curve) for curve in ours] for peer, points in theirs.items()}
        against = {peer: rates for peer, rates in against.items() if np.isfinite(rates).all()}
        if not against:
            rows.append([name, "no curve shares a PSNR with ours", "", "", "", ""])
            continue
        figures.append(np.max(list(against.values()), 0))
        plain = percent(against["JPEG 2000"][1]) if "JPEG 2000" in against else ""
        rows.append([name, max(against, key=lambda peer: against[peer][1]), *map(percent, figures[-1]), plain])
        landed += [100 * (point[0] / bits - 1) for curve in ours for point, bits in zip(curve, RATES)]
    _plot(curves)
    head = ["Scene", "Best peer", *EFFORTS, "default against JPEG 2000"]
    if not figures:
        return table(head, rows)
    rows.append(["**Mean**", "", *(f"**{percent(mean)}**" for mean in np.mean(figures, 0)), ""])
    return (
        f"{table(head, rows)}\n\nFiles landed from {percent(min(landed))} to {percent(max(landed))} of their targets."
    )


def exact(data: Path, folder: Path) -> str:
    """The size of each effort against the best peer, losslessly and within a bound, which is checked."""

    def measure(image: np.ndarray, source: Path) -> list[tuple[float, list[float], dict[str, float]]]:
        found = []
        for bound in (0, usual_bound(image)):
            trips = [round_trip(source, folder, max_error=bound, effort=effort) for effort in EFFORTS]
            if any(np.abs(decoded.astype(float) - image).max() > bound for _, decoded in trips):
                raise RuntimeError(f"{source.name} broke its bound")
            found.append((bound, [8 * size / image.size for size, _ in trips], bounded_rates(image, bound)))
        return found

    scenes = _for_each_scene(data, folder, measure)
    tables = []
    for kind in range(2):
        rows = []
        figures = []
        for name, found in scenes:
            bound, rates, theirs = found[kind]
            best = min(theirs, key=theirs.get)
            figures.append([100 * (rate / theirs[best] - 1) for rate in rates])
            rows.append([name, f"{bound:g}", f"{theirs[best]:.3f} {best}", *map(percent, figures[-1])])
        means = ["**Mean**", "", "", *(f"**{percent(mean)}**" for mean in np.mean(figures, 0))]
        tables.append(table(["Scene", "Bound", "Best peer, in bits a sample", *EFFORTS], [*rows, means]))
    return "\n\n".join(tables)
