"""The plugin as QGIS loads it."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsApplication

from ..processing_provider.provider import Provider
from .archive_sources import ArchiveSources
from .other_tools import wrap_processing


class TerrafoldPlugin:
    """What `classFactory` returns, both in the desktop and in `qgis_process`."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface  # None in qgis_process
        self._provider: Provider | None = None
        self.menus: Any = None

    def initProcessing(self) -> None:
        """Registers what needs no window: the algorithms and archive layers. A second call does nothing."""
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)
            self._sources = ArchiveSources()
            self._unwrap = wrap_processing()

    def initGui(self) -> None:
        """Adds the menus, after all that `initProcessing` does."""
        from .menus import Menus

        self.initProcessing()
        self.menus = Menus(self._iface, self._sources)

    def unload(self) -> None:
        """Undoes `initGui` and `initProcessing`, whichever have run."""
        if self.menus is not None:
            self.menus.remove()
            self.menus = None
        if self._provider is not None:
            self._unwrap()
            self._sources.remove()
            QgsApplication.processingRegistry().removeProvider("terrafold")
            self._provider = None
