"""The plugin as QGIS loads it."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsApplication

from ..processing_provider.provider import Provider
from . import archive_provider


class TerrafoldPlugin:
    def __init__(self, iface: Any) -> None:
        self._iface = iface  # None in qgis_process
        self._provider: Provider | None = None
        self.menus: Any = None

    def initProcessing(self) -> None:
        if self._provider is None:
            archive_provider.register()
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        from .menus import Menus

        self.initProcessing()
        self.menus = Menus(self._iface)

    def unload(self) -> None:
        if self.menus is not None:
            self.menus.remove()
            self.menus = None
        if self._provider is not None:
            QgsApplication.processingRegistry().removeProvider("terrafold")
            self._provider = None
