"""Shows a Zarr store of version 3 to a GDAL that reads only version 2, as new metadata and links to its chunks."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from ...archive.blocks import MALFORMED
from ...archive.header import require
from .zarr_metadata import ZarrArray, read_document

_STORES: dict[Path, Path] = {}  # by their stand-ins


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """It lasts as long as the process, since GDAL's names lead into it."""
    return tempfile.TemporaryDirectory(prefix="terrafold-zarr-")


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


def stand_in(store: Path, arrays: Mapping[str, ZarrArray]) -> Path:
    """A new store with those of the arrays that version 2 can describe. It has none where links cannot be made."""
    store = Path(os.path.abspath(store))
    made = Path(tempfile.mkdtemp(dir=_scratch().name), store.name)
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
