"""Small grids as text."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

HEADERS = {
    "esri": "ncols {width}\nnrows {height}\nxllcorner 500000\nyllcorner 4000000\ncellsize 10\nNODATA_value -9999\n",
    "grass": "north: {height}\nsouth: 0\neast: {width}\nwest: 0\nrows: {height}\ncols: {width}\nnull: -9999\n",
    "surfer": "DSAA\n{width} {height}\n1 {width}\n1 {height}\n0 9000\n",
}


def grid_text(
    values: np.ndarray, show: Callable[[float], str], kind: str = "esri", wrap: int = 0, gap: str = " "
) -> str:
    """With `wrap` numbers in a line, or else a row."""
    height, width = values.shape
    step = wrap or width
    rows = values[:: -1 if kind == "surfer" else 1].tolist()
    lines = (gap.join(map(show, row[start : start + step])) for row in rows for start in range(0, width, step))
    return HEADERS[kind].format(width=width, height=height) + "\n".join(lines) + "\n"


def points(values: np.ndarray) -> np.ndarray:
    """(height, width, 3): x, y and z."""
    rows, columns = np.indices(values.shape)
    return np.stack([500000.25 + columns / 10, 4000000 - rows / 10, values], -1)


def lines_text(table: np.ndarray, pattern: str) -> str:
    """A line for each row of the last axis."""
    return "".join(pattern % tuple(row) + "\n" for row in table.reshape(-1, table.shape[-1]).tolist())


def seeds(folder: Path) -> list[Path]:
    """Each format, with various styles of numbers."""
    rows, columns = np.indices((30, 40))
    values = 300 + 90 * np.sin(rows / 7) * np.cos(columns / 9) + np.random.default_rng(0).random(rows.shape)
    holed = np.where(values < 260, -9999, values)
    texts = {
        "fixed.asc": grid_text(holed, "{:9.2f}".format, gap=""),
        "shortest.asc": grid_text(np.where(values < 260, np.nan, values), repr).replace("\n", "\r\n"),
        "grass.txt": grid_text(holed, "{:.0f}".format, "grass"),
        "surfer.grd": grid_text(values, "{:.4E}".format, "surfer", wrap=10),
        "missing.xyz": "x,y,z,note\n" + lines_text(points(values)[values > 260], "%.2f,%.1f,%.6f,ok"),
        "columns.xyz": lines_text(points(values).transpose(1, 0, 2), "%.2f;%.1f;%.1f").replace(".", ","),
    }
    for name, text in texts.items():
        (folder / name).write_bytes(text.encode())
    return [folder / name for name in texts]
