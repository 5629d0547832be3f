"""Sentinel-2's SAFE products, L1C and L2A."""

from __future__ import annotations

from pathlib import Path

from defusedxml import ElementTree

from .sensor import BandFacts, Layer, Metadata, Sensor


def _read_metadata(path: Path) -> Metadata:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(str(error)) from error
    # Early L2A products put "L2A_" before these names.
    units = {
        e.tag.removeprefix("L2A_"): float(e.text or 1) for e in root.iter() if e.tag.endswith("QUANTIFICATION_VALUE")
    }
    unit = units.get("BOA_QUANTIFICATION_VALUE") or units.get("QUANTIFICATION_VALUE") or 1
    offsets = {e.get("band_id"): float(e.text or 0) for e in root.iter() if e.tag.endswith("_ADD_OFFSET")}
    bands = {
        name: BandFacts(scale=1 / (units.get(f"{name}_QUANTIFICATION_VALUE") or 1), unit=own_unit)
        for name, own_unit in (("AOT", ""), ("WVP", "cm"))
    }
    for band in root.iter("Spectral_Information"):
        name = "B" + band.get("physicalBand", "")[1:].zfill(2)
        wavelength = band.findtext("Wavelength/CENTRAL")
        offset = offsets.get(band.get("bandId"), 0) / unit
        bands[name] = BandFacts(float(wavelength) if wavelength else None, 1 / unit, offset)
    return Metadata(bands, tuple(f"{e.text}.jp2" for e in root.iter() if e.tag.startswith("IMAGE_FILE") and e.text))


SENSOR = Sensor(
    name="Sentinel-2",
    marker=r"MTD_MSIL(1C|2A)\.xml",
    layers=(
        Layer(r"(?P<band>MSK_\w+)", "{band}", is_exact=True),
        Layer(r".*_(?P<band>SCL|CLD|SNW)_\d+m", "{band}_{pixel}m", is_exact=True),
        Layer(r".*_(?P<band>B\d\d|B8A)(_\d+m)?", "{pixel}m", nodata="0"),
        Layer(r".*_(?P<band>AOT|WVP|TCI)(_\d+m)?", "{band}_{pixel}m"),
    ),
    read_metadata=_read_metadata,
)
