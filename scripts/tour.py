"""A new user's way through the plugin, run inside the QGIS desktop by tour.sh. The scene is Landsat's six bands."""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from qgis import utils
from qgis.core import QgsApplication, QgsContrastEnhancement, QgsProject, QgsRasterMinMaxOrigin, QgsSettings
from qgis.PyQt.QtCore import QPoint, Qt, QTimer
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QApplication, QDockWidget

FOLDER, PICTURES = Path(os.environ["TOUR_FOLDER"]), Path(os.environ["TOUR_PICTURES"])
Steps = Iterator[Callable[[], Any]]  # each is a condition to wait for
STRETCH = QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
iface: Any = utils.iface
canvas, project = iface.mapCanvas(), QgsProject.instance()


def settled() -> Callable[[], bool]:
    start = time.monotonic()
    busy = QgsApplication.taskManager().countActiveTasks
    return lambda: time.monotonic() > start + 1.5 and not canvas.isDrawing() and not busy()


def shoot(name: str, widget: Any = None) -> None:
    picture = widget.grab() if widget else QApplication.primaryScreen().grabWindow(0)
    picture.save(str(PICTURES / name), quality=85 if name.endswith(".jpg") else -1)


def click_map(across: float, down: float, button: Any = Qt.MouseButton.LeftButton) -> None:
    place = QPoint(round(across * canvas.width()), round(down * canvas.height()))
    QTest.mouseClick(canvas.viewport(), button, pos=place)


def right_click(layer: Any, text: str, picture: str = "") -> Steps:
    iface.setActiveLayer(layer)
    menu = iface.layerTreeView().menuProvider().createContextMenu()
    own = next(action.menu() for action in menu.actions() if action.text() == "Terrafold")
    action = next(action for action in own.actions() if action.text().rstrip("…") == text)
    menu.popup(iface.layerTreeView().mapToGlobal(QPoint(90, -150)))
    menu.setActiveAction(own.menuAction())
    yield settled()
    if picture:
        shoot(picture)
    own.close()
    menu.close()
    action.trigger()


def compressing(commands: Any, scene: Any) -> Steps:
    yield from right_click(scene, "Compress with region of interest")
    dialog = commands.dialogs[-1]
    dialog.region.draw.click()
    for corner in ((0.35, 0.3), (0.6, 0.25), (0.65, 0.55), (0.4, 0.6)):
        click_map(*corner)
    click_map(0.4, 0.6, Qt.MouseButton.RightButton)
    yield lambda: "PSNR" in dialog.estimate.text()
    shoot("compress.jpg", dialog)
    dialog.run_button.click()
    yield lambda: any("Inside the region" in item.text() for item in iface.messageBar().items())
    project.removeAllMapLayers()
    commands.open_path(str(FOLDER / "landsat.tfold"))
    yield project.mapLayers
    yield from right_click(project.mapLayersByName("landsat")[0], "Decompress", "archive-layer.jpg")
    yield settled()
    commands.dialogs[-1].runAlgorithm()
    yield lambda: project.mapLayersByName("Decompressed")
    commands.dialogs[-1].close()
    project.removeMapLayer(project.mapLayersByName("Decompressed")[0])


def searching(commands: Any, archive: Any) -> Steps:
    iface.messageBar().clearWidgets()
    yield from right_click(archive, "Add to catalog")
    commands.dialogs[-1].runAlgorithm()
    yield (FOLDER / "catalog.gpkg").exists
    yield settled()
    commands.dialogs[-1].close()
    yield from right_click(archive, "Find similar")
    yield settled()
    canvas.zoomToFullExtent()
    click_map(0.42, 0.42)
    yield lambda: commands.panel.hits
    commands.panel.keep.click()
    yield settled()
    shoot("search.jpg")


def tour() -> Steps:
    iface.mainWindow().setGeometry(0, 0, 1280, 800)
    utils.updateAvailablePlugins()
    assert utils.loadPlugin("terrafold") and utils.startPlugin("terrafold")
    commands, scene = utils.plugins["terrafold"].menus.commands, iface.addRasterLayer(str(FOLDER / "landsat.tif"))
    scene.renderer().setRedBand(5)
    scene.renderer().setGreenBand(4)
    scene.setContrastEnhancement(STRETCH, QgsRasterMinMaxOrigin.Limits.CumulativeCut)
    yield settled()
    iface.messageBar().clearWidgets()
    yield from right_click(scene, "Compress")
    yield settled()
    shoot("setup.png", commands.messages.setup_dialog)
    commands.messages.setup_dialog.close()
    QgsSettings().setValue("Processing/Configuration/TERRAFOLD_PYTHON", os.environ["TOUR_PYTHON"])
    yield from compressing(commands, scene)
    iface.mainWindow().findChild(QDockWidget, "Browser").hide()
    yield from searching(commands, project.mapLayersByName("landsat")[0])
    assert "torch" not in sys.modules


def drive(steps: Steps, ready: Callable[[], Any], since: float) -> None:
    try:
        if ready():
            ready, since = next(steps), time.monotonic()
        elif time.monotonic() > since + 45:
            raise TimeoutError("a step did not end")
    except StopIteration:
        project.clear()
        iface.actionExit().trigger()
    except Exception:
        shoot("failure.png")
        print(*(item.text() for item in iface.messageBar().items()), sep="\n", file=sys.__stderr__)
        traceback.print_exc(file=sys.__stderr__)
        os._exit(1)
    else:
        QTimer.singleShot(100, lambda: drive(steps, ready, since))


drive(tour(), settled(), time.monotonic())
