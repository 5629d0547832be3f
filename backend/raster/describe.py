"""Reads the profile of an open dataset."""

from __future__ import annotations

from typing import Any

import numpy as np
import rasterio.shutil
from defusedxml import ElementTree
from rasterio.enums import MaskFlags
from rasterio.io import MemoryFile

from ...definitions.errors import RasterError
from .profile import TYPES, AttributeTable, Band, Profile, Tags

# These describe the source's own encoding, or point to other files.
FOREIGN_DOMAINS = {"IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "GEOLOCATION", "OVERVIEWS", "xml:VRT"}


def _tags(dataset: Any, band: int) -> Tags:
    domains = {"", *dataset.tag_namespaces(band), *(() if band else ("RPC",))} - FOREIGN_DOMAINS
    found = {
        domain: dataset.tags(band, ns=domain or None) for domain in sorted(domains) if not domain.endswith("sources")
    }
    kept = {
        domain: {key: value for key, value in tags.items() if not key.startswith("STATISTICS_")}
        for domain, tags in found.items()
    }
    return {domain: tags for domain, tags in kept.items() if tags}


def _table(element: Any) -> AttributeTable | None:
    if element is None:
        return None
    columns = [
        (column.findtext("Name", ""), int(column.findtext("Type", "2")), int(column.findtext("Usage", "0")))
        for column in element.iter("FieldDefn")
    ]
    rows = [[cell.text or "" for cell in row] for row in element.iter("Row")]
    binning = (float(element.get("Row0Min")), float(element.get("BinSize"))) if element.get("BinSize") else None
    # GDAL calls every table thematic by default, even a bare histogram (usages 1 to 5: counts and limits).
    thematic = element.get("tableType") != "athematic" and any(usage not in (1, 3, 4, 5) for *_, usage in columns)
    return AttributeTable(columns, rows, thematic, binning)


def _band(dataset: Any, index: int, element: Any, role: str) -> Band:
    nodata = element.findtext("NoDataValue")
    if nodata and dataset.nodatavals[index] is not None and "int" not in dataset.dtypes[index]:
        nodata = repr(dataset.nodatavals[index])  # the text may have been rounded
    entries = element.findall("ColorTable/Entry")
    return Band(
        name=dataset.descriptions[index] or "",
        role="undefined" if role == "gray" and index == 0 else role,
        nodata=nodata,
        scale=dataset.scales[index],
        offset=dataset.offsets[index],
        unit=dataset.units[index] or "",
        tags=_tags(dataset, index + 1),
        colours=[(int(e.get("c1")), int(e.get("c2")), int(e.get("c3")), int(e.get("c4", 255))) for e in entries],
        categories=[category.text or "" for category in element.findall("CategoryNames/Category")],
        table=_table(element.find("GDALRasterAttributeTable")),
    )


def _mask_kind(dataset: Any) -> str:
    flags = [set(band) for band in dataset.mask_flag_enums]
    if any(MaskFlags.alpha in band for band in flags):
        return "alpha"
    if all(MaskFlags.per_dataset in band for band in flags):
        return "dataset"
    return "" if all(band in ({MaskFlags.all_valid}, {MaskFlags.nodata}) for band in flags) else "band"


def _data_type(dataset: Any, elements: list[Any], notes: list[str]) -> str:
    kinds = set(dataset.dtypes)
    if any(element.get("dataType") == "CInt32" for element in elements):
        notes.append("The CInt32 samples are kept exactly, and decode as CFloat64.")
        return "complex128"
    if len(kinds) == 1:
        kind = kinds.pop()
    else:
        kind = np.result_type(*(name.replace("complex_int16", "complex64") for name in kinds)).name
        if kinds & {"int64", "uint64"} and "int" not in kind:
            raise RasterError(f"No one data type holds bands of {' and '.join(sorted(kinds))}. Compress them apart.")
        notes.append(f"The bands differ in data type, and all decode as {kind}.")
    if kind == "float16":
        notes.append("The Float16 samples decode as Float32.")
        return "float32"
    if kind not in TYPES:
        raise RasterError(f"The data type {kind} is not supported. Convert the raster to Float32 first.")
    return kind


def _wkt(crs: Any) -> str:
    return crs.to_wkt(version="WKT2_2019") if crs else ""


def describe(dataset: Any) -> tuple[Profile, list[str]]:
    """The profile, and notes on anything that will not come back as it is."""
    with MemoryFile(ext="vrt") as memory:  # a VRT shows what rasterio's own API hides
        rasterio.shutil.copy(dataset, memory.name, driver="VRT")
        root = ElementTree.fromstring(memory.read().decode("utf-8", "replace"))
    elements, notes = root.findall("VRTRasterBand"), []
    if "GEOLOCATION" in dataset.tag_namespaces():
        notes.append("The source's geolocation arrays are separate rasters, which this archive does not hold.")
    points, gcp_crs = dataset.gcps
    profile = Profile(
        width=dataset.width,
        height=dataset.height,
        type=_data_type(dataset, elements, notes),
        bands=[_band(dataset, n, e, role.name) for n, (e, role) in enumerate(zip(elements, dataset.colorinterp))],
        mask=_mask_kind(dataset),
        crs=_wkt(dataset.crs),
        transform=None if dataset.transform.is_identity else dataset.transform.to_gdal(),
        gcps=[(p.col, p.row, p.x, p.y, p.z or 0.0, p.id or "", p.info or "") for p in points],
        gcp_crs=_wkt(gcp_crs),
        tags=_tags(dataset, 0),
    )
    return profile, notes
