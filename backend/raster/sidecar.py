"""GDAL's .aux.xml, for the parts of a profile that a GeoTIFF has no place for."""

from __future__ import annotations

from html import escape

import numpy as np

from .profile import AttributeTable, Band, Profile, Tags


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
    entries = {"uint8": 256, "uint16": 65536}.get(profile.type, 0)
    return len(profile.bands) == 1 and 0 < len(profile.bands[0].colours) <= entries


def tiff_tags(tags: Tags) -> Tags:
    """The tags that rasterio can write: not whole documents, and no key that is one of its own arguments."""
    return {
        domain: items
        for domain, items in tags.items()
        if not domain.startswith(("xml:", "json:")) and not {"ns", "bidx", "self"} & set(items)
    }


def _element(name: str, content: str = "", **attributes: object) -> str:
    listed = "".join(f' {key}="{escape(str(value))}"' for key, value in attributes.items())
    return f"<{name}{listed}>{content}</{name}>\n"


def _metadata(tags: Tags) -> str:
    """Documents are kept as the text of an item, so that nothing in them is read as part of this file."""
    return "".join(
        _element(
            "Metadata",
            "".join(_element("MDI", escape(value), key=key.replace(":", "_")) for key, value in items.items()),
            domain=domain.replace(":", "_"),
        )
        for domain, items in tags.items()
        if domain not in tiff_tags(tags)
    )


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


def _band(profile: Profile, band: Band) -> str:
    content = _metadata(band.tags)
    if band.nodata is not None and tiff_nodata(profile) is None:
        content += _element("NoDataValue", escape(band.nodata))
    translucent = any(colour[3] != 255 and value != band.nodata_value for value, colour in enumerate(band.colours))
    if band.colours and (translucent or not tiff_holds_colours(profile)):
        entries = "".join(_element("Entry", c1=r, c2=g, c3=b, c4=a) for r, g, b, a in band.colours)
        content += _element("ColorInterp", "Palette") + _element("ColorTable", entries)
    if band.categories:
        content += _element("CategoryNames", "".join(_element("Category", escape(name)) for name in band.categories))
    return content + (_table(band.table) if band.table else "")


def sidecar(profile: Profile) -> str:
    """The document, or "" if the GeoTIFF holds everything."""
    bands = [(number, _band(profile, band)) for number, band in enumerate(profile.bands, 1)]
    content = _metadata(profile.tags) + "".join(_element("PAMRasterBand", text, band=n) for n, text in bands if text)
    if profile.gcps and profile.transform:
        keys = ("Pixel", "Line", "X", "Y", "Z", "Id", "Info")
        points = "".join(_element("GCP", "", **dict(zip(keys, point))) for point in profile.gcps)
        content += _element("GCPList", points, Projection=profile.gcp_crs)
        content += _element("GeoTransform", ", ".join(map(repr, profile.transform)))
        content += _element("SRS", escape(profile.crs))
    return _element("PAMDataset", content) if content else ""
