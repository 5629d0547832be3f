"""terrafold:similaritysearch"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessingException,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterPoint,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterVectorDestination,
)

from ..definitions.options import SearchOptions
from .algorithm import Algorithm, Values
from .compat import ANY_GEOMETRY, POLYGONS
from .inputs import corners, features_to_file
from .parameters import FileParameter, RasterParameter, catalog_filter
from .settings import tr
from .styles import own_style_on_load


class SimilaritySearch(Algorithm):
    """The backend's `search`."""

    OPTIONS = SearchOptions
    QUERY = "QUERY"
    POINT = "POINT"
    EXTENT = "EXTENT"
    FEATURES = "FEATURES"
    LIKE = "LIKE"
    UNLIKE = "UNLIKE"
    WITHIN = "WITHIN"
    CHIPS = "CHIPS"
    MAP = "MAP"
    POLYGONS = "POLYGONS"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "similaritysearch"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Find similar places")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("search,retrieval,catalog,like,find all,similarity map").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Finds the patches of a catalog that look most like a query, from the catalog alone.\n"
            "The query is a point, an extent or features. They are read from the query raster if you give one, and "
            "are otherwise looked up in the catalog. A query raster alone is taken whole.\n"
            "The hits come as a layer with their rank, distance and source.\n"
            "To find all such places, ask for the similarity map, or for the matching areas as polygons. Without a "
            "threshold, one is chosen. Further examples and counter-examples train a small classifier."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the catalog, the ways to give a query, and the hits, chips, map and areas to write."""
        self.add(
            FileParameter(self.INPUT, tr("Catalog"), fileFilter=catalog_filter()),
            tr("Made by 'Build or update catalog'."),
        )
        self.add_for("query", RasterParameter(self.QUERY, self.label("query"), optional=True))
        self.add_for("point", QgsProcessingParameterPoint(self.POINT, self.label("point"), optional=True))
        self.add_for("extent", QgsProcessingParameterExtent(self.EXTENT, self.label("extent"), optional=True))
        for name in ("features", "like", "unlike", "within"):
            kinds = [POLYGONS if name == "within" else ANY_GEOMETRY]
            features = QgsProcessingParameterFeatureSource(name.upper(), self.label(name), kinds, optional=True)
            self.add_for(name, features, advanced=name != "features")
        self.add_options(COUNT="k", THRESHOLD="threshold")
        self.add_options("bands", "patch", advanced=True)
        self.add_for("output", QgsProcessingParameterVectorDestination(self.OUTPUT, self.label("output"), POLYGONS))
        on_request = {"optional": True, "createByDefault": False}
        self.add_for("chips", QgsProcessingParameterFolderDestination(self.CHIPS, self.label("chips"), **on_request))
        self.add_for("map", QgsProcessingParameterRasterDestination(self.MAP, self.label("map"), **on_request))
        areas = QgsProcessingParameterVectorDestination(self.POLYGONS, self.label("polygons"), POLYGONS, **on_request)
        self.add_for("polygons", areas)
        self.add_outputs(
            HITS=tr("Number of hits"),
            BEST_DISTANCE=tr("Distance of the best hit"),
            AREAS=tr("Number of matching areas"),
            USED_THRESHOLD=tr("Threshold of the matching areas"),
        )

    def _features(self, parameters: Values, name: str, context: Any) -> str | None:
        if not self.given(parameters, name):
            return None
        if (source := self.parameterAsSource(parameters, name, context)) is None:
            raise QgsProcessingException(self.invalidSourceError(parameters, name))
        return features_to_file(source, "", context)

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Searches with a point or an extent in the query raster's CRS, or without that raster in WGS 84."""
        query = self.rasters.get(self.QUERY)
        crs = query.crs if query else QgsCoordinateReferenceSystem("EPSG:4326")
        like = self._features(parameters, self.LIKE, context)
        unlike = self._features(parameters, self.UNLIKE, context)
        arguments = {
            "catalog": self.parameterAsFile(parameters, self.INPUT, context),
            "query": query,
            "features": self._features(parameters, self.FEATURES, context),
            "like": [like] if like else [],
            "unlike": [unlike] if unlike else [],
            "within": self._features(parameters, self.WITHIN, context),
            "output": self.parameterAsOutputLayer(parameters, self.OUTPUT, context),
            "chips": self.parameterAsFileOutput(parameters, self.CHIPS, context) or None,
            "map": self.parameterAsOutputLayer(parameters, self.MAP, context) or None,
            "polygons": self.parameterAsOutputLayer(parameters, self.POLYGONS, context) or None,
            **self.option_values(parameters, context),
        }
        if self.given(parameters, self.POINT):
            point = self.parameterAsPoint(parameters, self.POINT, context, crs)
            arguments["point"] = [point.x(), point.y()]
        if self.given(parameters, self.EXTENT):
            arguments["extent"] = corners(self.parameterAsExtent(parameters, self.EXTENT, context, crs))
        result = self.call("search", arguments, feedback)
        hits = result["hits"]
        for name in ("output", "map", "polygons"):
            own_style_on_load(context, arguments[name])
        return {
            self.MAP: arguments["map"],
            self.POLYGONS: arguments["polygons"] or result["polygons"],
            "AREAS": result["areas"],
            "USED_THRESHOLD": result["threshold"],
            self.OUTPUT: arguments["output"],
            self.CHIPS: arguments["chips"],
            "HITS": len(hits),
            "BEST_DISTANCE": hits[0]["distance"] if hits else None,
        }
