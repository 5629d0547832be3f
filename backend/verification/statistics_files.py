"""GDAL's .aux.xml, which QGIS writes or extends as soon as it draws a raster, with what it has worked out."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any

from defusedxml import ElementTree

SIZE_LIMIT = 64 << 20
HOLDERS = ("PAMDataset", "PAMRasterBand", "Metadata", "Subdataset")  # they say nothing when they are empty


def _is_derived(element: Any, band_names: Collection[str]) -> bool:
    if element.tag == "Description":  # GDAL copies it from the raster's own file
        return element.text in band_names
    is_statistic = element.tag == "MDI" and element.get("key", "").startswith("STATISTICS_")
    is_structure = element.tag == "Metadata" and element.get("domain") == "IMAGE_STRUCTURE"
    return is_statistic or is_structure or element.tag == "Histograms"


def _essence(element: Any, band_names: Collection[str]) -> list[Any]:
    """The element as nested lists, without what is derived; empty if nothing else is in it."""
    children = [_essence(child, band_names) for child in element if not _is_derived(child, band_names)]
    children = [child for child in children if child]
    text = (element.text or "").strip()
    if element.tag in HOLDERS and not children and not text:
        return []
    return [element.tag, dict(element.attrib), text, children]


def has_gained_only_statistics(path: Path, stored: bytes | None, band_names: Collection[str]) -> bool:
    """Whether `path` says the same as `stored`, but for statistics and histograms. None stands for a damaged file."""
    try:
        if stored is None or path.stat().st_size > SIZE_LIMIT:
            return False
        now, before = (ElementTree.fromstring(text) for text in (path.read_bytes(), stored or b"<PAMDataset/>"))
        return _essence(now, band_names) == _essence(before, band_names)
    except (OSError, ElementTree.ParseError, ValueError, LookupError, RecursionError):
        return False
