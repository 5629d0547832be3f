"""The one way in for places: every command reads its points, lines and polygons here (docs/reference/places.md)."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.crs import CRS

from ...definitions.errors import DataError, OptionError
from ...definitions.location import Location
from ...definitions.options import Path as PathLike
from ..raster.source import GDAL_ERRORS, gdal_settings
from ..sheets import clean, decode_sheet
from .coordinate_table import CoordinateTable
from .coordinates import decimal_mark, number
from .longitudes import as_meant
from .table_columns import find_table
from .vector_layers import (
    VECTOR_SUFFIXES,
    Features,
    Layer,
    folder_name,
    has_features,
    layers_of,
    read_features,
    read_folders,
    suffix_of,
)
from .zipped import members, read_beside, read_file

TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".psv", ".xlsx", ".xls", ".ods"}
_IMAGE_SUFFIXES = {".tfold", ".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png"}  # no need to look inside
_HEAD_BYTES = 1 << 20  # of a table, in which its header is looked for


@dataclass(frozen=True)
class Places:
    """The features of a layer or a table. Each field has a value for each shape."""

    name: str
    shapes: np.ndarray  # valid, and not empty
    fields: dict[str, np.ndarray]
    crs: CRS | None
    is_table: bool = False

    def crs_beside(self, other: CRS | None, notes: list[str]) -> CRS | None:
        """Their CRS. A table that states none is taken to be in degrees if it can be, or else in `other`."""
        if self.crs or not self.is_table or not other:
            return self.crs
        remedy = "Put a .prj file of the same name beside it, or add a column titled EPSG."
        if (np.abs(shapely.bounds(self.shapes)) <= [360, 90, 360, 90]).all():
            crs = CRS.from_epsg(4326)
            meaning = "longitude and latitude"
        elif other.is_geographic:
            raise OptionError(f"{self.name} has no CRS, and its coordinates are not longitude and latitude. {remedy}")
        else:
            crs = other
            meaning = ":".join(other.to_authority() or ["the raster's CRS"])
        note = f"{Path(self.name).name} states no CRS, and was read as {meaning}. Is that wrong? {remedy}"
        if note not in notes:
            notes.append(note)
        return crs

    def _values(self, field: str) -> np.ndarray:
        alike = [title for title in self.fields if clean(title).casefold() == clean(field).casefold()]
        if field not in self.fields and len(alike) != 1:
            known = ", ".join(self.fields) or "none"
            raise OptionError(f"{self.name} has no field {field!r}. Its fields are: {known}.")
        return self.fields[field if field in self.fields else alike[0]]

    def texts(self, field: str) -> list[str]:
        """A field's values as text; empty where there is none. A field of integers with gaps is read as floats."""
        plain = ("" if v is None or v != v else v for v in self._values(field).tolist())
        return [clean(str(int(v) if isinstance(v, float) and v.is_integer() else v)) for v in plain]

    def numbers(self, field: str) -> np.ndarray:
        """A field's values as floats; NaN where there is none. Tables and KML hold their numbers as text."""
        values = self._values(field)
        if values.dtype.kind in "biuf":
            return values.astype(np.float64)
        texts = self.texts(field)
        numbers = []
        mark = decimal_mark(texts) or (None if any("," in text for text in texts) else ".")
        for text in texts:
            try:
                numbers.append(number(text, mark) if text else np.nan)
            except ValueError as error:
                raise OptionError(f"The field {field!r} of {self.name} is not numeric: {text!r} {error}.") from error
        return np.array(numbers)


def _is_raster(name: str) -> bool:
    with suppress(*GDAL_ERRORS, UnicodeError), gdal_settings(), rasterio.open(name) as dataset:
        return dataset.count > 0
    return False


def _table_in(name: str) -> str | None:
    """The table that `name` is, or that is all a zip holds."""
    if suffix_of(name) in TABLE_SUFFIXES:
        return name
    inside = [file for file in members(name) if suffix_of(file) != ".prj"]
    return inside[0] if len(inside) == 1 and suffix_of(inside[0]) in TABLE_SUFFIXES else None


def coordinate_titles(path: PathLike) -> list[str]:
    """The header of a table that has columns of coordinates; empty for anything else."""
    with suppress(OptionError, DataError):
        if (table := _table_in(Location(path).for_gdal)) and (data := read_file(table)):
            if len(data) > _HEAD_BYTES:
                data = data[:_HEAD_BYTES].rpartition(b"\n")[0]
            parsed = find_table(decode_sheet(data, Path(table), []))
            return parsed.header if parsed else []
    return []


def is_places(path: PathLike) -> bool:
    """Whether `path` is for `read_places`, and not a raster."""
    name = Location(path).for_gdal
    if suffix_of(name) in _IMAGE_SUFFIXES:
        return False
    titles = [title.casefold() for title in coordinate_titles(name)]
    if titles and titles != ["x", "y", "z"]:  # those may be a grid, which GDAL reads as a raster
        return True
    is_raster = _is_raster(name)
    if not is_raster and (titles or suffix_of(name) in VECTOR_SUFFIXES | TABLE_SUFFIXES):
        return True
    with suppress(OptionError):
        return (not is_raster or suffix_of(name) in VECTOR_SUFFIXES) and any(map(has_features, layers_of(name)))
    return False


def _named(name: str, layers: list[Layer], wanted: str) -> list[Layer]:
    found = [layer for layer in layers if wanted in (layer.name, folder_name(layer))]
    found = found or [layer for layer in layers if layer.name.casefold() == wanted.casefold()]
    if not found and suffix_of(name) == ".kmz" and wanted == Path(name).stem:
        return layers
    if not found:
        known = ", ".join(layer.name for layer in layers) or "none"
        raise OptionError(f"Cannot read {name}: it has no layer {wanted!r}. Its layers are: {known}.")
    return found


def _vector_features(name: str, wanted: str | None, with_fields: bool, notes: list[str]) -> Features:
    layers = layers_of(name) if wanted is None else _named(name, layers_of(name), wanted)
    if layers and all(suffix_of(layer.file) in (".kml", ".kmz") for layer in layers):
        return read_folders(layers, with_fields, notes)
    if len(layers) > 1:
        layers = list(filter(has_features, layers))
    if len(layers) > 1:
        example = f", or give its path, such as {layers[0].file}" if layers[0].file != layers[-1].file else ""
        known = ", ".join(layer.name for layer in layers)
        raise OptionError(f"{name} has several layers: {known}. Name one of them{example}.")
    return read_features(layers[0], with_fields, notes) if layers else (np.empty(0, object), {}, None)


def read_places(path: PathLike, notes: list[str], layer: str | None = None, with_fields: bool = True) -> Places:
    """The features of a vector file, of a table of coordinates, or of a zip of either. Every guess adds to `notes`."""
    name = Location(path).for_gdal
    table = _table_in(name)
    if table and read_beside(table, ".csvt") and not coordinate_titles(table):
        table = None  # the .csvt tells GDAL which columns are coordinates
    if table and not Location(table).is_path and read_file(table) is None:
        table = None  # only GDAL can reach it
    if table:
        sheet = CoordinateTable(table, notes)
        shapes = sheet.shapes
        fields = sheet.fields
        crs = sheet.crs
    else:
        shapes, fields, crs = _vector_features(name, layer, with_fields, notes)
    kept = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if not kept.any():
        remedy = " Give the table as a file, or in a zip." if not table and suffix_of(name) in TABLE_SUFFIXES else ""
        raise OptionError(f"{name} is empty: it has no feature with a geometry.{remedy}")
    if not kept.all():
        notes.append(f"{(~kept).sum()} feature(s) of {Path(name).name} have no usable geometry, and were left out.")
    shapes = as_meant(shapes[kept], Path(name).name, notes) if crs and crs.is_geographic else shapes[kept]
    fields = {title: values[kept] for title, values in fields.items()}
    return Places(name, shapely.make_valid(shapes), fields, crs, is_table=table is not None)
