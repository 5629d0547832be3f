"""Puts the commands into the Raster menu, the layers' right-click menus, the Browser and drag and drop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.core import QgsApplication, QgsProject
from qgis.PyQt.QtWidgets import QAction

from ..processing_provider.algorithm import icon
from ..processing_provider.archive_names import archive_of
from ..processing_provider.compat import POLYGON_GEOMETRY, RASTER_LAYER, VECTOR_LAYER
from ..processing_provider.settings import tr
from ..processing_provider.views import VIEWS
from .archive_layer import BrowserItems, DropHandler
from .archive_sources import ArchiveSources
from .commands import Commands

MENU = "Terrafold"


class Menus:
    """Owns the actions: `main` for the Raster menu, and `raster`, `archive` and `polygon` for such layers."""

    def __init__(self, iface: Any, sources: ArchiveSources) -> None:
        self._iface = iface
        self.commands = run = Commands(iface)
        run.messages.after_setup = sources.retry
        self._links = (
            (sources.unavailable, run.messages.warn),
            (VIEWS.died, run.messages.warn),
            (VIEWS.failed, run.messages.alarm),
            (QgsProject.instance().layersAdded, self._attach),
        )
        self.main = [
            self._action("compress", tr("Compress…"), tr("Write a raster as an archive"), run.compress),
            self._action("compress", tr("Compress folder…"), tr("Archive downloads whole"), run.compress_folder),
            self._action("terrafold", tr("Open archive…"), tr("Add archives as layers"), run.open_archives),
            self._action("terrafold", tr("Open archive from URL…"), tr("Add a remote archive"), run.open_url),
            self._action("similaritysearch", tr("Find similar places"), tr("Show the search panel"), run.find_similar),
            self._action(
                "train",
                tr("Add example models"),
                tr("Put two models into the Processing Toolbox"),
                run.add_example_models,
            ),
            self._action("setup", tr("Set up…"), tr("Install, repair or remove the backend"), run.messages.show_setup),
        ]
        self.raster = [
            self._action("compress", tr("Compress…"), tr("Write this raster as an archive"), run.compress),
            self._action(
                "roiencode",
                tr("Compress with region of interest…"),
                tr("Keep part of it at a higher quality"),
                run.compress_with_region,
            ),
            self._action("buildcatalog", tr("Add to catalog…"), tr("Make this raster searchable"), run.build_catalog),
            self._action(
                "similaritysearch", tr("Find similar"), tr("Pick an example in this raster"), run.find_similar
            ),
            self._action("classify", tr("Classify…"), tr("Map land cover from examples or a model"), run.classify),
        ]
        self.archive = [
            self._action("decompress", tr("Decompress…"), tr("Write this archive as a GeoTIFF"), run.decompress),
            self._action(
                "decompress", tr("Restore original…"), tr("Get the source back in its own format"), run.restore_original
            ),
            self._action("verify", tr("Verify"), tr("Check every tile"), run.verify),
            self._action(
                "verify", tr("Verify against source…"), tr("Find out whether the original can go"), run.verify_against
            ),
            self._action("info", tr("Archive info"), tr("Show its size and quality"), run.archive_info),
        ]
        self.polygon = [
            self._action(
                "roiencode",
                tr("Use as region of interest…"),
                tr("Keep these areas at a higher quality"),
                run.use_as_region,
            )
        ]
        for action in self.main:
            iface.addPluginToRasterMenu(MENU, action)
        for actions, kind in ((self.raster, RASTER_LAYER), (self.archive, RASTER_LAYER), (self.polygon, VECTOR_LAYER)):
            for_all_layers = actions is self.raster  # `_attach` gives the others to their layers
            for action in actions:
                iface.addCustomActionForLayerType(action, MENU, kind, for_all_layers)
        for signal, slot in self._links:
            signal.connect(slot)
        self._attach(QgsProject.instance().mapLayers().values())
        self.drop_handler = DropHandler(run.open_path)
        self.browser_items = BrowserItems(run.open_path)
        iface.registerCustomDropHandler(self.drop_handler)
        QgsApplication.dataItemProviderRegistry().addProvider(self.browser_items)

    def _action(self, picture: str, text: str, tip: str, command: Callable[[], Any]) -> QAction:
        action = QAction(icon(picture), text, self._iface.mainWindow())
        action.setToolTip(tip)
        action.setStatusTip(tip)
        action.triggered.connect(lambda: self.commands.messages.backend_is_ready() and command())
        return action

    def _attach(self, layers: Any) -> None:
        for layer in layers:
            if layer.type() == VECTOR_LAYER and layer.geometryType() == POLYGON_GEOMETRY:
                actions = self.polygon
            elif archive_of(layer):
                actions = self.archive
            else:
                continue
            for action in actions:
                self._iface.addCustomActionForLayer(action, layer)

    def remove(self) -> None:
        """Takes all of it out of QGIS again, and closes what the commands have opened."""
        self.commands.dispose()
        for signal, slot in self._links:
            signal.disconnect(slot)
        self._iface.unregisterCustomDropHandler(self.drop_handler)
        QgsApplication.dataItemProviderRegistry().removeProvider(self.browser_items)
        for action in self.main:
            self._iface.removePluginRasterMenu(MENU, action)
        for action in (*self.raster, *self.archive, *self.polygon):
            self._iface.removeCustomActionForLayerType(action)
