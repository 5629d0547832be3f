"""The parameters that describe a region of interest, for the algorithms that take one."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
)

from .algorithm import Algorithm, Values, decibels
from .compat import ANY_GEOMETRY, NUMERIC_FIELD
from .inputs import KEPT_FIELD, corners, features_to_file
from .parameters import RasterParameter
from .settings import tr

ROI = "ROI"
ROI_FIELD = "ROI_FIELD"
ROI_MASK = "ROI_MASK"
ROI_EXTENT = "ROI_EXTENT"
ROI_MODEL = "ROI_MODEL"


def add_region(algorithm: Algorithm, advanced: bool = False) -> None:
    """Adds a region as features, a mask or an extent, and the outputs for inside and outside it."""
    algorithm.add(
        QgsProcessingParameterFeatureSource(ROI, tr("Region: features"), [ANY_GEOMETRY], optional=True),
        tr("Polygons, lines or points in any CRS. Every pixel that they touch is in the region."),
        advanced,
    )
    algorithm.add(
        RasterParameter(ROI_MASK, tr("Region: mask or weight raster"), optional=True),
        tr("On any grid. Pixels above zero are in the region, and larger values have a higher priority."),
        advanced,
    )
    algorithm.add(
        QgsProcessingParameterExtent(ROI_EXTENT, tr("Region: extent"), optional=True), tr("A rectangle."), advanced
    )
    algorithm.add_options("roi_buffer", advanced=True)
    algorithm.add_for(
        "roi_field",
        QgsProcessingParameterField(
            ROI_FIELD, tr("Priority field"), parentLayerParameterName=ROI, type=NUMERIC_FIELD, optional=True
        ),
        advanced=True,
    )
    algorithm.add_outputs(
        INSIDE_PSNR=tr("PSNR inside the region"),
        INSIDE_MAX_ERROR=tr("Largest error inside the region"),
        OUTSIDE_PSNR=tr("PSNR outside the region"),
        OUTSIDE_MAX_ERROR=tr("Largest error outside the region"),
    )


def region_arguments(algorithm: Algorithm, parameters: Values, context: Any, required: bool) -> Values:
    """The backend's `roi` arguments. Raises QgsProcessingException for two regions, or none if one is `required`."""
    given = [name for name in (ROI, ROI_MASK, ROI_EXTENT, ROI_MODEL) if algorithm.given(parameters, name)]
    if len(given) > 1 or (required and not given):
        ways = tr("features, a mask raster, an extent or a model") if required else tr("features, a mask or an extent")
        raise QgsProcessingException(tr("Give the region in exactly one way: {0}.").format(ways))
    arguments: Values = {"roi_buffer": algorithm.option_values(parameters, context).get("roi_buffer") or None}
    raster = algorithm.rasters[algorithm.INPUT]
    if ROI in given:
        source = algorithm.parameterAsSource(parameters, ROI, context)
        if source is None:
            raise QgsProcessingException(algorithm.invalidSourceError(parameters, ROI))
        if raster.crs.isValid() and not source.sourceCrs().isValid():
            message = tr("{0} has no CRS, but the raster has one. Assign the layer its CRS.")
            raise QgsProcessingException(message.format(source.sourceName()))
        field = algorithm.parameterAsString(parameters, ROI_FIELD, context)
        arguments.update(roi=features_to_file(source, field, context), roi_field=KEPT_FIELD if field else None)
    elif ROI_MASK in given:
        arguments["roi"] = algorithm.rasters[ROI_MASK]
    elif ROI_EXTENT in given:
        box = algorithm.parameterAsExtent(parameters, ROI_EXTENT, context, raster.crs)
        arguments["roi_extent"] = corners(box)
    elif ROI_MODEL in given:
        arguments["roi"] = "auto"
    return arguments


def region_outputs(result: Values) -> Values:
    """PSNR and largest error inside and outside the region; None for a side without samples."""
    outputs = {}
    for name in ("inside", "outside"):
        area = result[name] if result[name] and result[name]["samples"] else None
        outputs[f"{name.upper()}_PSNR"] = decibels(area) if area else None
        outputs[f"{name.upper()}_MAX_ERROR"] = area["max_error"] if area else None
    return outputs
