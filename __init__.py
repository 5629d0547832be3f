"""Terrafold: a QGIS plugin, and the Python package behind it.

QGIS calls `classFactory`. Scripts use the names in `__all__`, which load the backend on first use, so that
QGIS never imports it.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"
__all__ = [
    "Archive",
    "ArchiveError",
    "Cancelled",
    "CompressOptions",
    "DecompressOptions",
    "OptionError",
    "OutputError",
    "RasterError",
    "TerrafoldError",
    "compress",
    "decompress",
    "info",
    "verify",
]


def classFactory(iface: Any) -> Any:
    from .plugin.main import TerrafoldPlugin

    return TerrafoldPlugin(iface)


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(".backend.api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
