"""Queries and their hits as pictures, to be judged by eye. One catalog holds all the scenes."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import terrafold
from common import PICTURES
from terrafold.backend.jobs.viewing import thumbnails
from terrafold.backend.parallel import no_progress
from terrafold.definitions.options import RunOptions

HITS = 7
Query = tuple[str, int, int, int]  # the scene, and the column, row and side of a window
SHEETS: dict[str, list[Query]] = {  # only scenes whose licence allows showing them
    "hits": [
        ("test/l5_nanjing", 8, 72, 64),
        ("test/l5_nanjing", 456, 40, 64),
        ("test/l8_montana-p040r028", 320, 320, 64),
        ("test/s2_t33uub_10m", 200, 330, 64),
        ("test/s2_t33uub_10m", 420, 100, 32),
        ("seasons/site0193833_season0", 96, 96, 64),
    ],
    "hits-other": [
        ("test/quebec_1", 64, 64, 64),
        ("test/quebec_1", 300, 300, 128),
        ("train/sar_s1_grd_amplitude", 600, 400, 64),
        ("train/sar_s1_grd_amplitude", 300, 200, 64),
        ("test/dem_srtm_zion", 200, 200, 64),
        ("test/dem_srtm_zion", 20, 380, 64),
    ],
}


def _draw(data: Path, catalog: Path, queries: list[Query], target: Path) -> None:
    figure = Figure((10, 1.42 * len(queries)), layout="constrained")
    for row, (name, x, y, side) in zip(figure.subplots(len(queries), HITS + 1), queries):
        query = str(data / f"{name}.tif"), (x, y, side, side)
        found = terrafold.search(catalog, query=query[0], window=query[1], k=HITS + 4).hits
        hits = [h for h in found if h.source != query[0] or max(abs(h.window[0] - x), abs(h.window[1] - y)) >= side]
        places = [query, *((hit.source, hit.window) for hit in hits[:HITS])]
        # Each scene is stretched as a whole, as it would be on the map.
        scenes = [(source, (0, 0, 2048, 2048)) for source in {source for source, _ in places}]
        pictures = thumbnails([*places, *scenes], RunOptions(), no_progress)[: len(places)]
        titles = [Path(name).name[:16], *(f"{hit.distance:.2f} {Path(hit.source).stem[:10]}" for hit in hits)]
        for axes, picture, title in zip(row, filter(None, pictures), titles):
            image = np.frombuffer(picture.rgb, np.uint8).reshape(picture.height, picture.width, 3) / 255
            axes.imshow(image**0.7)  # brighter, for land between clouds
            axes.set_title(title, fontsize=8)
            axes.set_axis_off()
    figure.savefig(target, dpi=90)


def run(data: Path, folder: Path) -> str:
    """Draw each of SHEETS, and say where they are."""
    names = {name for queries in SHEETS.values() for name, *_ in queries}
    scenes = [data / f"{name}.tif" for name in sorted(names)]
    catalog = folder / "sheets.gpkg"
    terrafold.index(catalog, scenes, patch_sizes=(32, 64, 128), overlap=0.5)
    for name, queries in SHEETS.items():
        _draw(data, catalog, queries, PICTURES / f"{name}.jpg")
    return f"The sheets are in {PICTURES}."
