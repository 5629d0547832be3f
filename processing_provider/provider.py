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
    """Holds `ALGORITHMS`. Terrafold's settings and backend processes last as long as it is loaded."""

    def id(self) -> str:
        """The prefix of every algorithm's id, which models and scripts store."""
        return "terrafold"

    def name(self) -> str:
        """The heading in the Toolbox and in the Processing settings."""
        return "Terrafold"

    def icon(self) -> QIcon:
        """The plugin's own."""
        return icon("terrafold")

    def load(self) -> bool:
        """Takes the main thread's network manager, for its proxy, and registers the settings and algorithms."""
        main_manager()
        settings.register(self.name(), self.icon())
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        """Removes the settings, and stops every backend process."""
        settings.unregister()
        BACKEND.stop()
        VIEWS.stop()

    def loadAlgorithms(self) -> None:
        """Adds one of each of `ALGORITHMS`."""
        for algorithm in ALGORITHMS:
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        """Raster outputs are GeoTIFFs."""
        return ["tif", "tiff"]

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[tuple[str, str]]:
        """QGIS 4 asks this instead."""
        return [("GTiff", extension) for extension in self.supportedOutputRasterLayerExtensions()]

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        """Vector outputs are GeoPackages."""
        return ["gpkg"]

    def supportsNonFileBasedOutput(self) -> bool:
        """No: the backend is another process, and cannot write to a memory layer."""
        return False
