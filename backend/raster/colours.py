"""Finds the red, green, blue and near-infrared bands from colour roles, wavelengths or band names."""

from __future__ import annotations

import re

from .profile import Band, Profile

WAVELENGTHS = {"blue": (480, 45), "green": (555, 40), "red": (660, 45), "nir": (840, 80)}  # nm: centre, tolerance
NAMES = {"blue": "blue", "green": "green", "red": "red(?!.?edge)", "nir": "nir|near.?infra.?red|near.?ir"}
SENTINEL_2 = {"blue": "2", "green": "3", "red": "4", "nir": "8"}


def _nanometres(band: Band) -> float | None:
    tags = {key.lower(): value for domain in band.tags.values() for key, value in domain.items()}
    texts = [tags[key] for key in ("central_wavelength_um", "wavelength", "center_wavelength") if key in tags]
    texts += re.findall(r"(\d+\.?\d*) ?(?:nm|nanomet|[uµ]m|micromet)", band.name.lower())
    found = re.search(r"\d*\.?\d+", texts[0]) if texts else None
    value = float(found.group()) if found else 0
    return (value * 1000 if value < 30 else value) or None


def _by_number(profile: Profile) -> dict[str, int]:
    """Names like B04. Landsat numbers its bands differently, so the set has to be recognisably Sentinel-2's."""
    matches = [re.fullmatch(r"(?:.*[ _])?b(0?)(\d+a?)(?:[ _,].*)?", band.name.lower()) for band in profile.bands]
    numbers = [match.group(2) if match else "" for match in matches]
    padded = any(match and match.group(1) for match in matches) and "1" not in numbers
    if not (padded or {"8a", "12"} & set(numbers) or sorted(numbers) == ["2", "3", "4", "8"]):
        return {}
    return {colour: numbers.index(number) for colour, number in SENTINEL_2.items() if number in numbers}


def find_colours(profile: Profile) -> dict[str, int]:
    """The index of each of "red", "green", "blue" and "nir" that can be told."""
    found = _by_number(profile)
    measured = [_nanometres(band) for band in profile.bands]
    for colour, (centre, tolerance) in WAVELENGTHS.items():
        pattern = f"(?<![a-z])(?<!infra.)(?:{NAMES[colour]})(?![a-z])"
        near = sorted((abs(nm - centre), n) for n, nm in enumerate(measured) if nm and abs(nm - centre) <= tolerance)
        named = [n for n, band in enumerate(profile.bands) if re.search(pattern, band.name.lower())]
        if candidates := [n for _, n in near] + named:
            found[colour] = candidates[0]
    # Roles come last: GDAL marks the first three bands of any byte raster as red, green and blue.
    for index, band in enumerate(profile.bands):
        if band.role in WAVELENGTHS and index not in found.values():
            found.setdefault(band.role, index)
    return found


def usual_colours(profile: Profile) -> list[int]:
    """Red, green and blue where the common products with this many bands have them."""
    count = sum(not band.is_alpha for band in profile.bands)
    if count <= 3:
        return [0, 1, 2] if count == 3 else [0, 0, 0]
    if count > 30:  # a spectrometer from about 400 to 2,500 nm
        return [round(count * share) for share in (0.135, 0.085, 0.045)]
    if count == 8:  # WorldView
        return [4, 2, 1]
    starts_with_coastal = profile.bands[0].name.upper().endswith(("B1", "B01")) and profile.type != "uint8"
    return [3, 2, 1] if count in (11, 12, 13) or (starts_with_coastal and count > 6) else [2, 1, 0]
