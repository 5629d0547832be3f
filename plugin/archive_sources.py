"""Keeps the sources of archive layers right: the view while QGIS runs, and the archive's name in what it saves."""

from __future__ import annotations

import json
from collections.abc import Iterable
from contextlib import suppress
from html import escape
from typing import Any

from qgis.core import (
    Qgis,
    QgsDataProvider,
    QgsMessageLog,
    QgsPathResolver,
    QgsProject,
    QgsRasterDataProvider,
    QgsRasterRange,
    QgsReadWriteContext,
)
from qgis.PyQt.QtCore import QObject, QThread, pyqtSignal
from qgis.PyQt.QtXml import QDomDocument

from ..processing_provider.archive_names import (
    KEY,
    archive_of,
    backend_name,
    stored_name,
    title,
    viewed,
)
from ..processing_provider.client import BackendError
from ..processing_provider.compat import RASTER_LAYER
from ..processing_provider.settings import tr
from ..processing_provider.views import VIEWS
from .archive_provider import set_opener
from .tasks import BackendTask

# Properties of a layer. In release 0.1, masked pixels were nodata, and had no band.
HAS_MASK_BAND = "terrafold/mask_band"
NODATA = "terrafold/nodata"


def _written_path(path: str) -> str:
    """For all that QGIS saves. Of a layer definition, this is the only part that a plugin has a say in."""
    if path not in viewed:
        return path
    for layer in QgsProject.instance().mapLayers().values():
        if layer.source() == path and layer.thread() == QThread.currentThread():
            _note_nodata(layer)
    return stored_name(viewed[path], hidden_from_gdal=True)


def _set_text(element: Any, text: str) -> None:
    while element.hasChildNodes():
        element.removeChild(element.firstChild())
    element.appendChild(element.ownerDocument().createTextNode(text))


def _with_archives(uri: str) -> str:
    """The source of a virtual raster, from the raster calculator, with archives in place of their views."""
    parts, _ = QgsRasterDataProvider.decodeVirtualRasterProviderUri(uri)
    inputs = parts.rInputLayers
    if not any(own.uri in viewed for own in inputs):
        return uri
    for own in inputs:
        if own.uri in viewed:
            own.uri = stored_name(viewed[own.uri])
            own.provider = KEY
    parts.rInputLayers = inputs
    return QgsRasterDataProvider.encodeVirtualRasterProviderUri(parts)


def _nodata_of(layer: Any) -> str:
    """What the user has set, as JSON: by band, the ranges of values, and whether the file's own is ignored."""
    provider = layer.dataProvider()
    bands = {}
    count = layer.bandCount() if layer.isValid() else 0
    for band in range(1, count + 1):
        ranges = [(own.min(), own.max()) for own in provider.userNoDataValues(band)]
        is_ignored = provider.sourceHasNoDataValue(band) and not provider.useSourceNoDataValue(band)
        if ranges or is_ignored:
            bands[band] = ranges, is_ignored
    return json.dumps(bands) if bands else ""


def _note_nodata(layer: Any) -> None:
    """QGIS keeps it in the provider, and so loses it with every change of source."""
    if layer.isValid() and (text := _nodata_of(layer)) != layer.customProperty(NODATA, ""):
        layer.setCustomProperty(NODATA, text)


def _restore_nodata(layer: Any) -> None:
    with suppress(ValueError, TypeError, AttributeError):
        for band, (ranges, is_ignored) in json.loads(layer.customProperty(NODATA, "")).items():
            if layer.isValid() and 0 < int(band) <= layer.bandCount():
                layer.dataProvider().setUserNoDataValue(int(band), [QgsRasterRange(*own) for own in ranges])
                if is_ignored:
                    layer.dataProvider().setUseSourceNoDataValue(int(band), False)


def _change_source(layer: Any, source: str, provider: str) -> None:
    """QGIS keeps the style. A CRS that is not the file's is the user's, and stays too."""
    crs = layer.crs()
    is_users = not layer.isValid() or crs != layer.dataProvider().crs()
    _note_nodata(layer)
    layer.setDataSource(source, layer.name(), provider, QgsDataProvider.ProviderOptions())
    if is_users and crs.isValid():
        layer.setCrs(crs)
    _restore_nodata(layer)
    layer.triggerRepaint()


def _use_mask_band(layer: Any) -> None:
    """QGIS adds a band for a mask, which a style that was made without one would ignore."""
    last = layer.bandCount()
    renderer = layer.renderer()
    is_mask = "alpha" in layer.dataProvider().colorInterpretationName(last).lower()
    if is_mask and not layer.customProperty(HAS_MASK_BAND):
        layer.setCustomProperty(HAS_MASK_BAND, True)
        if renderer and renderer.alphaBand() < 1:
            renderer.setAlphaBand(last)


class ArchiveSources(QObject):
    """Watches the project's archive layers from its creation until `remove`, and keeps each on its current view."""

    unavailable = pyqtSignal(str)  # why a layer cannot be shown

    def __init__(self) -> None:
        super().__init__()
        self._project = QgsProject.instance()
        self._is_changing = False
        self._writer = QgsPathResolver.setPathWriter(_written_path)
        self._links = (
            (self._project.layersAdded, self._adopt_all),
            (self._project.writeMapLayer, self._write),
            (VIEWS.changed, self._follow),
            (VIEWS.doubted, self._check),
            (VIEWS.restarted, self._redraw),
        )
        for signal, slot in self._links:
            signal.connect(slot)
        set_opener(self._view)
        self._adopt_all(self._project.mapLayers().values())
        self.retry()

    def _view(self, source: str) -> str:
        try:
            return VIEWS.open(backend_name(source))
        except BackendError as error:
            self._explain(error)
            return ""

    def _explain(self, error: BackendError) -> None:
        QgsMessageLog.logMessage(escape(str(error), quote=False), "Terrafold", Qgis.MessageLevel.Critical, False)
        self.unavailable.emit(str(error))

    def _layers(self, name: str = "") -> list[Any]:
        layers = self._project.mapLayers().values()
        return [layer for layer in layers if archive_of(layer) and name in ("", archive_of(layer))]

    def _change(self, layer: Any, source: str, provider: str) -> None:
        self._is_changing = True
        try:
            _change_source(layer, source, provider)
        finally:
            self._is_changing = False

    def _show(self, layer: Any, path: str) -> None:
        if path and (path != layer.source() or not layer.isValid()):
            self._change(layer, path, "gdal")
        if layer.isValid():
            _use_mask_band(layer)

    def _adopt_all(self, layers: Iterable[Any]) -> None:
        for layer in layers:
            if layer.type() == RASTER_LAYER:
                layer.dataSourceChanged.connect(self._source_changed)
                self._adopt(layer)

    def _source_changed(self) -> None:
        if not self._is_changing:
            self._adopt(self.sender())

    def _adopt(self, layer: Any) -> None:
        """From a project, it has our provider. From a layer definition it has GDAL's, which has failed on the name."""
        if archive_of(layer) and layer.isValid():
            self._show(layer, layer.dataProvider().view if layer.providerType() == KEY else layer.source())
        elif archive_of(layer) and layer.providerType() != KEY:
            self._show(layer, self._view(layer.source()))

    def retry(self) -> None:
        """Opens the layers that are unavailable, as they are without a backend."""
        for layer in self._layers():
            if not layer.isValid():
                self._show(layer, self._view(layer.source()))

    def _write(self, layer: Any, element: Any, document: Any) -> None:
        source = element.firstChildElement("datasource")
        if name := archive_of(layer):
            _set_text(source, self._project.writePath(stored_name(name)))
            _set_text(element.firstChildElement("provider"), KEY)
        elif layer.providerType() == "virtualraster" and (uri := _with_archives(layer.source())) != layer.source():
            _set_text(source, uri)

    def _withdraw(self, layer: Any) -> None:
        """Makes it an unavailable layer. QGIS saves such a layer as it was when it was read, which becomes now."""
        if layer.isValid():
            document = QDomDocument()
            element = document.appendChild(document.createElement("maplayer")).toElement()
            layer.writeLayerXml(element, document, QgsReadWriteContext())
            self._write(layer, element, document)
            layer.setOriginalXmlProperties(document.toString())
            set_opener(None)
            self._change(layer, stored_name(archive_of(layer)), KEY)
            set_opener(self._view)

    def _follow(self, name: str, is_certain: bool = True) -> None:
        def show(path: str) -> None:
            for layer in self._layers(name):
                self._show(layer, path)

        def fail(error: BackendError) -> None:
            layers = [layer for layer in self._layers(name) if layer.isValid()]
            if is_certain and layers:
                for layer in layers:
                    self._withdraw(layer)
                self._explain(error)

        if self._layers(name):
            BackendTask(tr("Opening {0}").format(title(name)), lambda _: VIEWS.open(name), show, fail)

    def _check(self, name: str) -> None:
        self._follow(name, is_certain=False)

    def _redraw(self) -> None:
        for layer in self._layers():
            layer.triggerRepaint()

    def remove(self) -> None:
        """Makes the archive layers unavailable, in a form that a project can save, and stops watching."""
        for layer in self._layers():
            self._withdraw(layer)
        for layer in self._project.mapLayers().values():
            if layer.type() == RASTER_LAYER:
                layer.dataSourceChanged.disconnect(self._source_changed)
        for signal, slot in self._links:
            signal.disconnect(slot)
        set_opener(None)
        QgsPathResolver.removePathWriter(self._writer)
