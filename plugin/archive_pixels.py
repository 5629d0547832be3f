"""The pixels of an archive for any map extent, fetched from the backend at the level that is in view."""

from __future__ import annotations

import base64
import math
import os
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from osgeo import gdal

from ..preamble import split_dataset
from ..processing_provider import settings
from ..processing_provider.header import read_header, transform_of
from .tasks import Call

INTEGER_TYPES = {"uint8": "uint8", "int8": "int16", **{name: name for name in ("uint16", "int16", "uint32", "int32")}}
OVERVIEW_SIDE = 1000  # the most pixels across of the overview that is kept for statistics and first draws
KEPT_OVERVIEWS = 4


class ArchivePixels:
    """Shared by every clone of a layer's provider, on any thread."""

    def __init__(self, path: str) -> None:
        self.path, self.header = path, read_header(path)
        self.profile = profile = self.header["profile"]
        self.bands: list[dict[str, Any]] = profile["bands"]
        self.width, self.height, self.transform = profile["width"], profile["height"], transform_of(profile)
        self._inverse = gdal.InvGeoTransform(self.transform)
        if self._inverse is None:
            raise ValueError(settings.tr("{0} has a geotransform that cannot be drawn.").format(path))
        # Values are shown as GDAL's would be: scaled. A mask needs a float's NaN, since no integer is free.
        plain = profile.get("mask", "") in ("", "alpha") and not any({"scale", "offset"} & set(b) for b in self.bands)
        wide = profile["type"] in ("int32", "uint32", "int64", "uint64", "float64", "complex128")
        self.kind = (plain and INTEGER_TYPES.get(profile["type"])) or ("float64" if wide else "float32")
        self._overview_level = max(math.ceil(math.log2(max(self.width, self.height) / OVERVIEW_SIDE)), 0)
        self._overviews: dict[int, np.ndarray] = {}

    def nodata(self, band: int) -> float | None:
        if self.kind.startswith("float"):
            return math.nan
        value, limits = float(self.bands[band].get("nodata", "nan")), np.iinfo(self.kind)
        return value if limits.min <= value <= limits.max else None

    def bounds(self) -> tuple[float, float, float, float]:
        xs, ys = zip(*(gdal.ApplyGeoTransform(self.transform, x, y) for x in (0, self.width) for y in (0, self.height)))
        return min(xs), min(ys), max(xs), max(ys)

    def _fetch(self, call: Call, band: int, window: list[int], level: int) -> np.ndarray:
        arguments = {"source": self.path, "window": window, "level": level, "band": band, "kind": self.kind}
        data = base64.b64decode(call("view", {**arguments, **settings.run_options()})["result"])
        return np.frombuffer(data, self.kind).reshape(window[3], window[2])

    def overview(self, call: Call, band: int) -> np.ndarray:
        if (image := self._overviews.get(band)) is None:
            level = self._overview_level
            image = self._fetch(call, band, [0, 0, -(-self.width >> level), -(-self.height >> level)], level)
            self._overviews = dict([*self._overviews.items(), (band, image)][-KEPT_OVERVIEWS:])
        return image

    def sample(
        self, band: int, box: list[float], width: int, height: int, cancelled: Callable[[], bool]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest samples on a grid over `box` (xmin, ymin, xmax, ymax), and which of them lie in the raster."""
        x = box[0] + (np.arange(width) + 0.5) * ((box[2] - box[0]) / width)
        y = (box[3] - (np.arange(height) + 0.5) * ((box[3] - box[1]) / height))[:, None]
        left, a, b, top, d, e = self._inverse
        columns, rows = left + a * x + (b * y if b else 0), top + e * y + (d * x if d else 0)
        inside = (columns >= 0) & (columns < self.width) & (rows >= 0) & (rows < self.height)
        if not inside.any():
            return np.zeros((height, width), self.kind), inside
        pitch = min(math.hypot(a, d) * (box[2] - box[0]) / width, math.hypot(b, e) * (box[3] - box[1]) / height)
        level = min(max(math.floor(math.log2(pitch) + 0.5), 0), self._overview_level)
        columns, rows = (
            np.minimum((v.clip(0, size - 1) + (2**level - 1) / 2).astype(np.int64), size - 1) >> level
            for v, size in ((columns, self.width), (rows, self.height))
        )

        def call(method: str, arguments: dict[str, Any]) -> dict[str, Any]:
            return settings.call(method, arguments, lambda share, stage: None, cancelled)

        if level == self._overview_level:
            return self.overview(call, band)[rows, columns], inside
        x0, y0 = int(columns.min()), int(rows.min())
        window = [x0, y0, int(columns.max()) - x0 + 1, int(rows.max()) - y0 + 1]
        return self._fetch(call, band, window, level)[rows - y0, columns - x0], inside


@lru_cache(16)
def _pixels_as_of(path: str, state: tuple[int, int] | None) -> ArchivePixels:
    return ArchivePixels(path)


def pixels_of(path: str) -> ArchivePixels:
    """Raises ValueError with a message for the user."""
    file = split_dataset(path)[0]
    stat = os.stat(file) if os.path.isfile(file) else None
    return _pixels_as_of(path, stat and (stat.st_mtime_ns, stat.st_size))
