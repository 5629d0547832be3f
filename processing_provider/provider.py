"""The Processing provider."""

from __future__ import annotations

from qgis.core import QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from . import settings
from .algorithm import icon
from .buildcatalog import BuildCatalog
from .classify import Classify
from .client import BACKEND
from .compare import Compare
from .compress import Compress
from .compressfolder import CompressFolder
from .decompress import Decompress
from .openarchive import OpenArchive
from .proxy import main_manager
from .restoreoriginal import RestoreOriginal
from .restoreproduct import RestoreProduct
from .roiencode import RoiEncode
from .setup import Setup
from .similaritysearch import SimilaritySearch
from .train import Train
from .verify import Verify
from .verifyfolder import VerifyFolder
from .views import VIEWS

ALGORITHMS = (
    Compress,
    CompressFolder,
    RoiEncode,
    Decompress,
    OpenArchive,
    RestoreOriginal,
    RestoreProduct,
    Compare,
    Verify,
    VerifyFolder,
    BuildCatalog,
    SimilaritySearch,
    Classify,
    Train,
    Setup,
)


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "terrafold"

    def name(self) -> str:
        return "Terrafold"

    def icon(self) -> QIcon:
        return icon("terrafold")

    def load(self) -> bool:
        main_manager()
        settings.register(self.name(), self.icon())
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        settings.unregister()
        BACKEND.stop()
        VIEWS.stop()

    def loadAlgorithms(self) -> None:
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif", "tiff"]

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[tuple[str, str]]:
        """QGIS 4 asks this instead."""
        return [("GTiff", extension) for extension in self.supportedOutputRasterLayerExtensions()]

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        return ["gpkg"]

    def supportsNonFileBasedOutput(self) -> bool:
        return False
