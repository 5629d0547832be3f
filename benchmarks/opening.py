"""What it costs to open a large archive from other tools: through `serve`, and from a web server."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

import terrafold
from common import SENTINEL_SIDE, command, mosaic, table, timed

READERS = 8
READER_SIDE = 3000
AS_USUAL = "-q", "--config", "GDAL_NUM_THREADS", 1  # which `timed` would raise
WARPED = ("-te", 810_000, 5_970_000, 830_000, 5_990_000, "-tr", 10, 10)  # within the mosaic, in the next zone


def _archive(data: Path, folder: Path) -> Path:
    source = mosaic(data, folder / "sentinel.tif", SENTINEL_SIDE)
    archive = source.with_suffix(".tfold")
    if not archive.exists():
        terrafold.compress(source, archive, bits=1)
    return archive


@contextmanager
def _served(archive: Path, peaks: list[float]) -> Iterator[str]:
    """A new server each time, so that nothing is cached. Adds its peak memory in MB to `peaks`. Linux only."""
    arguments = [sys.executable, "-m", "terrafold", "serve", str(archive), "--json"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield "/vsicurl/" + json.loads(process.stdout.readline() if process.stdout else "")["urls"][0]
            status = Path(f"/proc/{process.pid}/status").read_text()
            peaks.append(int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1.024e-3)
        finally:
            process.terminate()


def _check_same(copy: Path, whole: Path, x: int = 0, y: int = 0) -> None:
    with rasterio.open(copy) as part, rasterio.open(whole) as expected:
        for top in range(0, part.height, 512):
            rows = top, min(top + 512, part.height)
            place = (y + rows[0], y + rows[1]), (x, x + part.width)
            if not np.array_equal(part.read(window=(rows, (0, part.width))), expected.read(window=place)):
                raise RuntimeError(f"{copy} differs from {whole}")
    copy.unlink()


def view(data: Path, folder: Path) -> str:
    """Time and memory of GDAL's tools on the served view, whose pixels must equal those of `decompress`."""
    archive = _archive(data, folder)
    whole = folder / "whole.tif"
    copy = folder / "copy.tif"
    peaks = list[float]()
    base = command("decompress", archive, whole)
    with _served(archive, peaks) as url:
        translate = timed("gdal_translate", *AS_USUAL, url, copy)
    _check_same(copy, whole)

    def read_window(number: int) -> None:
        x = 300 * number
        y = 1000 + 137 * number
        own = folder / f"reader{number}.tif"
        timed("gdal_translate", *AS_USUAL, "-srcwin", x, y, READER_SIDE, READER_SIDE, url, own)
        _check_same(own, whole, x, y)

    with _served(archive, peaks) as url, ThreadPoolExecutor(READERS) as pool:
        list(pool.map(read_window, range(READERS)))
        for source, target in ((url, copy), (whole, folder / "warped.tif")):
            timed("gdalwarp", *AS_USUAL, "-overwrite", "-t_srs", "EPSG:32632", *WARPED, source, target)
    _check_same(copy, folder / "warped.tif")
    whole.unlink()
    ratio = translate.seconds / base.seconds
    rows = [
        ["`decompress`", f"{base.seconds:.1f} s", f"{base.megabytes:.0f}"],
        ["`gdal_translate` of the view", f"{translate.seconds:.1f} s ({ratio:.2f}×)", f"{peaks[0]:.0f}"],
        [f"{READERS} readers at once, then `gdalwarp`", "", f"{peaks[1]:.0f}"],
    ]
    return table(["", "Time", "Terrafold's peak memory (MB)"], rows)


@contextmanager
def _web_server(path: Path, sent: list[int]) -> Iterator[str]:
    """Adds the bytes of each answer to `sent`."""

    class Ranges(BaseHTTPRequestHandler):
        def log_message(self, format: str, *arguments: Any) -> None:
            pass

        def do_GET(self) -> None:
            start, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            with path.open("rb") as file:
                file.seek(start)
                data = file.read(last + 1 - start)
            sent.append(len(data))
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {start}-{start + len(data) - 1}/{path.stat().st_size}")
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

    with ThreadingHTTPServer(("127.0.0.1", 0), Ranges) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{path.name}"
        server.shutdown()


def _picture(source: Path | str) -> np.ndarray:
    side = -(-SENTINEL_SIDE // 8)
    with terrafold.open_rasterio(source) as dataset:
        return dataset.read(out_shape=(dataset.count, side, side))


def _overview_errors(archive: Path) -> tuple[float, float]:
    """RMS, against the means of 8 × 8 pixels: of the stored overview, and of one pixel taken from each 8 × 8."""
    side = SENTINEL_SIDE // 8
    errors = []
    with rasterio.open(archive.with_suffix(".tif")) as source:
        for band, stored in zip(source.indexes, _picture(archive)):
            cells = source.read(band)[: 8 * side, : 8 * side].reshape(side, 8, side, 8)
            means = cells.mean((1, 3))
            is_data = cells.all((1, 3))
            errors.append([np.square(own - means)[is_data].mean() for own in (stored[:side, :side], cells[:, 4, :, 4])])
    return tuple(np.sqrt(np.mean(errors, 0)))


def remote(data: Path, folder: Path) -> str:
    """The requests and bytes that partial reads take over HTTP, and the cost and error of the stored overview."""
    archive = _archive(data, folder)
    sent = list[int]()
    rows = []
    out = folder / "part.tif"
    size = archive.stat().st_size
    with _web_server(archive, sent) as url:
        corners = [(700 + 811 * n, 10_000 - 811 * n) for n in range(12)]
        reads: dict[str, list[Callable[[], object]]] = {
            "A window of 512 × 512, the worst of 12": [
                partial(terrafold.decompress, url, out, window=(*corner, 512, 512)) for corner in corners
            ],
            "The stored overview, through the view": [partial(_picture, url)],
            "`--level 4`": [partial(terrafold.decompress, url, out, level=4)],
        }
        for name, actions in reads.items():
            costs = []
            for action in actions:
                sent.clear()
                action()
                costs.append((len(sent), sum(sent) / size))
            rows.append([name, str(max(count for count, _ in costs)), f"{max(share for _, share in costs):.2%}"])
    with terrafold.open_archive(archive) as opened:
        extra = opened.container.index.sizes[len(opened.header.grid) :].sum()
    stored, nearest = _overview_errors(archive)
    return (
        table(["Over HTTP", "Requests", "Of the archive's bytes"], rows)
        + f"\n\nThe overview adds {extra / (size - extra):.2%}. Its RMS error against the means of 8 × 8 pixels is "
        + f"{stored:.0f}; that of nearest-neighbour sampling is {nearest:.0f}."
    )
