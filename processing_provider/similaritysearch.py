"""terrafold:similaritysearch"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessingException,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterPoint,
    QgsProcessingParameterVectorDestination,
)

from .algorithm import Algorithm, FileParameter, RasterParameter, Values
from .buildcatalog import catalog_filter
from .compat import ANY_GEOMETRY, INTEGER, POLYGONS
from .inputs import corners, features_to_file
from .settings import tr
from .styles import own_style_on_load


class SimilaritySearch(Algorithm):
    QUERY, POINT, EXTENT, FEATURES = "QUERY", "POINT", "EXTENT", "FEATURES"
    LIKE, UNLIKE, WITHIN, COUNT, CHIPS = "LIKE", "UNLIKE", "WITHIN", "COUNT", "CHIPS"

    def name(self) -> str:
        return "similaritysearch"

    def displayName(self) -> str:
        return tr("Find similar places")

    def tags(self) -> list[str]:
        return tr("search,retrieval,catalog,like").split(",")

    def shortHelpString(self) -> str:
        return tr(
            "Finds the patches of a catalog that look most like a query, without decoding any archive.\n"
            "The query is a point, an extent or features. They are read from the query raster if you give one, and "
            "are otherwise looked up in the catalog. A query raster alone is taken whole.\n"
            "The hits come as a layer with their rank, distance and source."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(
            FileParameter(self.INPUT, tr("Catalog"), fileFilter=catalog_filter()),
            tr("Made by 'Build or update catalog'."),
        )
        self.add(RasterParameter(self.QUERY, tr("Query raster"), optional=True), tr("It need not be in the catalog."))
        self.add(QgsProcessingParameterPoint(self.POINT, tr("Query point"), optional=True), tr("The patch around it."))
        self.add(
            QgsProcessingParameterExtent(self.EXTENT, tr("Query extent"), optional=True),
            tr("The average of the patches in it."),
        )
        for name, label, text, advanced in (
            (self.FEATURES, tr("Query features"), tr("The average of the places under them."), False),
            (self.LIKE, tr("Further examples"), tr("More places of the kind that you want."), True),
            (self.UNLIKE, tr("Counter-examples"), tr("Places of a kind that you do not want."), True),
            (self.WITHIN, tr("Area to search in"), tr("Only patches whose centres lie in these polygons."), True),
        ):
            kinds = [POLYGONS if name == self.WITHIN else ANY_GEOMETRY]
            self.add(QgsProcessingParameterFeatureSource(name, label, kinds, optional=True), text, advanced)
        self.add(
            QgsProcessingParameterNumber(self.COUNT, tr("Number of hits"), INTEGER, 10, minValue=1),
            tr("Hits that overlap count as one."),
        )
        self.add_bands()
        self.add(
            QgsProcessingParameterVectorDestination(self.OUTPUT, tr("Similar places"), POLYGONS),
            tr("A GeoPackage of the hits' footprints."),
        )
        self.add(
            QgsProcessingParameterFolderDestination(self.CHIPS, tr("Chips"), None, True, False),
            tr("A folder for each hit's pixels as a GeoTIFF."),
        )
        self.add_outputs(HITS=tr("Number of hits"), BEST_DISTANCE=tr("Distance of the best hit"))

    def _features(self, parameters: Values, name: str, context: Any) -> str | None:
        if not self.given(parameters, name):
            return None
        if (source := self.parameterAsSource(parameters, name, context)) is None:
            raise QgsProcessingException(self.invalidSourceError(parameters, name))
        return features_to_file(source, "", context)

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        query = self.rasters.get(self.QUERY)
        crs = query.crs if query else QgsCoordinateReferenceSystem("EPSG:4326")
        arguments = {
            "catalog": self.parameterAsFile(parameters, self.INPUT, context),
            "query": query,
            "features": self._features(parameters, self.FEATURES, context),
            "like": list(filter(None, [self._features(parameters, self.LIKE, context)])),
            "unlike": list(filter(None, [self._features(parameters, self.UNLIKE, context)])),
            "within": self._features(parameters, self.WITHIN, context),
            "k": self.parameterAsInt(parameters, self.COUNT, context),
            "bands": self.bands(parameters, context),
            "output": self.parameterAsOutputLayer(parameters, self.OUTPUT, context),
            "chips": self.parameterAsFileOutput(parameters, self.CHIPS, context) or None,
        }
        if self.given(parameters, self.POINT):
            point = self.parameterAsPoint(parameters, self.POINT, context, crs)
            arguments["point"] = [point.x(), point.y()]
        if self.given(parameters, self.EXTENT):
            arguments["extent"] = corners(self.parameterAsExtent(parameters, self.EXTENT, context, crs))
        hits = self.call("search", arguments, feedback)["hits"]
        own_style_on_load(context, arguments["output"])
        return {
            self.OUTPUT: arguments["output"],
            self.CHIPS: arguments["chips"],
            "HITS": len(hits),
            "BEST_DISTANCE": hits[0]["distance"] if hits else None,
        }
