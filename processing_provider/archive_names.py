"""The names of an archive in QGIS: as the backend takes it, as a project stores it, and as the source of a layer."""

from __future__ import annotations

import os
from typing import Any
from urllib.parse import quote, unquote

from ..definitions.location import Location, without_credentials

KEY = "terrafold"  # of the data provider
DATASET = "|layername="
viewed: dict[str, str] = {}  # the archive behind each VRT that a view has had


def stored_name(name: str, hidden_from_gdal: bool = False) -> str:
    """It begins with the path, so that QGIS can make that relative."""
    location = Location(name)
    path = location.whole.hidden_from_gdal if hidden_from_gdal else location.whole.text
    return path + (DATASET + quote(location.dataset, safe="") if location.dataset else "")


def backend_name(source: str) -> str:
    """From any of the names, without credentials. What is not an archive's name stays as it is."""
    if name := viewed.get(source.replace("\\", "/")):
        return name
    path, found, dataset = source.partition(DATASET)
    of_provider = Location.of_provider(KEY, path)
    location = of_provider or Location(path)
    if not of_provider and not location.names_archive:
        return without_credentials(source)
    if found:
        location = location.with_dataset(unquote(dataset))
    return location.without_credentials().text


def is_archive(name: str) -> bool:
    """To judge by the name alone."""
    return Location(name).names_archive


def title(name: str) -> str:
    """For its layer: the file's stem, and any dataset."""
    location = Location(name)
    return f"{location.stem} {location.dataset}".strip()


def style_file(name: str) -> str:
    """Where the default style of its layer would be. Empty for a remote archive or a product's raster."""
    return os.path.splitext(os.path.abspath(name))[0] + ".qml" if Location(name).is_path else ""


def archive_of(layer: Any) -> str:
    """Empty for a layer of anything else."""
    source = layer.source()
    provider = layer.providerType()
    is_own = provider == KEY or source in viewed or (provider == "gdal" and is_archive(backend_name(source)))
    return backend_name(source) if is_own else ""


def source_of(layer: Any) -> str:
    """The name of a layer's archive, or the layer's own source if it has no archive."""
    return archive_of(layer) or layer.source()


def for_backend(value: Any) -> Any:
    """An argument with archives in place of their views, and with the credentials that its URLs were given with."""
    if isinstance(value, (list, tuple)):
        return [for_backend(item) for item in value]
    if not isinstance(value, str):
        return value
    name = viewed.get(value, value)
    location = Location(name)
    return location.with_credentials().text if location.url else name


def for_history(value: Any) -> Any:
    """A parameter of our algorithms in a form that lasts, and that has no credentials."""
    if isinstance(value, list):
        return [for_history(item) for item in value]
    if not isinstance(value, str):
        return value
    return viewed.get(value) or (without_credentials(value) if is_archive(value) else value)
