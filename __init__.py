"""Terrafold: a QGIS plugin, and the Python package behind it.

QGIS calls `classFactory`. Scripts use the names of `backend.api`, which load the backend on first use, so that
QGIS never imports it.
"""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import Any

__version__ = "0.1.0"


def classFactory(iface: Any) -> Any:
    from .plugin.main import TerrafoldPlugin

    return TerrafoldPlugin(iface)


def __getattr__(name: str) -> Any:
    if name == "__all__" or not (name.startswith("_") or find_spec(f".{name}", __name__)):
        api = import_module(".backend.api", __name__)
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
