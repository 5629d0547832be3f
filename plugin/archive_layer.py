"""Opens archives as layers: from the menu, by drag and drop, and from the Browser."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsContrastEnhancement,
    QgsDataItem,
    QgsDataItemProvider,
    QgsMimeDataUtils,
    QgsMultiBandColorRenderer,
    QgsPalettedRasterRenderer,
    QgsProject,
    QgsRasterLayer,
)
from qgis.gui import QgsCustomDropHandler
from qgis.PyQt import sip
from qgis.PyQt.QtGui import QColor

from ..preamble import dataset_name, split_dataset
from ..processing_provider.algorithm import icon
from ..processing_provider.compat import CUMULATIVE_CUT, CUSTOM_ITEM, FERTILE, FILE_ITEMS, POPULATED
from ..processing_provider.header import read_contents
from ..processing_provider.settings import tr
from ..processing_provider.styles import apply_style
from .archive_pixels import pixels_of
from .archive_provider import KEY
from .messages import Messages
from .tasks import BackendTask

Open = Callable[[str], Any]


def is_archive(path: str) -> bool:
    return path.lower().endswith(".tfold")


def sublayers(name: str) -> list[dict[str, Any]]:
    """The headers of the rasters to choose from; none if there is no choice, or the file cannot be read."""
    path, dataset = split_dataset(name)
    try:
        rasters = [] if dataset else read_contents(path)["rasters"]
    except ValueError:
        return []
    return rasters if len(rasters) > 1 and all(isinstance(raster.get("name"), str) for raster in rasters) else []


def _title(name: str) -> str:
    path, dataset = split_dataset(name)
    return f"{Path(path).stem} {dataset}".strip()


def _show_true_colour(layer: QgsRasterLayer, roles: list[str]) -> None:
    """QGIS would show the first three bands, and bytes without a stretch."""
    if {"red", "green", "blue"} <= set(roles) and roles[:3] != ["red", "green", "blue"]:
        bands = [roles.index(colour) + 1 for colour in ("red", "green", "blue")]
        layer.setRenderer(QgsMultiBandColorRenderer(layer.dataProvider(), *bands))
        stretch = QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
        layer.setContrastEnhancement(stretch, CUMULATIVE_CUT)


def _layer(path: str) -> QgsRasterLayer:
    layer, pixels = QgsRasterLayer(path, _title(path), KEY), pixels_of(path)
    band = pixels.bands[0]
    if not pixels.header.get("style"):
        _show_true_colour(layer, [band.get("role", "") for band in pixels.bands])
    if not apply_style(layer, pixels.header.get("style", "")) and band.get("colours"):
        names = dict(enumerate(band.get("categories", ())))
        classes = [
            QgsPalettedRasterRenderer.Class(value, QColor(*colour), names.get(value) or str(value))
            for value, colour in enumerate(band["colours"])
        ]
        layer.setRenderer(QgsPalettedRasterRenderer(layer.dataProvider(), 1, classes))
    return layer


def open_archive(path: str, messages: Messages) -> BackendTask | None:
    """QGIS computes a new layer's stretch on the main thread, so the overview for that is fetched first."""
    if not messages.backend_is_ready():
        return None
    try:
        pixels = pixels_of(path)
    except ValueError as error:
        messages.fail(str(error))
        return None
    roles = [band.get("role") for band in pixels.bands]
    coloured = [index for index, role in enumerate(roles) if role in ("red", "green", "blue")]
    return BackendTask(
        tr("Opening {0}").format(_title(path)),
        lambda call: [pixels.overview(call, band) for band in coloured[:3] or range(min(len(roles), 3))],
        lambda _: QgsProject.instance().addMapLayer(_layer(path)),
        messages.fail,
    )


class DropHandler(QgsCustomDropHandler):
    def __init__(self, open_path: Open) -> None:
        super().__init__()
        self._open = open_path

    def customUriProviderKey(self) -> str:
        return KEY

    def handleCustomUriDrop(self, uri: Any) -> None:
        self._open(uri.uri)

    def handleFileDrop(self, path: str) -> bool:
        if is_archive(path):
            self._open(path)
        return is_archive(path)


class _BrowserItem(QgsDataItem):
    def __init__(self, parent: Any, path: str, open_path: Open) -> None:
        super().__init__(CUSTOM_ITEM, parent, split_dataset(path)[1] or Path(path).name, path)
        self._open, self._datasets = open_path, [raster["name"] for raster in sublayers(path)]
        if self._datasets:
            self.setCapabilities(FERTILE)
        else:
            self.setState(POPULATED)
        self.setToolTip(path)

    def createChildren(self) -> list[Any]:
        children = [_BrowserItem(self, dataset_name(self.path(), name), self._open) for name in self._datasets]
        for child in children:
            sip.transferto(child, child)  # the Browser owns it from here on, Python half included
        return children

    def icon(self) -> Any:
        return icon("terrafold")

    def hasDragEnabled(self) -> bool:
        return True

    def mimeUri(self) -> Any:
        uri = QgsMimeDataUtils.Uri()
        uri.layerType, uri.providerKey, uri.name, uri.uri = "custom", KEY, self.name(), self.path()
        return uri

    def mimeUris(self) -> list[Any]:
        return [self.mimeUri()]

    def handleDoubleClick(self) -> bool:
        self._open(self.path())
        return True


class BrowserItems(QgsDataItemProvider):
    def __init__(self, open_path: Open) -> None:
        super().__init__()
        self._open = open_path

    def name(self) -> str:
        return KEY

    def capabilities(self) -> Any:
        return FILE_ITEMS

    def createDataItem(self, path: str, parent: Any) -> Any:
        if not is_archive(path):
            return None
        item = _BrowserItem(parent, path, self._open)
        sip.transferto(item, item)  # the Browser owns it from here on, Python half included
        return item
