"""Unpacks the plugin into a QGIS profile and enables it. Run with QGIS's Python: install.py [PROFILE]."""

from __future__ import annotations

import shutil
import sys
import zipfile
from pathlib import Path

from qgis.core import Qgis
from qgis.PyQt.QtCore import QSettings, QStandardPaths

from package import ROOT, zip_path


def main(profile: str = "default") -> None:
    """Replace the plugin in this profile, unless what is there is a checkout."""
    application = f"QGIS{Qgis.QGIS_VERSION_INT // 10000}"
    data = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericDataLocation)
    folder = Path(data, "QGIS", application, "profiles", profile)
    plugin = folder / "python" / "plugins" / "terrafold"
    if plugin.resolve() == ROOT or (plugin / ".git").exists():
        raise SystemExit(f"{plugin} is a checkout, which will not be replaced. Enable it in the plugin manager.")
    shutil.rmtree(plugin, ignore_errors=True)
    with zipfile.ZipFile(zip_path()) as archive:
        archive.extractall(plugin.parent)
    settings = QSettings(str(folder / "QGIS" / f"{application}.ini"), QSettings.Format.IniFormat)
    settings.setValue("PythonPlugins/terrafold", True)
    settings.setValue("Processing/Configuration/TERRAFOLD_PYTHON", str(ROOT / ".venv" / "bin" / "python"))
    settings.sync()
    print(f"Installed in {plugin}, with this checkout's .venv as its backend. Restart QGIS.")


if __name__ == "__main__":
    main(*sys.argv[1:])
