"""Reads the profile of an open dataset."""

from __future__ import annotations

import logging
import re
import threading
from contextlib import suppress
from typing import Any

import numpy as np
import rasterio.shutil
from defusedxml import ElementTree
from rasterio.crs import CRS
from rasterio.enums import MaskFlags
from rasterio.io import MemoryFile

from ...definitions.errors import RasterError
from .profile import TYPES, AttributeTable, Band, Profile, Tags

# These describe the source's own encoding, or point to other files.
FOREIGN_DOMAINS = {"IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "GEOLOCATION", "OVERVIEWS", "xml:VRT"}
GEOLOCATION_NOTE = "The source's geolocation arrays are separate rasters, which this archive does not hold."
EXIF_NOTE = "The EXIF tags come back only as GDAL's metadata, without any thumbnail and maker note."
_LEGACY_NOTE = "Some of the source's text is not UTF-8. It was read as Windows-1252, and is kept as UTF-8."
_XML_DOMAIN = re.compile(r'^( +)<Metadata domain="[^"]*" format="xml">$.*?^\1</Metadata>$', re.MULTILINE | re.DOTALL)
_WINDOWS_1252 = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}


def decode_text(data: bytes) -> str:
    """UTF-8, or else Windows-1252, line by line. No byte is lost, so another code page can be recovered."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        lines = data.split(b"\n")
        return "\n".join(map(decode_text, lines)) if lines[1:] else data.decode("latin-1").translate(_WINDOWS_1252)


def as_vrt(dataset: Any, notes: list[str]) -> Any:
    """The root of a VRT of the dataset, which shows what rasterio's own API hides or cannot decode."""
    with MemoryFile(ext="vrt") as memory:
        rasterio.shutil.copy(dataset, memory.name, driver="VRT", copy_src_mdd="YES")
        data = memory.read()
    text = decode_text(data)
    if text.encode() != data:
        notes.append(_LEGACY_NOTE)
    return ElementTree.fromstring(_XML_DOMAIN.sub("", text))  # GDAL takes XML that a strict parser does not


def _items(dataset: Any, band: int, domain: str) -> tuple[dict[str, str], list[bytes]]:
    """The tags, and the items that are not UTF-8, which rasterio gives only to its log."""
    skipped = []
    thread = threading.get_ident()
    log = logging.getLogger("rasterio._base")

    def collect(record: logging.LogRecord) -> bool:
        found = [item for item in record.args or () if isinstance(item, bytes) and record.thread == thread]
        skipped.extend(found)
        return not found

    log.addFilter(collect)
    try:
        return dataset.tags(band, ns=domain or None), skipped
    except UnicodeDecodeError:
        return {}, skipped
    finally:
        log.removeFilter(collect)


def _domain(dataset: Any, band: int, domain: str, element: Any, notes: list[str]) -> dict[str, str]:
    """A document is one item, under the name of its domain."""
    copied = next((found for found in element.iterfind("Metadata") if found.get("domain", "") == domain), None)
    if copied is not None and copied.get("format") == "json":
        return {domain: copied.text or ""}
    tags, skipped = _items(dataset, band, domain)
    for text in map(decode_text, skipped):
        key, _, value = (domain, "", text) if domain.startswith("xml:") else text.partition("=")
        tags[key] = value
        notes.append(_LEGACY_NOTE)
    for item in () if copied is None else copied.iterfind("MDI"):
        # That log may be switched off; and a GeoPackage forgets its tags once it has been copied.
        tags.setdefault(item.get("key", ""), item.text or "")
    return {key: value for key, value in tags.items() if not key.startswith("STATISTICS_")}


def _tags(dataset: Any, band: int, element: Any, notes: list[str]) -> Tags:
    domains = {"", *dataset.tag_namespaces(band), *(() if band else ("RPC",))} - FOREIGN_DOMAINS
    found = {
        name: _domain(dataset, band, domain=name, element=element, notes=notes)
        for name in sorted(domains)
        if not name.endswith("sources")
    }
    for domain, tags in found.items():
        if domain.startswith("xml:") and not tags:
            notes.append(f"The metadata document {domain} cannot be read as UTF-8, and is not kept.")
    return {domain: tags for domain, tags in found.items() if tags}


def _band_text(dataset: Any, name: str, index: int, element: Any) -> str:
    """A band's entry in the dataset's `descriptions` or `units`."""
    try:
        return getattr(dataset, name)[index] or ""
    except UnicodeDecodeError:
        return element.findtext({"descriptions": "Description", "units": "UnitType"}[name], "")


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


def _band(dataset: Any, index: int, element: Any, role: str, notes: list[str]) -> Band:
    nodata = element.findtext("NoDataValue")
    if nodata and dataset.nodatavals[index] is not None and "int" not in dataset.dtypes[index]:
        nodata = repr(dataset.nodatavals[index])  # the text may have been rounded
    entries = element.findall("ColorTable/Entry")
    return Band(
        name=_band_text(dataset, "descriptions", index, element),
        role="undefined" if role == "gray" and index == 0 else role,
        nodata=nodata,
        scale=dataset.scales[index],
        offset=dataset.offsets[index],
        unit=_band_text(dataset, "units", index, element),
        tags=_tags(dataset, index + 1, element, notes),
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


def wkt_of(crs: Any) -> str:
    """As WKT2 of 2019. Empty for no CRS."""
    return crs.to_wkt(version="WKT2_2019") if crs else ""


def _control_points(dataset: Any, root: Any) -> tuple[list[tuple[float, float, float, float, float, str, str]], str]:
    with suppress(UnicodeDecodeError):
        points, crs = dataset.gcps
        return [(p.col, p.row, p.x, p.y, p.z or 0.0, p.id or "", p.info or "") for p in points], wkt_of(crs)
    found = []
    for point in root.iterfind("GCPList/GCP"):
        column, row, x, y, z = (float(point.get(key, 0)) for key in ("Pixel", "Line", "X", "Y", "Z"))
        found.append((column, row, x, y, z, point.get("Id", ""), point.get("Info", "")))
    text = root.find("GCPList").get("Projection")
    return found, wkt_of(text and CRS.from_wkt(text))


def describe(dataset: Any) -> tuple[Profile, list[str]]:
    """The profile, and notes on anything that will not come back as it is."""
    notes: list[str] = []
    root = as_vrt(dataset, notes)
    elements = root.findall("VRTRasterBand")
    srs = root.find("SRS")
    roles = [role.name for role in dataset.colorinterp]
    points, gcp_crs = _control_points(dataset, root)
    profile = Profile(
        width=dataset.width,
        height=dataset.height,
        type=_data_type(dataset, elements, notes),
        bands=[
            _band(dataset, index, element, role=roles[index], notes=notes) for index, element in enumerate(elements)
        ],
        mask=_mask_kind(dataset),
        crs=wkt_of(dataset.crs or (srs is not None and srs.text and CRS.from_wkt(srs.text))),
        transform=None if dataset.transform.is_identity else dataset.transform.to_gdal(),
        gcps=points,
        gcp_crs=gcp_crs,
        tags=_tags(dataset, 0, root, notes),
        epoch=float(srs.get("coordinateEpoch")) if srs is not None and srs.get("coordinateEpoch") else None,
        min_is_white=dataset.get_tag_item("MINISWHITE", "IMAGE_STRUCTURE") == "YES",
    )
    if "GEOLOCATION" in dataset.tag_namespaces():
        notes.append(GEOLOCATION_NOTE)
    if any(key.startswith("EXIF_") for tags in profile.tags.values() for key in tags):
        notes.append(EXIF_NOTE)
    return profile, list(dict.fromkeys(notes))
