"""Runs `qgis_process` with the packaged plugin in a profile of its own."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import zipfile
from pathlib import Path
from typing import Any


class QgisProcess:
    """Unpacks and enables the plugin under `home`. An empty `backend_python` leaves the choice to the plugin."""

    def __init__(self, plugin_zip: Path, home: Path, backend_python: str) -> None:
        with zipfile.ZipFile(plugin_zip) as archive:
            archive.extractall(home / "plugins")
        # Debian 12's wrapper passes an option that its own binary does not know.
        self._program = shutil.which("qgis_process.bin") or "qgis_process"
        self._environment = {
            **os.environ,
            "PATH": f"/usr/bin{os.pathsep}{os.environ['PATH']}",  # QGIS takes the first python3 for its own
            "QT_QPA_PLATFORM": "offscreen",
            "XDG_DATA_HOME": str(home),
            "QGIS_CUSTOM_CONFIG_PATH": str(home),
            "XDG_CONFIG_HOME": str(home),
            "QGIS_PLUGINPATH": str(home / "plugins"),
            "TERRAFOLD_PYTHON": backend_python,
        }
        self._home = home
        self._call("plugins", "enable", "terrafold")

    def _call(self, *arguments: str) -> str:
        done = subprocess.run(
            [self._program, *arguments], env=self._environment, cwd=self._home, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"qgis_process failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def run(self, algorithm: str, *options: str, **parameters: object) -> dict[str, Any]:
        """The results of an algorithm by name. Raises RuntimeError, with what it printed, if it fails."""
        values = [f"{name}={value}" for name, value in parameters.items()]
        output = self._call("--json", "run", algorithm, *options, "--", *values)
        return json.loads(output[output.index("{") :])["results"]
