"""Finds the backend's Python, and an environment for it that is free of QGIS's libraries."""

from __future__ import annotations

import os
import re
from pathlib import Path

PLUGIN_FOLDER = Path(__file__).resolve().parents[1]
READY = "terrafold-ready"  # set-up leaves this file in an environment once its self-test has passed
_DROPPED = re.compile(
    r"PYTHON.*|PROJ_(LIB|DATA)|GDAL_(DATA|DRIVER_PATH)|GEOTIFF_CSV|QT_.*|LD_PRELOAD|__PYVENV_LAUNCHER__"
)
_LIBRARY_PATHS = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "DYLD_FRAMEWORK_PATH", "DYLD_FALLBACK_LIBRARY_PATH", "PATH")


def python_in(environment: Path) -> Path:
    return environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def find_interpreter(setting: str, profile_environment: Path) -> str | None:
    """One that was named is returned even if it is missing, so that the error can say so."""
    named = os.environ.get("TERRAFOLD_PYTHON") or setting.strip()
    folders = [profile_environment] * (profile_environment / READY).exists() + [PLUGIN_FOLDER / ".venv"]
    made = map(python_in, folders)
    return named or next((str(python) for python in made if python.exists()), None)


def clean_environment() -> dict[str, str]:
    environment = {name: value for name, value in os.environ.items() if not _DROPPED.fullmatch(name)}
    for name in set(_LIBRARY_PATHS) & set(environment):
        folders = environment[name].split(os.pathsep)
        environment[name] = os.pathsep.join(f for f in folders if not re.search("qgis|osgeo4w|grass", f, re.IGNORECASE))
    return environment
