"""A file's overviews are predicted from the raster, and only what the prediction lacks is stored."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..archive.header import require
from .file_map import LAYER_LIMIT, MASKS, Layer
from .planes import Planes, ScratchPlanes
from .resampling import NONE, PICKING, WEIGHING, can_weigh, predicted, slabs
from .source_file import SourceFile

TRIAL_PLACES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)  # of the height
TRIAL_ROWS = 2
LIKENESS = 0.5  # an overview is one of its raster if a prediction leaves less than this share of its deviation


def root_of(layers: list[Layer], number: int) -> int:
    """0 or MASKS: what a layer is made from in the end."""
    while number > 0:
        number = layers[number - 1].parent
    return number


def _words(values: np.ndarray) -> np.ndarray:
    """The bit patterns; two for a complex sample."""
    return np.ascontiguousarray(values).view(f"u{values.real.dtype.itemsize}")


def _residuals(layer: Layer, actual: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """Differences of the bit patterns, folded so that small ones of either sign are small."""
    differences = _words(actual) - _words(prediction)
    if layer.method == NONE:
        differences[..., 1:] = np.diff(differences)
    signed = differences.view(f"i{differences.itemsize}")
    return ((signed << 1) ^ (signed >> (8 * signed.itemsize - 1))).view(differences.dtype)


def _corrected(layer: Layer, prediction: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    differences = (residuals >> 1) ^ -(residuals & 1)
    if layer.method == NONE:
        differences = differences.cumsum(-1, differences.dtype)
    return (_words(prediction) + differences).view(prediction.dtype)


def _all_bands(planes: Planes, rows: slice) -> np.ndarray:
    return planes.read(range(planes.shape[0]), rows, slice(0, planes.shape[2]))


@np.errstate(all="ignore")
def _is_alike(actual: np.ndarray, prediction: np.ndarray, nodata: str | None) -> bool:
    valid = np.isfinite(actual) & np.isfinite(prediction)
    if nodata is not None:
        valid &= (actual != float(nodata)) & (prediction != float(nodata))
    wide = np.result_type(actual.dtype, np.float64)
    values = actual[valid].astype(wide)
    return bool(
        np.abs(values - prediction[valid]).sum() <= LIKENESS * np.abs(values - values.sum() / max(len(values), 1)).sum()
    )


def _exponent(values: np.ndarray, nodata: str | None) -> int:
    """It leaves room for values twice as large as these."""
    if values.dtype.kind != "f":
        return 0
    usual = values[(np.abs(values) < 1e30) & (values != float(nodata or "nan"))]
    return math.frexp(float(np.abs(usual).max(initial=0)))[1] - 31


def add_layer(file: SourceFile, raster: str, planes: Planes, masks: bool = False) -> int:
    """Registers an overview of a raster or of its masks, by the samples that the file has, and gives its number.

    Raises ValueError if it has other bands or another type, or is larger.
    """
    view = file.views[raster]
    root = MASKS if masks else 0
    base = file.planes(raster, root)
    bands, height, width = planes.shape
    require((bands, planes.dtype) == (base.shape[0], base.dtype), "an overview has other bands than its raster")
    require(len(file.layers) < LAYER_LIMIT, "it has too many overviews")
    layers = [layer for layer, _ in file.layers]
    larger = [
        number
        for number, own in enumerate(layers, 1)
        if (own.raster, root_of(layers, number)) == (raster, root) and own.height >= height and own.width >= width
    ]
    trials = [slice(top, min(top + TRIAL_ROWS, height)) for top in {int(place * height) for place in TRIAL_PLACES}]
    actual = np.concatenate([_all_bands(planes, rows) for rows in trials], 1)
    nodata = None if masks else view.profile.bands[0].nodata
    has_alpha = not masks and view.profile.mask == "alpha"
    plain = Layer(width, height, NONE, root, raster, is_corrected=True)
    weighed = replace(plain, nodata=nodata, has_alpha=has_alpha, exponent=_exponent(actual, nodata))
    candidates = []
    for parent in (*larger[-1:], root):
        methods = WEIGHING if can_weigh(plain, file.planes(raster, parent)) else ()
        candidates += [replace(plain, parent=parent, method=method) for method in PICKING]
        candidates += [replace(weighed, parent=parent, method=method) for method in methods]

    def prediction(layer: Layer) -> np.ndarray:
        return np.concatenate([predicted(layer, file.planes(raster, layer.parent), rows) for rows in trials], 1)

    def cost(layer: Layer) -> float:
        return float(np.log2(_residuals(layer, actual, prediction(layer)) + 1.0).sum())

    costs = {}
    for number, layer in enumerate(candidates):
        costs[number] = cost(layer)
        if not costs[number] and (actual != actual.flat[0]).any():
            break
    best = candidates[min(costs, key=costs.__getitem__)]
    if view.is_exact or masks:
        best = best if min(costs.values()) <= cost(plain) else plain
    else:  # the parent will have other values, to which no correction would fit
        best = replace(best, is_corrected=False) if _is_alike(actual, prediction(best), nodata) else plain
    file.layers.append((best, planes))
    return len(file.layers)


def corrections(layer: Layer, parent: Planes, actual: Planes) -> Iterator[bytes]:
    """A record for each row: the lowest bytes of all its residuals, then the next, and so on, less the last zeros."""
    for rows in slabs(layer, parent):
        residuals = _residuals(layer, _all_bands(actual, rows), predicted(layer, parent, rows))
        for row in residuals.astype(residuals.dtype.newbyteorder("<")).swapaxes(0, 1):
            yield row.reshape(-1, 1).view(np.uint8).T.tobytes().rstrip(b"\0") if row.any() else b""


def rebuild_layer(layer: Layer, parent: Planes, next_record: Callable[[], bytes], into: ScratchPlanes) -> None:
    """The inverse of `corrections`. Raises ValueError."""
    for rows in slabs(layer, parent):
        values = predicted(layer, parent, rows)
        if layer.is_corrected:
            residuals = np.zeros_like(_words(values))
            for row in residuals.swapaxes(0, 1):
                if record := next_record():
                    digits = np.frombuffer(record.ljust(row.nbytes, b"\0"), np.uint8).reshape(row.itemsize, -1)
                    row[:] = digits.T.copy().view(f"<u{row.itemsize}").reshape(row.shape)
            values = _corrected(layer, values, residuals)
        into.write(rows.start, 0, values)
