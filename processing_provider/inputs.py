"""Turns Processing's layers into files that the backend can read."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingException,
    QgsProcessingUtils,
    QgsProject,
    QgsProviderRegistry,
    QgsRasterFileWriter,
    QgsRasterPipe,
)
from qgis.PyQt import sip

from ..definitions.location import Location
from .archive_names import archive_of, backend_name, source_of
from .compat import NO_GEOMETRY_CHECK
from .settings import tr
from .styles import style_of
from .views import VIEWS

KEPT_FIELD = "value"


def corners(box: Any) -> list[float]:
    """A QgsRectangle as the backend takes an extent: west, south, east, north."""
    return [box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()]


class RasterInput:
    """A raster parameter. Made on the main thread; its `path` is first the layer's own source, if it has one."""

    def __init__(self, layer: Any, text: str) -> None:
        self.source = self.path = source_of(layer) if layer else backend_name(text)
        self.crs = layer.crs() if layer else QgsCoordinateReferenceSystem()
        self._provider: Any = None
        self._overrides = {}
        self._parts = {"path": self.source}
        self._kind = ""  # the name of the layer's provider, if the layer may be copied
        self._has_bands = False
        self._has_grid = False
        self.style = style_of(layer) if layer and QgsProject.instance().mapLayer(layer.id()) else ""
        self._is_archive = bool(layer and archive_of(layer))
        if layer is None or (self._is_archive and not layer.isValid()):
            return
        if layer.providerType() == "gdal" and not self._is_archive:
            self._parts = QgsProviderRegistry.instance().decodeUri("gdal", self.source)
        # What the user set in the layer's properties is what they see, so it is what gets stored.
        if layer.crs().isValid() and layer.crs() != layer.dataProvider().crs():
            self._overrides["outputSRS"] = layer.crs().toWkt()
        ranges = {(r.min(), r.max()) for r in layer.dataProvider().userNoDataValues(1)}
        if len(ranges) == 1 and len(set(*ranges)) == 1 and not layer.dataProvider().sourceHasNoDataValue(1):
            self._overrides["noData"] = ranges.pop()[0]
        if self._overrides or not self._is_archive:
            provider = layer.dataProvider()
            self._kind = provider.name()
            self._has_bands = provider.bandCount() > 0
            self._has_grid = provider.xSize() > 0
        # A clone of GDAL's provider would keep the file open, and a VRT that is open at the exit crashes GDAL 3.6.
        if self._kind not in ("", "gdal"):
            self._provider = layer.dataProvider().clone()
            sip.transferback(self._provider)  # or nobody would delete it

    @property
    def is_copy(self) -> bool:
        """Whether `path` is a temporary file that `copy` has made."""
        return self.path != self.source

    @property
    def needs_copy(self) -> bool:
        """Whether the backend could not read the source, or would not see it as the layer shows it."""
        if not self._kind or self.is_copy:
            return False
        only_qgis_reads = self._kind != "gdal" or Location(self.source).is_in_memory
        return only_qgis_reads or bool(self._overrides or self._parts.get("openOptions"))

    def _open(self) -> Any:
        """As QGIS does: it appends open options to GDAL's name for the source, as |option:NAME=VALUE."""
        if self._is_archive:
            return gdal.Open(VIEWS.open(self.source, overviews=False))
        options: Any = self._parts.get("openOptions") or []
        return gdal.OpenEx(self.source.partition("|option:")[0], gdal.OF_RASTER, open_options=options)

    def _link(self) -> bool:
        if self._is_archive or self._parts.get("openOptions") or Location(self.source).is_in_memory:
            return False
        path = QgsProcessingUtils.generateTempFilename("input.vrt")
        with suppress(RuntimeError):
            dataset = self._open()
            if dataset is not None and gdal.Translate(path, dataset, **self._overrides) is not None:
                self.path = path
        return self.path == path

    def copy(self, feedback: Any) -> bool:
        """Let QGIS write the layer to a temporary file, which becomes `path`. False if it cannot.

        For a CRS or nodata set by the user that is first a VRT, so that the backend still reads and checks the file.
        """
        is_linked = self.is_copy and self.path.endswith(".vrt")
        if not self._has_bands or (self.is_copy and not is_linked):
            return False
        if is_linked:
            self.discard_copy()
        elif self._overrides and self._kind == "gdal" and self._link():
            return True
        if not self._has_grid:
            raise QgsProcessingException(tr("The layer has no pixel grid of its own. Export it to a file first."))
        feedback.setProgressText(tr("Copying the layer to a temporary GeoTIFF"))
        path = QgsProcessingUtils.generateTempFilename("input.tif")
        done = self._copy_with_gdal(path, feedback) if self._provider is None else self._copy_with_qgis(path)
        if done:
            self.path = path
        return done

    def _copy_with_gdal(self, path: str, feedback: Any) -> bool:
        try:
            dataset = self._open()
            if dataset is None:
                return False
            written = gdal.Translate(
                path,
                dataset,
                creationOptions=["TILED=YES", "BIGTIFF=IF_SAFER"],
                callback=lambda *_: not feedback.isCanceled(),
                **self._overrides,
            )
        except RuntimeError:
            return False
        return written is not None

    def _copy_with_qgis(self, path: str) -> bool:
        provider = self._provider
        pipe = QgsRasterPipe()
        pipe.set(provider.clone())
        writer = QgsRasterFileWriter(path)
        error = writer.writeRaster(pipe, provider.xSize(), provider.ySize(), provider.extent(), self.crs)
        return not error

    def discard_copy(self) -> None:
        """Deletes the temporary file, if there is one, so that `path` is the source again."""
        if self.is_copy:
            gdal.Unlink(self.path)
            self.path = self.source

    def is_at(self, path: str) -> bool:
        """Whether `path` is the file behind the layer, which for a subdataset is in quotes within its source."""
        names = [self.source, self._parts.get("path") or "", *self.source.split('"')[1:2]]
        return os.path.exists(path) and any(os.path.exists(name) and os.path.samefile(path, name) for name in names)


def features_to_file(source: Any, field: str, context: Any) -> str:
    """The features of a Processing source, which may be a selection, as a temporary GeoPackage.

    The one attribute kept is `field`, under the name KEPT_FIELD. Invalid geometries are left for the backend to repair.
    """
    fields = QgsFields()
    if field:
        if source.fields().lookupField(field) < 0:
            raise QgsProcessingException(tr("{0} has no field '{1}'.").format(source.sourceName(), field))
        kept = source.fields().field(field)
        kept.setName(KEPT_FIELD)
        fields.append(kept)
    path = QgsProcessingUtils.generateTempFilename("features.gpkg")
    sink, _ = QgsProcessingUtils.createFeatureSink(path, context, fields, source.wkbType(), source.sourceCrs())
    count = 0
    for feature in source.getFeatures(QgsFeatureRequest(), NO_GEOMETRY_CHECK):
        if feature.hasGeometry():
            values = [feature[field]] if field else []
            feature.setFields(fields)
            feature.setAttributes(values)
            count += sink.addFeature(feature)
    del sink  # closes the file
    if count == 0:
        raise QgsProcessingException(
            tr("{0} is empty: it has no features, or none is selected.").format(source.sourceName())
        )
    return path
