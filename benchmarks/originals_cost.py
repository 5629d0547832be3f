"""What it costs to hold every byte of a source, against an archive of its raster alone in the same run."""

from __future__ import annotations

import time
from collections import Counter
from pathlib import Path

import numpy as np

import terrafold
from common import percent, table
from terrafold.backend.products.finding import sources_in
from terrafold.backend.products.opening import find_product
from terrafold.backend.raster.finding import rasters_in

GROUPS = ("train", "test", "fields", "awkward", "products")


def _timed(source: Path, archive: Path, raster_only: bool) -> tuple[int, float]:
    start = time.process_time()
    size = terrafold.compress(source, archive, lossless=True, raster_only=raster_only).bytes
    return size, time.process_time() - start


def verdicts(data: Path, folder: Path) -> str:
    """Each source under --lossless: its kind of verdict, and for single rasters the bytes and the CPU time."""
    rows = []
    archive = folder / "original.tfold"
    lines = []
    for group in [data / name for name in GROUPS if (data / name).is_dir()] or [data]:
        kinds = Counter[str]()
        costs = []
        for source in sources_in(group) if group.name == "products" else rasters_in(group):
            size, seconds = _timed(source, archive, raster_only=False)
            (verdict,) = terrafold.verify(archive, against=source).verdicts
            kinds[verdict.kind] += 1
            if verdict.kind != "identical":
                lines.append(f"{source.name} is {verdict.kind}.")
            if not find_product(source) and not terrafold.info(archive).is_stored:
                size_alone, seconds_alone = _timed(source, archive, raster_only=True)
                costs.append((size, seconds, size_alone, seconds_alone))
                if size > 1.01 * size_alone + 1000:
                    lines.append(f"{source.name} costs {size - size_alone:,} bytes more.")
        cells = ["", ""]
        if costs:
            size, seconds, size_alone, seconds_alone = np.sum(costs, 0)
            cells = [percent(100 * (size / size_alone - 1)), f"{seconds / seconds_alone:.2f}×"]
        rows.append([group.name, ", ".join(f"{count} {kind}" for kind, count in kinds.items()), *cells])
    return "\n\n".join([table(["Sources", "Verdicts", "Bytes", "CPU time"], rows), *lines])
