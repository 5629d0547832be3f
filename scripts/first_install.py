"""Sets the zip up in an empty profile, with nothing cached, and prints each stage's time and size.

first_install.py SCENE [core]
"""

from __future__ import annotations

import os
import sys
import tempfile
import time
from pathlib import Path

from package import zip_path
from qgis_process import QgisProcess

CORE, ADD_ON = 1, 2  # choices of the parameter PARTS


def megabytes(folder: Path) -> float:
    """What the folder takes on the disk, by its blocks."""
    return sum(path.lstat().st_blocks for path in folder.rglob("*")) * 512 / 1e6


def main(scene: Path, with_add_on: bool) -> None:
    """Set up the core and use it on `scene`; then, if asked, do the same with the learning add-on."""
    with tempfile.TemporaryDirectory(prefix="Zoë Müller ") as name:
        home = Path(name)
        os.environ["NUMBA_CACHE_DIR"] = str(home / "kernels")
        qgis = QgisProcess(zip_path(), home, "")
        start = time.perf_counter()
        environment = Path(qgis.run("terrafold:setup", PARTS=CORE)["INTERPRETER"]).parents[1]
        archive = qgis.run("terrafold:compress", INPUT=scene, PSNR=50, OUTPUT=home / "a.tfold")["OUTPUT"]
        print(f"A first raster is compressed {time.perf_counter() - start:.0f} s after the start of set-up.")
        qgis.run("terrafold:compare", INPUT=scene, ARCHIVE=archive, OUTPUT=home / "e.tif", REPORT=home / "a.html")
        print(f"The core takes {megabytes(environment):.0f} MB, and its kernels {megabytes(home / 'kernels'):.0f}.")
        try:
            qgis.run("terrafold:buildcatalog", FOLDER=home, OUTPUT=home / "c.gpkg")
        except RuntimeError as error:
            print("Search says:", next(line for line in str(error).splitlines() if "add-on" in line))
        if with_add_on:
            start = time.perf_counter()
            qgis.run("terrafold:setup", PARTS=ADD_ON)
            print(f"The add-on takes {time.perf_counter() - start:.0f} s; both take {megabytes(environment):.0f} MB.")
            print(qgis.run("terrafold:buildcatalog", INPUT=archive, OUTPUT=home / "c.gpkg")["PATCHES"], "patches")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:] != ["core"])
