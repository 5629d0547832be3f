"""Opens archives as layers: from the menu, by drag and drop, and from the Browser."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsContrastEnhancement,
    QgsDataItem,
    QgsDataItemProvider,
    QgsMimeDataUtils,
    QgsMultiBandColorRenderer,
    QgsProject,
    QgsRasterLayer,
)
from qgis.gui import QgsCustomDropHandler
from qgis.PyQt import sip

from ..definitions.location import Location
from ..processing_provider import settings
from ..processing_provider.algorithm import icon
from ..processing_provider.archive_names import KEY, is_archive, style_file, title
from ..processing_provider.client import BackendError
from ..processing_provider.compat import CUMULATIVE_CUT, CUSTOM_ITEM, FERTILE, FILE_ITEMS, POPULATED
from ..processing_provider.header import choose_raster, read_contents
from ..processing_provider.settings import tr
from ..processing_provider.styles import apply_style
from ..processing_provider.view_vrt import read_coarsest
from ..processing_provider.views import VIEWS
from .messages import Messages
from .tasks import BackendTask

Open = Callable[[str], Any]
Header = dict[str, Any]


def _choices(name: str, rasters: list[Header]) -> list[Header]:
    """The rasters to choose from. Empty if there is no choice."""
    are_named = all(isinstance(raster.get("name"), str) for raster in rasters)
    return rasters if len(rasters) > 1 and are_named and not Location(name).dataset else []


def _datasets(name: str) -> list[str]:
    try:
        return [raster["name"] for raster in _choices(name, read_contents(Location(name).whole.text)["rasters"])]
    except ValueError:
        return []


def _show_true_colour(layer: QgsRasterLayer, roles: list[str]) -> None:
    """QGIS would show the first three bands, and bytes without a stretch."""
    if {"red", "green", "blue"} <= set(roles) and roles[:3] != ["red", "green", "blue"]:
        bands = [roles.index(colour) + 1 for colour in ("red", "green", "blue")]
        renderer = QgsMultiBandColorRenderer(layer.dataProvider(), *bands)
        renderer.setAlphaBand(layer.renderer().alphaBand())
        layer.setRenderer(renderer)
        stretch = QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
        layer.setContrastEnhancement(stretch, CUMULATIVE_CUT)


def _use_style_file(layer: QgsRasterLayer, name: str) -> bool:
    return os.path.isfile(style_file(name)) and layer.loadNamedStyle(style_file(name))[1]


def _layer(name: str, view: str, header: Header) -> QgsRasterLayer:
    layer = QgsRasterLayer(view, title(name), "gdal")
    if layer.isValid() and not _use_style_file(layer, name) and not apply_style(layer, header.get("style", "")):
        _show_true_colour(layer, [band.get("role", "") for band in header["profile"]["bands"]])
    return layer


def open_archive(
    name: str, messages: Messages, choose: Callable[[list[Header]], Any] | None = None
) -> BackendTask | None:
    """`choose` gets the headers of a product's rasters, unless `name` has one of them. Without it, the first opens."""

    def prepare(_: Any) -> Callable[[], Any]:
        try:
            rasters = read_contents(Location(name).whole.text)["rasters"]
            header = choose_raster(name, rasters)
        except ValueError as error:
            raise BackendError(str(error), "ArchiveError") from None
        if choose and (choices := _choices(name, rasters)):
            return lambda: choose(choices)
        with settings.only_waiting():
            view = VIEWS.open(name, ahead=True)
            if not read_coarsest(view):  # QGIS takes its stretch from that, on the main thread
                return lambda: None  # `VIEWS` reports why
        return lambda: add(_layer(name, view, header))

    def add(layer: QgsRasterLayer) -> None:
        if QgsProject.instance().addMapLayer(layer) is None or not layer.isValid():
            messages.fail(tr("QGIS cannot show {0}. Decompress it for other programs.").format(name))

    if not messages.backend_is_ready():
        return None
    return BackendTask(tr("Opening {0}").format(title(name)), prepare, lambda finish: finish(), messages.fail)


class DropHandler(QgsCustomDropHandler):
    """Passes an archive that is dropped on QGIS, from a file manager or the Browser, to `open_path`."""

    def __init__(self, open_path: Open) -> None:
        super().__init__()
        self._open = open_path

    def customUriProviderKey(self) -> str:
        """The key that the Browser's archive items put into their URIs."""
        return KEY

    def handleCustomUriDrop(self, uri: Any) -> None:
        """Opens an item that was dragged from the Browser."""
        self._open(uri.uri)

    def handleFileDrop(self, path: str) -> bool:
        """Opens an archive. False leaves any other file to QGIS."""
        if is_archive(path):
            self._open(path)
        return is_archive(path)


class _BrowserItem(QgsDataItem):
    def __init__(self, parent: Any, path: str, open_path: Open) -> None:
        super().__init__(CUSTOM_ITEM, parent, Location(path).dataset or Path(path).name, path)
        self._open = open_path
        self._datasets = _datasets(path)
        if self._datasets:
            self.setCapabilities(FERTILE)
        else:
            self.setState(POPULATED)
        self.setToolTip(path)

    def createChildren(self) -> list[Any]:
        children = [
            _BrowserItem(self, Location(self.path()).with_dataset(name).text, self._open) for name in self._datasets
        ]
        for child in children:
            sip.transferto(child, child)  # the Browser owns it from here on, Python half included
        return children

    def icon(self) -> Any:
        return icon("terrafold")

    def hasDragEnabled(self) -> bool:
        return True

    def mimeUri(self) -> Any:
        uri = QgsMimeDataUtils.Uri()
        uri.layerType = "custom"
        uri.providerKey = KEY
        uri.name = self.name()
        uri.uri = self.path()
        return uri

    def mimeUris(self) -> list[Any]:
        return [self.mimeUri()]

    def handleDoubleClick(self) -> bool:
        self._open(self.path())
        return True


class BrowserItems(QgsDataItemProvider):
    """Shows archives in the Browser, with a child for each raster of a product."""

    def __init__(self, open_path: Open) -> None:
        super().__init__()
        self._open = open_path

    def name(self) -> str:
        """The key under which the Browser knows this provider."""
        return KEY

    def capabilities(self) -> Any:
        """The Browser is to ask about files only."""
        return FILE_ITEMS

    def createDataItem(self, path: str, parent: Any) -> Any:
        """An item for an archive, or None for any other file."""
        if not is_archive(path):
            return None
        item = _BrowserItem(parent, path, self._open)
        sip.transferto(item, item)  # the Browser owns it from here on, Python half included
        return item
