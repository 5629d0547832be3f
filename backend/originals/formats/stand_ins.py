"""Temporary files through which GDAL reads what it would not open: Zarr 3 as Zarr 2, and CDF-5 as VRT."""

from __future__ import annotations

import html
import json
import math
import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from ...archive.blocks import MALFORMED
from ...archive.header import require
from .netcdf_header import Entry
from .zarr_metadata import ZarrArray, read_document

BAND_LIMIT = 1 << 15  # of a variable
DEFAULT_FILL = "9.969209968386869e+36"  # netCDF's, for floats
_STORES: dict[Path, Path] = {}  # by their stand-ins


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """It lasts as long as the process, since GDAL's names lead into it."""
    return tempfile.TemporaryDirectory(prefix="terrafold-stand-ins-")


def _new_folder() -> Path:
    return Path(tempfile.mkdtemp(dir=_scratch().name))


def _element(name: str, text: object, attributes: str = "") -> str:
    printable = "".join(filter(str.isprintable, str(text)))
    return "" if text is None else f"<{name}{attributes}>{html.escape(printable)}</{name}>"


def netcdf_stand_in(source: Path, entry: Entry) -> Path:
    """A VRT of one variable, with its nodata, scale and unit, but without georeferencing."""
    kind = np.dtype(entry.type)
    height, width = entry.shape[-2:]
    attributes = entry.attributes
    nodata = attributes.get("_FillValue", attributes.get("missing_value", DEFAULT_FILL if kind.kind == "f" else None))
    elements = {
        "SourceFilename": os.path.abspath(source),
        "PixelOffset": kind.itemsize,
        "LineOffset": entry.record if entry.record and len(entry.shape) == 2 else width * kind.itemsize,
        "ByteOrder": "MSB",
        "NoDataValue": nodata,
        "Scale": attributes.get("scale_factor"),
        "Offset": attributes.get("add_offset"),
        "UnitType": attributes.get("units"),
    }
    shared = "".join(_element(name, text) for name, text in elements.items())
    shared += "<Metadata>" + _element("MDI", entry.name, ' key="NETCDF_VARNAME"') + "</Metadata>"
    head = f'<VRTRasterBand dataType="{typename_fwd[dtype_rev[kind.name]]}" subClass="VRTRawRasterBand">'
    bands = []
    for band in range(math.prod(entry.shape[:-2])):
        step, rest = divmod(band * height * width * kind.itemsize, entry.step_bytes)
        offset = entry.offset + step * (entry.record or entry.step_bytes) + rest
        bands.append(f"{head}{shared}{_element('ImageOffset', offset)}</VRTRasterBand>")
    path = _new_folder() / "variable.vrt"
    path.write_text(f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">{"".join(bands)}</VRTDataset>', "utf-8")
    return path


def _fill_value(document: dict[str, Any], array: ZarrArray) -> Any:
    value = document.get("fill_value")
    require(not isinstance(value, list) or not any(value), "its fill value is complex")
    return None if isinstance(value, list) or (array.type[1] == "b" and not value) else value


def _write_array(real: Path, folder: Path, array: ZarrArray) -> None:
    document = read_document(real / "zarr.json")
    is_c_order = array.order == sorted(array.order)
    require(len(array.codecs) <= 1 and (is_c_order or array.order[::-1] == sorted(array.order)), "it is too new")
    description = {
        "zarr_format": 2,
        "shape": array.shape,
        "chunks": array.chunk,
        "dtype": array.type,
        "order": "C" if is_c_order else "F",
        "compressor": {"id": array.codecs[0]["id"]} if array.codecs else None,
        "filters": None,
        "fill_value": _fill_value(document, array),
        "dimension_separator": array.separator,
    }
    attributes = dict(document.get("attributes", {}))
    if (names := document.get("dimension_names")) and all(names):
        attributes["_ARRAY_DIMENSIONS"] = names
    folder.mkdir(parents=True, exist_ok=True)
    chunks, _, prefix = array.prefix.rpartition("/")
    for name in os.listdir(real / chunks) if (real / chunks).is_dir() else ():
        if name.startswith(prefix) and name[len(prefix) :][:1].isdigit():
            (folder / name[len(prefix) :]).symlink_to(real / chunks / name, (real / chunks / name).is_dir())
    (folder / ".zattrs").write_text(json.dumps(attributes))
    (folder / ".zarray").write_text(json.dumps(description))  # last, so that no array lacks chunks


def zarr_stand_in(store: Path, arrays: Mapping[str, ZarrArray]) -> Path:
    """New metadata and links to chunks, for those arrays that version 2 can describe; none where links fail."""
    store = Path(os.path.abspath(store))
    made = _new_folder() / store.name
    _STORES[made] = store
    for path, array in arrays.items():
        with suppress(OSError, *MALFORMED):
            _write_array(store / path, made / path, array)
            for group in Path(path).parents:
                (made / group / ".zgroup").write_text('{"zarr_format": 2}')
    return made


def store_behind(store: Path) -> Path:
    """The store itself, unless it is a stand-in."""
    return _STORES.get(store, store)
