"""How quickly QGIS loads the plugin, draws a large archive, and cancels a job. The work is in `in_qgis.py`."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

import terrafold
from common import SENTINEL_SIDE, mosaic


def run(data: Path, folder: Path) -> str:
    """The table of `in_qgis.py`, for an archive of the size of a Sentinel-2 tile."""
    source = mosaic(data, folder / "sentinel.tif", SENTINEL_SIDE)
    archive = source.with_suffix(".tfold")
    if not archive.exists():
        terrafold.compress(source, archive, bits=1)
    environment = {
        **os.environ,
        "QT_QPA_PLATFORM": "offscreen",
        "QGIS_CUSTOM_CONFIG_PATH": str(folder),
        "TERRAFOLD_PYTHON": sys.executable,
    }
    script = [
        os.environ.get("QGIS_PYTHON", "/usr/bin/python3"),
        Path(__file__).with_name("in_qgis.py"),
        source,
        archive,
    ]
    return subprocess.run(list(map(str, script)), env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
