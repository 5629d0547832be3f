"""A new user's way through the plugin, run inside the QGIS desktop by tour.sh. The scene is Landsat's bands."""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from osgeo import gdal
from qgis import utils
from qgis.core import (
    QgsApplication,
    QgsContrastEnhancement,
    QgsFeature,
    QgsGeometry,
    QgsPointXY,
    QgsProject,
    QgsRasterMinMaxOrigin,
    QgsSettings,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QPoint, Qt, QTimer
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QApplication, QDockWidget, QSplitter, QTreeWidget

FOLDER = Path(os.environ["TOUR_FOLDER"])
PICTURES = Path(os.environ["TOUR_PICTURES"])
Steps = Iterator[Callable[[], Any]]  # each is a condition to wait for
STRETCH = QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
EXAMPLES = {  # model-labelled; shares of the width and the height of the Nanjing scene
    "water": [(0.345, 0.04), (0.39, 0.09), (0.01, 0.13), (0.222, 0.22), (0.435, 0.68)],
    "built-up": [(0.3, 0.2), (0.35, 0.25), (0.2, 0.1), (0.15, 0.35), (0.55, 0.6)],
    "forest": [(0.55, 0.05), (0.62, 0.08), (0.68, 0.86), (0.96, 0.5), (0.26, 0.7)],
    "farmland": [(0.53, 0.82), (0.8, 0.92), (0.88, 0.8), (0.62, 0.43), (0.8, 0.65)],
}
iface: Any = utils.iface
canvas = iface.mapCanvas()
project = QgsProject.instance()
errors: list[str] = []


def watch_for_errors() -> None:
    """QGIS shows an exception in a slot or an overridden method, and goes on. The tour must not."""
    sys.excepthook = lambda *failure: errors.append("".join(traceback.format_exception(*failure)))
    QgsApplication.messageLog().messageReceived.connect(
        lambda text, tag, level: errors.append(text) if tag in ("Python error", "Terrafold") else None
    )


def settled() -> Callable[[], bool]:
    """A condition: 1.5 seconds have passed, the map is drawn, and no task runs."""
    start = time.monotonic()
    busy = QgsApplication.taskManager().countActiveTasks
    return lambda: time.monotonic() > start + 1.5 and not canvas.isDrawing() and not busy()


def shoot(name: str, widget: Any = None) -> None:
    """Saves a picture of a widget, or of the whole screen, in PICTURES."""
    picture = widget.grab() if widget else QApplication.primaryScreen().grabWindow(0)
    picture.save(str(PICTURES / name), quality=85 if name.endswith(".jpg") else -1)


def click_map(across: float, down: float, button: Any = Qt.MouseButton.LeftButton) -> None:
    """Clicks at these shares of the map's width and height."""
    place = QPoint(round(across * canvas.width()), round(down * canvas.height()))
    QTest.mouseClick(canvas.viewport(), button, pos=place)


def right_click(layer: Any, text: str, picture: str = "") -> Steps:
    """Chooses an entry of a layer's Terrafold menu. With `picture`, the open menu is saved under that name."""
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


def setting_up(commands: Any, scene: Any) -> Steps:
    """Without a backend, Compress leads to set-up. With one, the doctor finds no fault."""
    yield from right_click(scene, "Compress")
    yield settled()
    dialog = commands.messages.setup_dialog
    shoot("setup.png", dialog)
    dialog.close()
    QgsSettings().setValue("Processing/Configuration/TERRAFOLD_PYTHON", os.environ["TOUR_PYTHON"])
    dialog.show()
    dialog.pages.setCurrentWidget(dialog.report)
    yield dialog.report.copy_button.isEnabled
    assert "No fault was found" in dialog.report.text.toPlainText()
    shoot("report.png", dialog)
    dialog.close()


def identifying(archive: Any) -> Steps:
    """The Identify tool reads an archive layer's bands."""
    yield settled()
    assert abs(archive.rasterUnitsPerPixelX() * archive.width() - archive.extent().width()) < 1
    iface.setActiveLayer(archive)
    iface.actionIdentify().trigger()
    click_map(0.5, 0.5)
    yield settled()
    dock = iface.mainWindow().findChild(QDockWidget, "IdentifyResultsDock")
    assert dock.findChild(QTreeWidget).findItems("Band 1", Qt.MatchFlag.MatchStartsWith | Qt.MatchFlag.MatchRecursive)
    shoot("identify.jpg")
    dock.hide()
    iface.actionPan().trigger()


def warping_and_reopening(archive: Any) -> Steps:
    """GDAL's Warp takes an archive layer, and a saved project opens with that layer valid."""
    import processing

    dialog = processing.createAlgorithmDialog("gdal:warpreproject", {"INPUT": archive.id(), "TARGET_CRS": "EPSG:4326"})
    dialog.show()
    dialog.runAlgorithm()
    yield lambda: project.mapLayersByName("Reprojected")
    yield settled()
    shoot("warp.jpg")
    dialog.close()
    project.removeMapLayers([layer.id() for layer in project.mapLayers().values() if layer is not archive])
    assert project.write(str(FOLDER / "map.qgz")) and iface.addProject(str(FOLDER / "map.qgz"))
    yield settled()
    assert project.mapLayersByName("landsat")[0].isValid()
    shoot("reopened.jpg")


def verifying(commands: Any, archive: Any, source: str) -> Steps:
    """The archive passes against its source."""
    yield from right_click(archive, "Verify against source")
    dialog = commands.dialogs[-1]
    dialog.setParameters({"INPUT": archive.source(), "AGAINST": source})
    dialog.runAlgorithm()
    yield lambda: dialog.results().get("OK")
    yield settled()
    shoot("verify.png", dialog)
    dialog.close()


def compressing(commands: Any, scene: Any) -> Steps:
    """Compresses with a drawn region, then opens, uses, verifies and decompresses the archive."""
    yield from right_click(scene, "Compress with region of interest")
    dialog = commands.dialogs[-1]
    source = scene.source()
    dialog.bands.setCollapsed(False)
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
    yield from identifying(project.mapLayersByName("landsat")[0])
    yield from warping_and_reopening(project.mapLayersByName("landsat")[0])
    yield from verifying(commands, project.mapLayersByName("landsat")[0], source)
    yield from right_click(project.mapLayersByName("landsat")[0], "Decompress", "archive-layer.jpg")
    yield settled()
    commands.dialogs[-1].runAlgorithm()
    yield lambda: project.mapLayersByName("Decompressed")
    commands.dialogs[-1].close()
    project.removeMapLayer(project.mapLayersByName("Decompressed")[0])


def searching(commands: Any, archive: Any) -> Steps:
    """Builds a catalog, picks a place, and keeps the hits as a layer."""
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


def classifying(commands: Any, archive: Any) -> Steps:
    """Maps land cover from the points of EXAMPLES."""
    examples = QgsVectorLayer("Point?field=cover:string", "examples", "memory")
    examples.setCrs(archive.crs())
    for name, places in EXAMPLES.items():
        for across, down in places:
            box = archive.extent()
            feature = QgsFeature(examples.fields())
            point = QgsPointXY(box.xMinimum() + across * box.width(), box.yMaximum() - down * box.height())
            feature.setGeometry(QgsGeometry.fromPointXY(point))
            feature["cover"] = name
            examples.dataProvider().addFeature(feature)
    commands.panel.setUserVisible(False)
    project.removeMapLayers([layer.id() for layer in project.mapLayers().values() if layer is not archive])
    project.addMapLayer(examples)
    yield from right_click(archive, "Classify")
    dialog = commands.dialogs[-1]
    dialog.setParameters({"INPUT": archive.id(), "EXAMPLES": examples.id(), "FIELD": "cover", "PATCH": 8})
    yield settled()
    dialog.findChild(QSplitter).setSizes([1, 0])  # without the help
    dialog.setGeometry(640, 90, 640, 680)
    dialog.runAlgorithm()
    yield lambda: project.mapLayersByName("Land cover")
    dialog.showParameters()
    iface.layerTreeView().expandAll()
    canvas.setCenter(QgsPointXY(archive.extent().xMaximum() + 1000, archive.extent().center().y()))
    canvas.refresh()
    yield settled()
    shoot("classify.jpg")
    dialog.close()


def enhancing(commands: Any, archive: Any) -> Steps:
    """An enhanced output is loaded under a name that says so."""
    yield from right_click(archive, "Decompress")
    commands.dialogs[-1].setParameters({"INPUT": archive.source(), "ENHANCE": True})
    commands.dialogs[-1].runAlgorithm()
    yield lambda: project.mapLayersByName("Decompressed (enhanced)")
    commands.dialogs[-1].close()


def archiving_a_download(commands: Any) -> Steps:
    """Compresses a folder of bands as one product, and opens one of its rasters."""
    bundle = FOLDER / "downloads" / "bundle"
    bundle.mkdir(parents=True)
    for band, name in enumerate(("blue", "green", "red", "nir"), 1):
        gdal.Translate(str(bundle / f"scene_{name}.tif"), str(FOLDER / "landsat.tif"), bandList=[band])
    gdal.Translate(str(bundle / "scene_swir.tif"), str(FOLDER / "landsat.tif"), bandList=[5], width=200, height=200)
    project.removeAllMapLayers()
    commands.compress_folder()
    dialog = commands.dialogs[-1]
    dialog.setParameters({"INPUT": str(bundle.parent), "OUTPUT": str(FOLDER / "archives")})
    yield settled()
    shoot("folder.png", dialog)
    dialog.runAlgorithm()
    yield lambda: dialog.results().get("WRITTEN")
    dialog.close()
    commands.open_path(str(FOLDER / "archives" / "bundle.tfold"))
    yield settled()
    shoot("datasets.png", commands.dialogs[-1])
    commands.dialogs[-1].accept()
    yield lambda: project.mapLayersByName("bundle bands")
    canvas.zoomToFullExtent()
    yield settled()
    shoot("product.jpg")


def tour() -> Steps:
    """Loads the plugin and takes every step. QGIS must not have imported torch by the end."""
    watch_for_errors()
    iface.mainWindow().setGeometry(0, 0, 1280, 800)
    utils.updateAvailablePlugins()
    assert utils.loadPlugin("terrafold") and utils.startPlugin("terrafold")
    commands = utils.plugins["terrafold"].menus.commands
    scene = iface.addRasterLayer(str(FOLDER / "landsat.tif"))
    scene.renderer().setRedBand(5)
    scene.renderer().setGreenBand(4)
    scene.setContrastEnhancement(STRETCH, QgsRasterMinMaxOrigin.Limits.CumulativeCut)
    yield settled()
    iface.messageBar().clearWidgets()
    yield from setting_up(commands, scene)
    yield from compressing(commands, scene)
    iface.mainWindow().findChild(QDockWidget, "Browser").hide()
    yield from searching(commands, project.mapLayersByName("landsat")[0])
    yield from classifying(commands, project.mapLayersByName("landsat")[0])
    yield from enhancing(commands, project.mapLayersByName("landsat")[0])
    yield from archiving_a_download(commands)
    assert "torch" not in sys.modules


def drive(steps: Steps, ready: Callable[[], Any], since: float) -> None:
    """Polls `ready` from Qt's event loop, and takes the next step when it holds. A failure exits with status 1."""
    try:
        if errors:
            raise RuntimeError(f"a Python error was shown:\n{errors[0]}")
        if ready():
            ready = next(steps)
            since = time.monotonic()
        elif time.monotonic() > since + 180:
            raise TimeoutError("a step did not end")
    except StopIteration:
        (FOLDER / "ended").touch()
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
