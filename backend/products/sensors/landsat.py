"""Landsat's Collections 1 and 2, at levels 1 and 2."""

from __future__ import annotations

import re
from pathlib import Path

from .sensor import BandFacts, Layer, Metadata, Sensor

_TM = {1: 485, 2: 560, 3: 660, 4: 830, 5: 1650, 6: 11450, 7: 2215, 8: 710}
WAVELENGTHS = {  # nm, by the start of SENSOR_ID; the metadata has none
    "OLI": {1: 443, 2: 482, 3: 561, 4: 655, 5: 865, 6: 1609, 7: 2201, 8: 590, 9: 1373, 10: 10895, 11: 12005},
    "TIRS": {10: 10895, 11: 12005},
    "TM": _TM,
    "ETM": _TM,
}
# In the order in which they are preferred: the key, the band's prefix, and the unit.
_RESCALINGS = (("TEMPERATURE", "", "K"), ("REFLECTANCE", "B", ""), ("RADIANCE", "B", "W/(m² sr µm)"))


def _read_metadata(path: Path) -> Metadata:
    """A level 2 file repeats the keys of level 1 further down, so the first of each counts."""
    pairs = re.findall(r'^\s*(\w+) = "?(.*?)"?\s*$', path.read_text("latin-1"), re.MULTILINE)
    values = dict(reversed(pairs))
    bands = dict[str, BandFacts]()
    wavelengths = WAVELENGTHS.get(values.get("SENSOR_ID", "").partition("_")[0], {})
    for quantity, prefix, unit in _RESCALINGS:
        for key, scale in values.items():
            if found := re.fullmatch(rf"{quantity}_MULT_BAND_(\D*(\d+).*)", key):
                offset = float(values.get(key.replace("MULT", "ADD"), 0))
                facts = BandFacts(wavelengths.get(int(found[2])), float(scale), offset, unit)
                bands.setdefault(prefix + found[1], facts)
    if values.get("PROCESSING_LEVEL", "").startswith("L2"):
        bands = {f"SR_{name}" if name.startswith("B") else name: facts for name, facts in bands.items()}
    scene = path.name[: -len("MTL.txt")]
    listed = {name for key, name in pairs if "FILE_NAME" in key and name.startswith(scene)}
    return Metadata(bands, tuple(sorted(name for name in listed if name.lower().endswith(".tif"))))


_SCENE = r"(?i)(?P<scene>L[COTEM]\w+?)_"
SENSOR = Sensor(
    name="Landsat",
    marker=r"L[COTEM]\w+_MTL\.txt",
    layers=(
        Layer(
            _SCENE + r"(?P<band>BQA|QA_[A-Z]+|S[RT]_([A-Z]+_)?QA(_[A-Z]+)?|(pixel|radsat)_qa|GM_B\w+)", "{band}", True
        ),
        Layer(_SCENE + r"(?P<band>SR_B(and)?\d+)", "SR"),
        Layer(_SCENE + r"(?P<band>ST_B\d+)", "{band}"),
        Layer(_SCENE + r"(?P<band>ST_[A-Z]+|SR_ATMOS_OPACITY)", "auxiliary"),
        Layer(_SCENE + r"(?P<band>B\d+(_VCID_\d)?)", "{pixel}m", nodata="0"),
        Layer(_SCENE + r"(?P<band>[SV][AZ]A)", "angles"),
    ),
    read_metadata=_read_metadata,
)
