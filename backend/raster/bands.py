"""Chooses the bands of a raster that a model is shown."""

from __future__ import annotations

from collections.abc import Sequence

from ...definitions.errors import RasterError
from .colours import find_colours, usual_colours
from .profile import Profile


def choose_bands(
    profile: Profile, wanted: int, rgb: bool, given: Sequence[int] | None, name: str
) -> tuple[list[int], str]:
    """Indices of the `wanted` bands, and a note if they had to be guessed. `given` counts from 1."""
    if profile.planes_a_band == 2:
        raise RasterError(f"{name} holds complex samples. Convert it to amplitude first.")
    usable = [index for index, band in enumerate(profile.bands) if not band.is_alpha]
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
    bands = usual_colours(profile)
    numbers = ", ".join(str(band + 1) for band in bands)
    note = f"Red, green and blue are not marked, so bands {numbers} were taken. Name the bands if that is wrong."
    return bands, note if len(usable) not in (1, 3) else ""
