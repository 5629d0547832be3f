"""The names of an archive in QGIS: as the backend takes it, as a project stores it, and as the source of a layer."""

from __future__ import annotations

import os
from typing import Any
from urllib.parse import quote, unquote

from ..definitions.urls import as_url, file_name, with_credentials, without_credentials
from ..preamble import dataset_name, split_dataset

KEY = "terrafold"  # of the data provider
DATASET = "|layername="
NOT_FOR_GDAL = "TFOLD:"  # before a URL, which GDAL would download whole to find out what it is
viewed: dict[str, str] = {}  # the archive behind each VRT that a view has had


def stored_name(name: str) -> str:
    """It begins with the path, so that QGIS can make that relative."""
    path, dataset = split_dataset(name)
    return path + (DATASET + quote(dataset, safe="") if dataset else "")


def backend_name(source: str) -> str:
    """From any of the names, without credentials. What is not an archive's name stays as it is."""
    if name := viewed.get(source.replace("\\", "/")):
        return name
    path, found, dataset = source.removeprefix(f"{KEY}://").partition(DATASET)
    path = path.removeprefix(NOT_FOR_GDAL) if as_url(path.removeprefix(NOT_FOR_GDAL)) else path
    if not is_archive(path) and not source.startswith(f"{KEY}://"):
        return without_credentials(source)
    return without_credentials(dataset_name(path, unquote(dataset)) if found else path)


def base_name(name: str) -> str:
    """Of the file."""
    return file_name(url) if (url := as_url(name)) else os.path.basename(split_dataset(name)[0])


def is_archive(name: str) -> bool:
    return base_name(name).lower().endswith(".tfold") or bool(split_dataset(name)[1])


def title(name: str) -> str:
    return f"{os.path.splitext(base_name(name))[0]} {split_dataset(name)[1]}".strip()


def style_file(name: str) -> str:
    """Where the default style of its layer would be. Empty for a remote archive or a product's raster."""
    return "" if as_url(name) or split_dataset(name)[1] else os.path.splitext(os.path.abspath(name))[0] + ".qml"


def archive_of(layer: Any) -> str:
    """Empty for a layer of anything else."""
    source = layer.source()
    provider = layer.providerType()
    is_own = provider == KEY or source in viewed or (provider == "gdal" and is_archive(backend_name(source)))
    return backend_name(source) if is_own else ""


def source_of(layer: Any) -> str:
    return archive_of(layer) or layer.source()


def for_backend(value: Any) -> Any:
    """An argument with archives in place of their views, and with the credentials that its URLs were given with."""
    if isinstance(value, (list, tuple)):
        return [for_backend(item) for item in value]
    if not isinstance(value, str):
        return value
    path, dataset = split_dataset(viewed.get(value, value))
    return dataset_name(with_credentials(path), dataset)


def for_history(value: Any) -> Any:
    """A parameter of our algorithms in a form that lasts, and that has no credentials."""
    if isinstance(value, list):
        return [for_history(item) for item in value]
    if not isinstance(value, str):
        return value
    return viewed.get(value) or (without_credentials(value) if is_archive(value) else value)
