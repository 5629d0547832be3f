"""Reads the layers of what OGR opens: also of a zip, and with the text of any code page."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyogrio
import shapely
from defusedxml import ElementTree
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.crs import CRS

from ...definitions.errors import OptionError
from ..sheets import clean
from .code_pages import choose_decoder, declared_encoding
from .zipped import members, read_beside, read_file

VECTOR_SUFFIXES = {".gpkg", ".shp", ".shz", ".geojson", ".geojsonl", ".json", ".fgb", ".kml", ".kmz", ".gml", ".gpx"}
FOLDER = "folder"  # the field that has the folder of each placemark
_BYTES = "ISO-8859-1"  # gives each byte a character, so that nothing is lost before the code page is known

Features = tuple[np.ndarray, dict[str, np.ndarray], "CRS | None"]  # shapes, fields and CRS


class Layer(NamedTuple):
    """One layer of a file, which may have a /vsizip/ name."""

    file: str
    name: str


def suffix_of(name: str) -> str:
    """With its dot, in lower case."""
    return Path(name).suffix.lower()


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (DataSourceError, DataLayerError, UnicodeError) as error:
        raise OptionError(f"Cannot read {name} as a vector layer or a raster: {str(error).split(';')[0]}") from error


def layers_of(name: str) -> list[Layer]:
    """Those with geometries. In a zip, they may lie at any depth."""
    inside = members(name)
    files = [file for file in inside if suffix_of(file) in {*VECTOR_SUFFIXES, ".tab", ".mif"} - {".json"}]
    files += sorted({match[0] for file in inside if (match := re.match(r"(?i).*\.gdb(?=/)", file))})
    files = files or [file for file in inside if suffix_of(file) == ".json"] or [name]
    with _reading(name):
        return [Layer(file, layer) for file in files for layer, geometry in pyogrio.list_layers(file) if geometry]


def has_features(layer: Layer) -> bool:
    """Whether it has any. They are counted if the file does not say."""
    with _reading(layer.file):
        return (
            pyogrio.read_info(layer.file, layer=layer.name, encoding=_BYTES, force_feature_count=True)["features"] > 0
        )


def _shapefile(layer: Layer) -> str | None:
    if Path(layer.file).is_dir() and (inside := Path(layer.file, f"{layer.name}.shp")).is_file():
        return str(inside)
    return layer.file if suffix_of(layer.file) in (".shp", ".shz", ".dbf") else None


def _needs_decoding(layer: Layer) -> bool:
    """Whether it is a shapefile. Of one whose side files only GDAL can reach, a code page that GDAL finds stands."""
    if (file := _shapefile(layer)) is None:
        return False
    return bool(read_beside(file, ".dbf")) or pyogrio.read_info(layer.file, layer=layer.name)["encoding"] != "UTF-8"


def _decoded(fields: dict[str, np.ndarray], layer: Layer, notes: list[str]) -> dict[str, np.ndarray]:
    """`fields` were read as `_BYTES`."""
    file = _shapefile(layer)
    declared = declared_encoding(read_beside(file, ".cpg"), read_beside(file, ".dbf")) if file else None
    texts = {
        *fields,
        *(v for values in fields.values() if values.dtype == object for v in values if isinstance(v, str)),
    }
    decode = choose_decoder([text.encode(_BYTES) for text in texts], declared, Path(layer.file).name, notes)
    meant = {text: decode(text.encode(_BYTES)) for text in texts}
    for values in fields.values():
        for index, value in enumerate(values if values.dtype == object else ()):
            if isinstance(value, str):
                values[index] = meant[value]
    return {meant[title]: values for title, values in fields.items()}


def _read(layer: Layer, encoding: str | None, with_fields: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of measures that are dropped
        columns: list[str] | None = None if with_fields else []
        return pyogrio.raw.read(layer.file, layer=layer.name, encoding=encoding, columns=columns, force_2d=True)


def read_features(layer: Layer, with_fields: bool, notes: list[str]) -> Features:
    """Text is decoded by the layer's code page, and a guess at that adds to `notes`. Invalid shapes are None."""
    with _reading(layer.file):
        try:
            encoding = _BYTES if _needs_decoding(layer) else None
            facts, _, blobs, columns = _read(layer, encoding, with_fields)
        except UnicodeError:
            encoding = _BYTES
            facts, _, blobs, columns = _read(layer, encoding, with_fields)
    fields = dict(zip(facts["fields"], columns))
    undefined = not facts["crs"] or "undefined" in facts["crs"][:40].lower()  # as a GeoPackage spells "none"
    return (
        shapely.from_wkb(np.array([] if blobs is None else blobs, object), on_invalid="ignore"),
        _decoded(fields, layer, notes) if encoding else fields,
        None if undefined else CRS.from_user_input(facts["crs"]),
    )


def folder_name(layer: Layer) -> str:
    """Of the KML folder that the layer stands for."""
    return re.sub(r" \(#\d+\)$", "", layer.name)  # GDAL numbers folders of one name


def _folders(file: str) -> set[str]:
    with suppress(ElementTree.ParseError, ValueError, LookupError):
        root = ElementTree.fromstring(read_file(file) or b"")
        return {clean(name.text or "") for name in root.iterfind(".//{*}Folder/{*}name")}
    return set()


def read_folders(layers: list[Layer], with_fields: bool, notes: list[str]) -> Features:
    """The placemarks of all `layers` of a KML, with the field FOLDER. That is empty for those beside the folders."""
    folders = {file: _folders(file) for file in {layer.file for layer in layers}}
    parts = [read_features(layer, with_fields, notes) for layer in layers]
    for layer, (shapes, fields, _) in zip(layers, parts):
        name = folder_name(layer)
        known = folders[layer.file]
        fields.setdefault(FOLDER, np.full(len(shapes), name if clean(name) in known or not known else "", object))
    titles = dict.fromkeys(title for _, fields, _ in parts for title in fields)
    merged = {
        title: np.concatenate(
            [fields.get(title, np.full(len(shapes), None)).astype(object) for shapes, fields, _ in parts]
        )
        for title in titles
    }
    return np.concatenate([shapes for shapes, _, _ in parts]), merged, parts[0][2]
