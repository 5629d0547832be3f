"""A raster data provider for .tfold files, so that an archive is a layer without being decompressed."""

from __future__ import annotations

import math
from html import escape
from typing import Any

import numpy as np
from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsMessageLog,
    QgsProviderMetadata,
    QgsProviderRegistry,
    QgsRasterBlock,
    QgsRasterDataProvider,
    QgsRasterIdentifyResult,
    QgsRectangle,
)
from qgis.PyQt import sip

from ..processing_provider.client import BackendError
from ..processing_provider.compat import IDENTIFY_VALUE, RASTER_CAPABILITIES, colour_role
from ..processing_provider.inputs import corners
from ..processing_provider.settings import tr
from .archive_pixels import ArchivePixels, pixels_of

KEY = "terrafold"
TYPE_NAMES = {"uint8": "Byte", "uint16": "UInt16", "uint32": "UInt32"}
ROLES = {"red": "RedBand", "green": "GreenBand", "blue": "BlueBand", "alpha": "AlphaBand"}
_alive: list[Any] = []  # QGIS owns providers and their clones, but does not keep their Python halves


class ArchiveProvider(QgsRasterDataProvider):
    def __init__(self, uri: str, *options: Any) -> None:
        super().__init__(uri, *options)
        _alive[:] = [provider for provider in _alive if not sip.isdeleted(provider)] + [self]
        self._problem, self._valid = "", True
        try:
            self.pixels: ArchivePixels = pixels_of(uri)
        except ValueError as error:
            self._problem, self._valid = str(error), False
        for band in range(self.bandCount()):
            self.setUseSourceNoDataValue(band + 1, True)

    def name(self) -> str:
        return KEY

    def description(self) -> str:
        return tr("Terrafold archive")

    def isValid(self) -> bool:
        return self._valid

    def clone(self) -> ArchiveProvider:
        copy = ArchiveProvider(self.dataSourceUri())
        for band in range(1, copy.bandCount() + 1):
            copy.setUserNoDataValue(band, self.userNoDataValues(band))
            copy.setUseSourceNoDataValue(band, self.useSourceNoDataValue(band))
        return copy

    def capabilities(self) -> Any:
        return RASTER_CAPABILITIES

    def crs(self) -> QgsCoordinateReferenceSystem:
        return QgsCoordinateReferenceSystem.fromWkt(self.pixels.profile.get("crs", "") if self._valid else "")

    def extent(self) -> QgsRectangle:
        return QgsRectangle(*self.pixels.bounds()) if self._valid else QgsRectangle()

    def xSize(self) -> int:
        return self.pixels.width if self._valid else 0

    def ySize(self) -> int:
        return self.pixels.height if self._valid else 0

    def bandCount(self) -> int:
        return len(self.pixels.bands) if self._valid else 0

    def _band(self, number: int) -> dict[str, Any]:
        return self.pixels.bands[number - 1] if 0 < number <= self.bandCount() else {}

    def dataType(self, band: int) -> Any:
        kind = self.pixels.kind if self._valid else "uint8"
        return getattr(Qgis.DataType, TYPE_NAMES.get(kind, kind.capitalize()))

    def sourceDataType(self, band: int) -> Any:
        return self.dataType(band)

    def sourceHasNoDataValue(self, band: int) -> bool:
        return 0 < band <= self.bandCount() and self.pixels.nodata(band - 1) is not None

    def sourceNoDataValue(self, band: int) -> float | None:
        return self.pixels.nodata(band - 1) if self.sourceHasNoDataValue(band) else math.nan

    def colorInterpretation(self, band: int) -> Any:
        return colour_role(ROLES.get(self._band(band).get("role", ""), "Undefined"))

    def generateBandName(self, band: int) -> str:
        return ": ".join(filter(None, [tr("Band {0}").format(band), self._band(band).get("name")]))

    def htmlMetadata(self) -> str:
        quality = self.pixels.header.get("quality", {}) if self._valid else {}
        rows = {tr("PSNR (dB)"): quality.get("psnr", "∞"), tr("Largest error"): quality.get("max_error", 0)}
        return "".join(f'<tr><td class="highlight">{k}</td><td>{escape(str(v))}</td></tr>' for k, v in rows.items())

    def lastErrorTitle(self) -> str:
        return self.description()

    def lastError(self) -> str:
        return self._problem

    def _sample(
        self, band: int, box: Any, width: int, height: int, feedback: Any
    ) -> tuple[np.ndarray, np.ndarray] | None:
        if not self._valid:
            return None
        try:
            return self.pixels.sample(band - 1, corners(box), width, height, feedback.isCanceled if feedback else bool)
        except BackendError as error:
            if error.kind != "Cancelled":
                self._problem = str(error)
                QgsMessageLog.logMessage(escape(self._problem), "Terrafold", Qgis.MessageLevel.Warning)
                if feedback:
                    feedback.appendError(self._problem)
            return None

    def block(self, band: int, extent: Any, width: int, height: int, feedback: Any = None) -> QgsRasterBlock:
        block = QgsRasterBlock(self.dataType(band), width, height)
        nodata = self.sourceNoDataValue(band)
        has_nodata = self.sourceHasNoDataValue(band) and self.useSourceNoDataValue(band)
        if has_nodata:
            block.setNoDataValue(nodata)
        if (found := self._sample(band, extent, width, height, feedback)) is None:
            block.setIsNoData()
            return block
        values, inside = found
        if not inside.all() and not has_nodata:  # beyond a rotated raster; a float block can mark that
            block, has_nodata, nodata = QgsRasterBlock(Qgis.DataType.Float64, width, height), True, math.nan
            block.setNoDataValue(nodata)
            values = values.astype(np.float64)
        if has_nodata:
            values[~inside] = nodata
        block.setData(values.tobytes())
        block.applyNoDataValues(self.userNoDataValues(band))
        return block

    def identify(self, point: Any, kind: Any, *view: Any, **named: Any) -> QgsRasterIdentifyResult:
        """Always at full resolution, whatever the zoom."""
        half = math.hypot(*self.pixels.transform[1:3]) / 100
        box, values = QgsRectangle(point.x() - half, point.y() - half, point.x() + half, point.y() + half), {}
        for band in range(1, self.bandCount() + 1):
            block = self.block(band, box, 1, 1)
            values[band] = None if block.isNoData(0, 0) else block.value(0, 0)
        return QgsRasterIdentifyResult(IDENTIFY_VALUE, values)


def register() -> None:
    """QGIS cannot take a provider back, so after a reload the first one goes on serving."""
    registry = QgsProviderRegistry.instance()
    if KEY not in registry.providerList():
        registry.registerProvider(
            QgsProviderMetadata(KEY, tr("Terrafold archive"), lambda uri, *options: ArchiveProvider(uri))
        )
