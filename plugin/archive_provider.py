"""The data provider "terrafold", whose source is an archive's name.

A project's layers have it only while they are read or unavailable: `archive_sources` moves them to GDAL's provider.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.core import QgsProviderMetadata, QgsProviderRegistry, QgsRasterDataProvider
from qgis.PyQt import sip

from ..processing_provider.archive_names import DATASET, KEY
from ..processing_provider.settings import tr

Opener = Callable[[str], str]  # from the name of an archive to the path of its view, or "" if it has none
# The methods that GDAL's provider answers.
FORWARDED = (
    "bandCount", "bandOffset", "bandScale", "block", "capabilities", "clone", "colorInterpretation",
    "colorTable", "crs", "dataType", "extent", "generateBandName", "htmlMetadata", "identify", "isValid",
    "lastError", "lastErrorTitle", "setUserNoDataValue", "setUseSourceNoDataValue", "sourceDataType",
    "sourceHasNoDataValue", "sourceNoDataValue", "userNoDataValues", "useSourceNoDataValue", "xBlockSize", "xSize",
    "yBlockSize", "ySize",
)  # fmt: skip
_alive: list[Any] = []  # QGIS owns providers, but does not keep their Python halves


class ArchiveProvider(QgsRasterDataProvider):
    """GDAL's provider cannot stand in its place: QGIS would give that the archive's name, and its clones read noise."""

    def __init__(self, uri: str, view: str, options: Any) -> None:
        super().__init__(uri, options)
        _alive[:] = [provider for provider in _alive if not sip.isdeleted(provider)] + [self]
        self.view = view
        self.inner = QgsProviderRegistry.instance().createProvider("gdal", view, options)
        self.inner.setParent(self)  # or it would be deleted at exit, after GDAL has shut down

    def name(self) -> str:
        """The key that projects store as a layer's provider."""
        return KEY

    def description(self) -> str:
        """The provider's title, translated."""
        return tr("Terrafold archive")


def _forward(method: str) -> Callable[..., Any]:
    return lambda self, *arguments, **named: getattr(self.inner, method)(*arguments, **named)


for _method in FORWARDED:
    setattr(ArchiveProvider, _method, _forward(_method))


class _Metadata(QgsProviderMetadata):
    def __init__(self) -> None:
        super().__init__(KEY, tr("Terrafold archive"))
        self.opener: Opener | None = None

    def createProvider(self, uri: str, options: Any, *flags: Any) -> Any:
        return ArchiveProvider(uri, self.opener(uri) if self.opener else "", options)

    def decodeUri(self, uri: str) -> dict[str, Any]:
        """QGIS's dialog for unavailable layers changes the path."""
        path, _, dataset = uri.partition(DATASET)
        return {"path": path, "layerName": dataset}

    def encodeUri(self, parts: dict[str, Any]) -> str:
        return str(parts.get("path", "")) + (DATASET + parts["layerName"] if parts.get("layerName") else "")


def set_opener(opener: Opener | None) -> None:
    """QGIS cannot take a provider back, so the first one serves each plugin that is loaded after it."""
    registry = QgsProviderRegistry.instance()
    if KEY not in registry.providerList():
        metadata = _Metadata()
        registry.registerProvider(metadata)
        sip.transferto(metadata, metadata)  # the registry owns it from here on, Python half included
    registry.providerMetadata(KEY).opener = opener
