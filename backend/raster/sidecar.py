"""GDAL's .aux.xml, for the parts of a profile that a GeoTIFF has no place for."""

from __future__ import annotations

from html import escape

import numpy as np

from .describe import FOREIGN_DOMAINS
from .profile import AttributeTable, Band, Profile, Tags

XMP = "xml:XMP"
TIFF_GCP_LIMIT = 10922  # six numbers each, in a tag that older readers limit to 65,535
_FOREIGN = {domain.upper() for domain in FOREIGN_DOMAINS}  # GDAL ignores the case of a domain


def tiff_nodata(profile: Profile) -> float | None:
    """The nodata value for the GeoTIFF's own tag, which is one number within the type's range."""
    value = profile.bands[0].nodata_value
    if value is None or len({band.nodata for band in profile.bands}) > 1:
        return None
    if profile.type.startswith(("int", "uint")):
        limits = np.iinfo(profile.type)
        return value if max(limits.min, -(2**53)) <= value <= min(limits.max, 2**53) else None
    if profile.type == "complex_int16":
        return value if abs(value) < 32768 else None
    return None if np.isfinite(float(value)) and abs(value) > float(np.finfo(profile.plane_type).max) else value


def tiff_holds_colours(profile: Profile) -> bool:
    """Whether the palette fits a GeoTIFF's own tag, which is for one band of 8 or 16 unsigned bits."""
    entries = {"uint8": 256, "uint16": 65536}.get(profile.type, 0)
    return len(profile.bands) == 1 and 0 < len(profile.bands[0].colours) <= entries


def tiff_white_bits(profile: Profile) -> int:
    """The bits of a sample if the GeoTIFF is to be MINISWHITE, or else 0.

    Up to 16 bits, GDAL shows MINISWHITE as a colour table from white to black, whose length gives the bits.
    """
    bits = 8 * np.dtype(profile.plane_type).itemsize
    colours = profile.bands[0].colours
    if not profile.min_is_white:
        return 0
    if not colours and bits > 16:
        return bits
    top = len(colours) - 1
    is_ramp = top > 0 and all(colour[:3] == (255 * (top - value) // top,) * 3 for value, colour in enumerate(colours))
    fits = top.bit_length() == bits or (profile.type.startswith("uint") and bits - 8 < top.bit_length() < bits)
    return top.bit_length() if is_ramp and fits else 0


def tiff_holds_points(profile: Profile) -> bool:
    """A GeoTIFF has either control points or a geotransform."""
    return not profile.transform and 0 < len(profile.gcps) <= TIFF_GCP_LIMIT


def _own(tags: Tags) -> Tags:
    return {domain: items for domain, items in tags.items() if domain.upper() not in _FOREIGN}


def _is_document(domain: str) -> bool:
    return domain.lower().startswith(("xml:", "json:"))


def tiff_tags(tags: Tags, is_band: bool = False) -> Tags:
    """The tags that rasterio can write: no key that is one of its own arguments, and no document but XMP."""
    found = {
        domain: items
        for domain, items in _own(tags).items()
        if not _is_document(domain) and not {"ns", "bidx", "self"} & set(items)
    }
    start, equals, rest = tags.get(XMP, {}).get(XMP, "").partition("=")
    if equals and start.startswith("<") and not is_band:
        found[XMP] = {start: rest}  # rasterio joins these with "=" again
    return found


def _element(name: str, content: str = "", **attributes: object) -> str:
    listed = "".join(f' {key}="{escape(str(value))}"' for key, value in attributes.items())
    return f"<{name}{listed}>{content}</{name}>\n"


def _domain(domain: str, items: dict[str, str]) -> str:
    if _is_document(domain) and list(items) == [domain]:
        # GDAL takes the text of a "json" element as it is, in any domain. So no stored text becomes an element.
        return _element("Metadata", escape(items[domain], quote=False), domain=domain, format="json")
    content = "".join(_element("MDI", escape(value), key=key.replace(":", "_")) for key, value in items.items())
    return _element("Metadata", content, domain=domain.replace(":", "_"))


def _metadata(tags: Tags, is_band: bool = False) -> str:
    written = tiff_tags(tags, is_band)
    return "".join(_domain(domain, items) for domain, items in _own(tags).items() if domain not in written)


def _table(table: AttributeTable) -> str:
    parts = []
    for index, (name, kind, usage) in enumerate(table.columns):
        content = _element("Name", escape(name)) + _element("Type", str(kind)) + _element("Usage", str(usage))
        parts.append(_element("FieldDefn", content, index=index))
    for index, row in enumerate(table.rows):
        parts.append(_element("Row", "".join(_element("F", escape(cell)) for cell in row), index=index))
    binning = dict(zip(("Row0Min", "BinSize"), table.binning or ()))
    kind_of_table = "thematic" if table.thematic else "athematic"
    return _element("GDALRasterAttributeTable", "".join(parts), tableType=kind_of_table, **binning)


def _is_compound(wkt: str) -> bool:
    return wkt.startswith(("COMPOUNDCRS", "COMPD_CS"))


def _band(profile: Profile, band: Band) -> str:
    content = _metadata(band.tags, is_band=True)
    if band.nodata is not None and tiff_nodata(profile) is None:
        content += _element("NoDataValue", escape(band.nodata))
    translucent = any(colour[3] != 255 and value != band.nodata_value for value, colour in enumerate(band.colours))
    if band.colours and (translucent or not (tiff_holds_colours(profile) or tiff_white_bits(profile))):
        entries = "".join(_element("Entry", c1=r, c2=g, c3=b, c4=a) for r, g, b, a in band.colours)
        content += _element("ColorInterp", "Palette") + _element("ColorTable", entries)
    if band.unit and _is_compound(profile.crs):  # a GeoTIFF leaves out a unit that its vertical CRS has too
        content += _element("UnitType", escape(band.unit))
    if band.categories:
        content += _element("CategoryNames", "".join(_element("Category", escape(name)) for name in band.categories))
    return content + (_table(band.table) if band.table else "")


def _georeferencing(profile: Profile, tiff_holds_crs: bool) -> str:
    content = ""
    anchor = profile.tags.get("", {}).get("AREA_OR_POINT", "")
    if _is_compound(profile.crs) or _is_compound(profile.gcp_crs):
        tiff_holds_crs = False  # older releases of GDAL do not find the vertical datum in newer ones' keys
    # A GeoTIFF numbers its control points, and has no place for their own names.
    are_named = any(info or name not in ("", str(number)) for number, (*_, name, info) in enumerate(profile.gcps, 1))
    would_move = anchor.lower() == "point"  # GDAL shifts them by half a pixel, the same way on writing and on reading
    if profile.gcps and (are_named or would_move or not tiff_holds_crs or not tiff_holds_points(profile)):
        keys = ("Pixel", "Line", "X", "Y", "Z", "Id", "Info")
        points = "".join(_element("GCP", "", **dict(zip(keys, point))) for point in profile.gcps)
        content += _element("GCPList", points, Projection=profile.gcp_crs)
        if profile.transform:
            content += _element("GeoTransform", ", ".join(map(repr, profile.transform)))
    if profile.crs and (content or profile.epoch or not tiff_holds_crs):
        epoch = {"coordinateEpoch": profile.epoch} if profile.epoch else {}
        content += _element("SRS", escape(profile.crs), **epoch)
    if content and anchor:  # GDAL now skips the keys that have it
        content += _domain("", {"AREA_OR_POINT": anchor})
    return content


def sidecar(profile: Profile, tiff_holds_crs: bool = True) -> str:
    """The document, or "" if the GeoTIFF holds everything."""
    bands = [(number, _band(profile, band)) for number, band in enumerate(profile.bands, 1)]
    content = _georeferencing(profile, tiff_holds_crs) + _metadata(profile.tags)  # a later domain replaces an earlier
    content += "".join(_element("PAMRasterBand", text, band=number) for number, text in bands if text)
    return _element("PAMDataset", content) if content else ""
