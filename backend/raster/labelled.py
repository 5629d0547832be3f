"""What a DataArray says of itself, by the conventions of CF and rioxarray."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from ...definitions.errors import RasterError
from .profile import Band, Profile

AXES = {"Y": ("y", "lat", "latitude", "northing"), "X": ("x", "lon", "longitude", "easting")}
NODATA_KEYS = ("_FillValue", "missing_value", "nodata")
HELD_ELSEWHERE = {*NODATA_KEYS, "scale_factor", "add_offset", "long_name", "units", "grid_mapping", "crs"}
EVENNESS = 0.01  # of a pixel, beyond what the coordinates' own type can tell
Transform = tuple[float, float, float, float, float, float]


def _dimension(array: Any, axis: str) -> Any:
    named = (dim for dim in array.dims if str(dim).lower() in AXES[axis] or array[dim].attrs.get("axis") == axis)
    return next(named, None)


def in_raster_order(array: Any) -> Any:
    """With the dimensions (bands, y, x)."""
    if hasattr(array, "data_vars"):
        if len(array.data_vars) != 1:
            names = ", ".join(map(str, array.data_vars))
            raise RasterError(f"The Dataset has the variables {names}. Give one, or all as bands with to_dataarray().")
        (array,) = array.data_vars.values()
    if array.ndim < 2 or not array.size:
        raise RasterError(f"A raster has two or three dimensions, and the DataArray has {dict(array.sizes)}.")
    y, x = _dimension(array, "Y"), _dimension(array, "X")
    if y is None or x is None:
        y, x = array.dims[-2:]
    others = [dim for dim in array.dims if dim not in (y, x)]
    longer = [dim for dim in others if array.sizes[dim] > 1]
    if len(longer) > 1:
        raise RasterError(
            f"The DataArray has both {' and '.join(map(str, longer))}, and an archive has only bands. "
            "Select along one, or join them with stack()."
        )
    array = array.squeeze([dim for dim in others if dim not in (longer or others[:1])])
    return (array if others else array.expand_dims("_band")).transpose(..., y, x)


def _grid_mapping(array: Any) -> Any:
    name = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping") or "spatial_ref"
    found = (own for key, own in array.coords.items() if key == name or "crs_wkt" in own.attrs)
    return next(found, None)


def _is_on(centres: np.ndarray, start: float, step: float, tolerance: float) -> bool:
    precision = float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0
    expected = start + step * (np.arange(len(centres)) + 0.5)
    return bool(step) and bool(np.abs(centres - expected).max() <= tolerance * abs(step) + 2 * precision)


def _axis(array: Any, dim: Any, start: float, step: float) -> tuple[float, float]:
    """The edge and the pixel size. Those that are stated are exact, but go stale when the array is cut."""
    centres = array[dim].to_numpy()
    if centres.dtype.kind not in "iuf":
        raise RasterError(f"The DataArray's {dim} has no numbers for coordinates. Name its axes y and x.")
    if _is_on(centres, start, step, 1e-6):
        return start, step
    step = (float(centres[-1]) - float(centres[0])) / (len(centres) - 1) if len(centres) > 1 else step or 1
    start = float(centres[0]) - step / 2
    if not _is_on(centres, start, step, EVENNESS):
        raise RasterError(f"The DataArray's {dim} is unevenly spaced, which a raster cannot hold. Resample it first.")
    return start, step


def _transform(array: Any, stated: list[float]) -> Transform | None:
    _, y, x = array.dims
    left, a, b, top, d, e = stated if len(stated) == 6 else [0.0] * 6
    if x in array.coords and y in array.coords:
        left, a = _axis(array, x, left, a)
        top, e = _axis(array, y, top, e)
        b = 0.0
        d = 0.0
    elif len(stated) != 6:
        return None
    return left, a, b, top, d, e


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.dtype.kind in "Mm":
        value = value.astype(str)
    plain = value.tolist() if isinstance(value, (np.ndarray, np.generic)) else value
    return (plain if isinstance(plain, str) else json.dumps(plain, default=str)).replace("\0", "")


def _for_each(value: Any, count: int) -> list[Any]:
    values = np.atleast_1d(value).tolist()
    return values if len(values) == count else values[:1] * count


def _band_names(array: Any) -> list[str]:
    dim = array.dims[0]
    count = array.shape[0]
    named = np.atleast_1d(array.attrs.get("long_name", "")).tolist()
    labels = array[dim].to_numpy() if dim in array.coords else np.arange(1, count + 1)
    if labels.dtype.kind not in "iu":
        return [str(label) for label in labels]
    if "band_name" in array.coords:
        return [str(name) for name in _for_each(array["band_name"].to_numpy(), count)]
    if dim == "band" and len(named) > 1 and 1 <= labels.min() <= labels.max() <= len(named):
        return [str(named[label - 1]) for label in labels]  # rioxarray's names stay as they are under a selection
    if len(named) == count:
        return [str(name) for name in named]
    return [""] * count if labels.tolist() == list(range(1, count + 1)) else [str(label) for label in labels]


def _bands(array: Any, kind: str) -> list[Band]:
    """Attributes describe the values as they are. What is under `encoding` was applied to them already."""
    attrs = array.attrs
    count = array.shape[0]
    nodata = next((_for_each(attrs[key], count) for key in NODATA_KEYS if attrs.get(key) is not None), [None] * count)
    if nodata[0] is None and kind.startswith("float") and any(key in array.encoding for key in NODATA_KEYS):
        nodata = [np.nan] * count
    scales = _for_each(attrs.get("scale_factor", 1), count)
    offsets = _for_each(attrs.get("add_offset", 0), count)
    units = _for_each(attrs.get("units", ""), count)
    return [
        Band(
            name,
            nodata=None if own is None else repr(own + 0),
            scale=float(scale),
            offset=float(offset),
            unit=str(unit),
        )
        for name, own, scale, offset, unit in zip(_band_names(array), nodata, scales, offsets, units)
    ]


def described(array: Any, base: Profile, notes: list[str]) -> Profile:
    """`base` with the array's metadata. Its `crs` is any text that names one."""
    mapping = _grid_mapping(array)
    stated = {} if mapping is None else mapping.attrs
    crs = stated.get("crs_wkt") or stated.get("spatial_ref") or array.attrs.get("crs") or ""
    if not crs and stated and hasattr(array, "rio"):  # CF's parameters
        crs = array.rio.crs
    tags = {str(k): _text(v) for k, v in array.attrs.items() if k not in HELD_ELSEWHERE and "STATISTICS_" not in str(k)}
    title = array.attrs.get("long_name")
    if isinstance(title, str) and array.shape[0] > 1:
        tags["long_name"] = title
    taken = (*array.dims, "band_name", None if mapping is None else mapping.name)
    for name, own in array.coords.items():
        if name not in taken and own.dims in ((), array.dims[:1]):
            tags[str(name)] = _text(own.to_numpy())
        elif name not in taken:
            notes.append(f"The coordinate {name} is not kept.")
    return replace(
        base,
        bands=_bands(array, base.type),
        crs=str(crs or ""),
        transform=_transform(array, [float(number) for number in str(stated.get("GeoTransform", "")).split()]),
        tags={"": tags} if tags else {},
    )
