"""Chooses the bands of a raster that a model is shown."""

from __future__ import annotations

from collections.abc import Sequence

from ..errors import RasterError
from ..raster.colours import find_colours
from ..raster.profile import Profile


def _usual_order(profile: Profile, count: int) -> list[int]:
    """Red, green and blue where the common products with this many bands have them."""
    if count <= 3:
        return [0, 1, 2] if count == 3 else [0, 0, 0]
    if count > 30:  # a spectrometer from about 400 to 2,500 nm
        return [round(count * share) for share in (0.135, 0.085, 0.045)]
    if count == 8:  # WorldView
        return [4, 2, 1]
    starts_with_coastal = profile.bands[0].name.upper().endswith(("B1", "B01")) and profile.type != "uint8"
    return [3, 2, 1] if count in (11, 12, 13) or (starts_with_coastal and count > 6) else [2, 1, 0]


def choose_bands(
    profile: Profile, wanted: int, rgb: bool, given: Sequence[int] | None, name: str
) -> tuple[list[int], str]:
    """Indices of the `wanted` bands, and a note if they had to be guessed. `given` counts from 1."""
    if profile.planes_a_band == 2:
        raise RasterError(f"{name} holds complex samples. Convert it to amplitude first.")
    usable = [index for index, band in enumerate(profile.bands) if band.role != "alpha"]
    if given is not None:
        if len(given) != wanted:
            raise RasterError(f"The model takes {wanted} bands, and {len(given)} were named. Name {wanted}.")
        if max(given) > len(profile.bands):
            raise RasterError(f"{name} has {len(profile.bands)} band(s), so band {max(given)} is missing. Name others.")
        return [number - 1 for number in given], ""
    if any(band.colours for band in profile.bands):
        raise RasterError(f"{name} holds palette indices, not imagery. Expand it to RGB first.")
    if not rgb:
        if len(usable) != wanted:
            raise RasterError(f"The model takes {wanted} bands, and {name} has {len(usable)}. Name the bands to use.")
        return usable, ""
    found = find_colours(profile)
    if {"red", "green", "blue"} <= set(found):
        return [found["red"], found["green"], found["blue"]], ""
    bands = _usual_order(profile, len(usable))
    numbers = ", ".join(str(band + 1) for band in bands)
    note = f"Red, green and blue are not marked, so bands {numbers} were taken. Name the bands if that is wrong."
    return bands, note if len(usable) not in (1, 3) else ""
