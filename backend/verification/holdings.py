"""What a source has besides its values, and an archive lacks: georeferencing and metadata."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
from rasterio.crs import CRS

from ..raster.describe import as_vrt
from ..raster.profile import Band, Profile, Tags
from ..wording import listed, numbered

# These say how the file is encoded, or are worked out from its values.
DERIVED_DOMAINS = {"IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "OVERVIEWS", "xml:VRT"}


def _same_crs(crs: Any, wkt: str) -> bool:
    return not crs or (bool(wkt) and (crs.to_wkt(version="WKT2_2019") == wkt or crs == CRS.from_wkt(wkt)))


def _placement(dataset: Any, root: Any, profile: Profile) -> Iterator[str]:
    if not _same_crs(dataset.crs, profile.crs) or (root.findtext("SRS") and not profile.crs):
        yield "its CRS"
    transform = dataset.transform
    if not transform.is_identity and not np.allclose(transform.to_gdal(), profile.transform or 0, 1e-12, 0):
        yield "its geotransform"
    points = [[float(p.get(key, 0)) for key in ("Pixel", "Line", "X", "Y", "Z")] for p in root.iter("GCP")]
    held = [point[:5] for point in profile.gcps]
    if points and (len(points) != len(held) or not np.allclose(points, held, 1e-9, 1e-3)):
        yield "its ground control points"
    epoch = next((float(srs.get("coordinateEpoch", 0)) for srs in root.iter("SRS")), 0)
    if epoch and not math.isclose(epoch, profile.epoch or 0):
        yield "its coordinate epoch"
    if dataset.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES" and not profile.min_is_white:
        yield "its MINISWHITE tag"


def _missing_tags(dataset: Any, band: int, element: Any, held: Tags) -> list[str]:
    missing = []
    for domain in sorted({"", *dataset.tag_namespaces(band)} - DERIVED_DOMAINS):
        if domain.endswith("sources"):  # of a VRT
            continue
        if domain.startswith(("xml:", "json:")):
            if not held.get(domain):
                missing.append(domain)
            continue
        own = held.get(domain, {})
        tags = dataset.tags(band, ns=domain or None)
        # rasterio passes over items that are not UTF-8, so of those only the presence is tested.
        lists = [node for node in element.findall("Metadata") if node.get("domain", "") == domain]
        keys = [key for node in lists for item in node.findall("MDI") if (key := item.get("key", "")).isascii()]
        lost = {key for key in keys if key not in own} | {key for key, value in tags.items() if own.get(key) != value}
        missing += [f"{domain} {key}".strip() for key in sorted(lost) if not key.startswith("STATISTICS_")]
    return missing


def _same_text(text: str | None, held: str) -> bool:
    return not text or text.strip() == held.strip()


def _same_number(text: str | None, held: float | None) -> bool:
    if text is None or held is None:
        return text is None
    return bool(np.isclose(float(text), float(held), 1e-6, 0, equal_nan=True))


BAND_FACTS: dict[str, Callable[[Any, Band], bool]] = {  # whether the band holds what the VRT's element has
    "name": lambda own, band: _same_text(own.findtext("Description"), band.name),
    "unit": lambda own, band: _same_text(own.findtext("UnitType"), band.unit),
    "nodata value": lambda own, band: _same_number(own.findtext("NoDataValue"), band.nodata_value),
    "scale": lambda own, band: _same_number(own.findtext("Scale"), band.scale),
    "offset": lambda own, band: _same_number(own.findtext("Offset"), band.offset),
    "colour table": lambda own, band: all(
        band.colours[n : n + 1] == [tuple(int(entry.get(f"c{part}", 255)) for part in range(1, 5))]
        for n, entry in enumerate(own.findall("ColorTable/Entry"))
    ),
    "category names": lambda own, band: len(own.findall("CategoryNames/Category")) <= len(band.categories),
    "attribute table": lambda own, band: len(list(own.iter("Row"))) <= len(band.table.rows if band.table else ()),
}


def missing_metadata(dataset: Any, profile: Profile, ignored: Collection[str] = ()) -> list[str]:
    """`ignored` are metadata domains and keys of BAND_FACTS that the archive holds in another way."""
    root = as_vrt(dataset, [])
    missing = list(_placement(dataset, root, profile))
    elements = root.findall("VRTRasterBand")
    tags = _missing_tags(dataset, 0, root, profile.tags)
    for number, (element, band) in enumerate(zip(elements, profile.bands), 1):
        tags += [f"{key} of band {number}" for key in _missing_tags(dataset, number, element, band.tags)]
    tags = [tag for tag in tags if tag.partition(" ")[0] not in ignored]
    if geolocation := [tag for tag in tags if tag.startswith("GEOLOCATION ")]:
        missing.append("its geolocation arrays")
    if tags := [tag for tag in tags if tag not in geolocation]:
        missing.append(f"the metadata {listed(tags)}")
    for fact, is_held in BAND_FACTS.items():
        bands = [n for n, pair in enumerate(zip(elements, profile.bands), 1) if not is_held(*pair)]
        if bands and fact not in ignored:
            missing.append(f"the {fact} of {numbered(bands)}")
    return missing
