"""File sizes on the test scenes, against the peers' figures in peers.json."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from common import PICTURES, bare_copy, peers, percent, psnr, read, round_trip, table, test_scenes
from terrafold.backend.options import EFFORTS
from terrafold.backend.parallel import ordered_map, thread_count

RATES = (0.125, 0.25, 0.5, 1, 2)
NAMES = {"jpeg2000": "JPEG 2000", "klt_jpeg2000": "KLT + JPEG 2000", "jpegxl": "JPEG XL", "jpegls": "JPEG-LS"}
Curve = Sequence[Sequence[float]]  # bits a sample, PSNR


def bd_rate(anchor: Curve, curve: Curve) -> float:
    """The mean difference in size at equal PSNR, in percent, with logarithms of rates interpolated linearly."""
    pair = [np.array(points)[np.argsort([point[1] for point in points])] for points in (anchor, curve)]
    common = np.linspace(max(p[0, 1] for p in pair), min(p[-1, 1] for p in pair), 100)
    theirs, ours = (np.interp(common, p[:, 1], np.log(p[:, 0])).mean() for p in pair)
    return float(100 * np.expm1(ours - theirs))


def _name(peer: str) -> str:
    return NAMES.get(peer, peer.upper().replace("_", " + "))


def _plot(curves: dict[str, dict[str, Curve]]) -> None:
    figure, colours = Figure((13, 8.4), layout="constrained"), {"Terrafold": "C3"}
    for axes, (scene, lines) in zip(figure.subplots(3, 4).flat, curves.items()):
        for name, points in lines.items():
            colour = colours.setdefault(name, f"C{(0, 7, 2, 4, 8, 9)[len(colours) - 1]}")
            axes.plot(*np.transpose([p for p in points if p[0] < 2.5]), ".-", color=colour, label=name)
        axes.set(title=scene, xscale="log")
        axes.set_xticks(RATES, map(str, RATES))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    handles = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=len(handles))
    figure.supxlabel("bits a sample")
    figure.supylabel("PSNR (dB)")
    figure.savefig(PICTURES / "rate-distortion.png", dpi=80)


def lossy(data: Path, folder: Path) -> str:
    known = peers(data)

    def measure(path: Path) -> list[Curve]:
        image = read(path)
        bare = bare_copy(image, folder / path.name)
        trips = ([round_trip(bare, folder, bits=bits, effort=effort) for bits in RATES] for effort in EFFORTS)
        return [[(8 * size / image.size, psnr(image, decoded)) for size, decoded in trip] for trip in trips]

    rows, figures, curves, landed = [], [], {}, []
    for path, ours in zip(test_scenes(data), ordered_map(measure, test_scenes(data), thread_count(None, 1))):
        theirs = known[path.name]["lossy"]
        best = max(theirs, key=lambda peer: bd_rate(theirs[peer], ours[1]))
        figures.append([max(bd_rate(points, curve) for points in theirs.values()) for curve in ours])
        plain = percent(bd_rate(theirs["jpeg2000"], ours[1])) if "jpeg2000" in theirs else ""
        rows.append([path.stem, _name(best), *map(percent, figures[-1]), plain])
        curves[path.stem] = {"Terrafold": ours[1]} | {_name(peer): points for peer, points in theirs.items()}
        landed += [100 * (point[0] / bits - 1) for curve in ours for point, bits in zip(curve, RATES)]
    _plot(curves)
    rows.append(["**Mean**", "", *(f"**{percent(mean)}**" for mean in np.mean(figures, 0)), ""])
    head = ["Scene", "Best peer", *EFFORTS, "default against JPEG 2000"]
    return (
        f"{table(head, rows)}\n\nFiles landed from {percent(min(landed))} to {percent(max(landed))} of their targets."
    )


def exact(data: Path, folder: Path) -> str:
    known = peers(data)

    def measure(path: Path) -> list[float]:
        image, rates = read(path), []
        for bound in (0, known[path.name]["max_error"]):
            size, decoded = round_trip(bare_copy(image, folder / path.name), folder, max_error=bound)
            if np.abs(decoded.astype(float) - image).max() > bound:
                raise RuntimeError(f"{path.name} broke its bound")
            rates.append(8 * size / image.size)
        return rates

    rows, figures = [], []
    for path, rates in zip(test_scenes(data), ordered_map(measure, test_scenes(data), thread_count(None, 1))):
        row = [path.stem]
        for rate, theirs in zip(rates, (known[path.name]["lossless"], known[path.name]["bounded"])):
            best = min(theirs, key=theirs.get)
            figures.append(100 * (rate / theirs[best] - 1))
            row += [f"{rate:.3f}", f"{theirs[best]:.3f} {_name(best)}", percent(figures[-1])]
        rows.append([*row[:4], f"{known[path.name]['max_error']:g}", *row[4:]])
    means = [f"**{percent(np.mean(figures[start::2]))}**" for start in (0, 1)]
    head = ["Scene", "Lossless", "Best peer", "Size", "Bound", "Bounded", "Best peer", "Size"]
    return table(head, [*rows, ["**Mean**", "", "", means[0], "", "", "", means[1]]])
