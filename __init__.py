"""Terrafold: a QGIS plugin, and the Python package behind it.

QGIS calls `classFactory`. Scripts use the names of `backend.api`, which load the backend on first use, so that
QGIS never imports it.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"
__all__ = [
    "AddOnError",
    "ArchiveError",
    "BatchOptions",
    "Cancelled",
    "CatalogError",
    "ClassifyOptions",
    "ClusterError",
    "CompareOptions",
    "CompressOptions",
    "DataError",
    "DecompressOptions",
    "IndexOptions",
    "ModelError",
    "OptionError",
    "OutputError",
    "RasterError",
    "SearchOptions",
    "TerrafoldError",
    "TrainOptions",
    "batch",
    "classify",
    "compare",
    "compress",
    "decompress",
    "doctor",
    "index",
    "info",
    "open_archive",
    "search",
    "train",
    "verify",
]


def classFactory(iface: Any) -> Any:
    from .plugin.main import TerrafoldPlugin

    return TerrafoldPlugin(iface)


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(".backend.api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
