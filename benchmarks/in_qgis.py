"""Run by `desktop` with QGIS's Python: in_qgis.py RASTER ARCHIVE."""

from __future__ import annotations

import importlib
import os
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock

from qgis.core import QgsApplication, QgsMapRendererParallelJob, QgsMapSettings, QgsProject, QgsRectangle
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtWidgets import QMainWindow

ROOT = Path(__file__).resolve().parents[1]


def wait(condition: Callable[[], Any]) -> None:
    """Run QGIS's events until the condition holds."""
    while not condition():
        QgsApplication.processEvents()
        time.sleep(0.002)


def draw(layer: Any, extent: Any) -> None:
    """Render the extent at 1,000 × 1,000 pixels. Raises RuntimeError if the picture is all but blank."""
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setOutputSize(QSize(1000, 1000))
    settings.setExtent(extent)
    job = QgsMapRendererParallelJob(settings)
    job.start()
    wait(lambda: not job.isActive())
    if len({job.renderedImage().pixel(x, 500) for x in range(1000)}) < 50:
        raise RuntimeError("nothing was drawn")


def main(source: str, archive: str) -> None:
    """Print the time of each action as a Markdown table, and end the process."""
    application = QgsApplication([], True)
    iface = MagicMock()
    project = QgsProject.instance()
    application.initQgis()
    iface.mainWindow.return_value = QMainWindow()
    sys.path += [str(ROOT.parent), os.path.join(application.pkgDataPath(), "python", "plugins")]
    importlib.import_module("processing")  # QGIS has loaded its own plugin by now
    print("| In QGIS | Time |\n| --- | --- |")

    def report(name: str, action: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = action()
        print(f"| {name} | {time.perf_counter() - start:.2f} s |", flush=True)
        return result

    def load() -> Any:
        plugin = importlib.import_module(ROOT.name).classFactory(iface)
        plugin.initGui()
        return plugin

    def first_draw(path: str) -> Any:
        project.clear()
        plugin.menus.commands.open_path(path)
        wait(project.mapLayers)
        (layer,) = project.mapLayers().values()
        draw(layer, layer.extent())
        return layer

    def cancel() -> None:
        task.cancel()
        wait(lambda: ended)

    plugin = report("Load the plugin", load)
    tasks = importlib.import_module(f"{ROOT.name}.plugin.tasks")
    tasks.settings.call("preview", {"source": source, "window": [0, 0, 64, 64]})  # warms the backend
    copy = shutil.copyfile(archive, f"{archive}.copy.tfold")
    report("Open the first archive and draw all of it", lambda: first_draw(archive))
    layer = report("The same for a further archive", lambda: first_draw(copy))
    x, y = layer.extent().center()
    report("Draw 1,000 × 1,000 pixels at full resolution", lambda: draw(layer, QgsRectangle(x, y, x + 1e4, y + 1e4)))
    feedback = tasks.Feedback()
    ended = list[Any]()
    task = tasks.run_algorithm("compress", {"INPUT": source, "OUTPUT": f"{archive}.2.tfold"}, feedback, ended.append)
    wait(lambda: feedback.progress() > 20)
    report("Cancel a compression", cancel)
    plugin.unload()
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
