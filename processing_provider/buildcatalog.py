"""terrafold:buildcatalog"""

from __future__ import annotations

import os
from typing import Any

from qgis.core import QgsProcessingParameterBoolean, QgsProcessingParameterFileDestination

from ..definitions.options import IndexOptions
from .algorithm import Values
from .collection import CollectionAlgorithm
from .parameters import catalog_filter
from .settings import tr


class BuildCatalog(CollectionAlgorithm):
    """The backend's `index`, after `reindex` if REINDEX is set."""

    OPTIONS = IndexOptions
    REINDEX = "REINDEX"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "buildcatalog"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Build or update catalog")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("index,search,similar,hash").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Cuts rasters and archives into patches, and stores a short code for each in a GeoPackage. "
            "'Find similar places' searches that catalog.\n"
            "An existing catalog is updated, never replaced: only new and changed files are read. "
            "Files that cannot be read are reported and left out.\n"
            "Keep the catalog in or beside the imagery's folder, and the two can be moved together."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the rasters, their patches, the model, and the catalog to write."""
        self.add_collection(tr("Every raster and archive in it, at any depth."))
        self.add_options("patch_sizes", "overlap")
        self.add_options("model", "dataset", advanced=True)
        self.add(
            QgsProcessingParameterBoolean(self.REINDEX, tr("Read the catalog's files again"), False, optional=True),
            tr(
                "Moves an existing catalog to the newest bundled model, or to the model and patches that you give here."
            ),
            advanced=True,
        )
        self.add(
            QgsProcessingParameterFileDestination(self.OUTPUT, tr("Catalog"), catalog_filter()),
            tr("The GeoPackage to make or update."),
        )
        self.add_outputs(
            PATCHES=tr("Patches in the catalog"), NEW_PATCHES=tr("Patches added"), FAILED=tr("Files left out")
        )

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """NEW_PATCHES counts both jobs. With REINDEX and an existing catalog, no rasters need be given."""
        catalog = self.parameterAsFileOutput(parameters, self.OUTPUT, context)
        results = []
        if self.parameterAsBoolean(parameters, self.REINDEX, context) and os.path.exists(catalog):
            arguments = {"catalog": catalog, **self.option_values(parameters, context)}
            results.append(self.call("reindex", arguments, feedback))
        if self.paths or not results:
            arguments = {"catalog": catalog, "paths": self.paths, **self.collection_arguments(parameters, context)}
            results.append(self.call("index", arguments, feedback))
        new = sum(result["new_patches"] for result in results)
        last = results[-1]
        counts = {"PATCHES": last["patches"], "NEW_PATCHES": new, "FAILED": len(last["failed"])}
        return {self.OUTPUT: catalog, **counts}
