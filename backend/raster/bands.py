"""Chooses the bands of a raster that a model is shown."""

from __future__ import annotations

import re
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


def _usual_infrared(profile: Profile) -> int | None:
    """Near infrared where the common products with this many bands have it."""
    count = sum(not band.is_alpha for band in profile.bands)
    red = usual_colours(profile)[0]
    if count > 30:
        return round(count * 0.23)
    if count in (8, 10, 12, 13) and not profile.bands[0].name.upper().endswith("B1"):  # WorldView and Sentinel-2
        return 7 if count > 10 else 6
    return red + 1 if 4 <= count <= 11 else None


def _has_telling_name(profile: Profile, band: int) -> bool:
    """Whether its name is its own, and more than a number."""
    names = [re.sub(r"\d+", "", other.name) for other in profile.bands]
    return bool(names[band]) and names.count(names[band]) == 1


def choose_with_infrared(
    profile: Profile, given: Sequence[int] | None, name: str, infrared: bool = True
) -> tuple[list[int], str]:
    """Red, green and blue, then near `infrared` if that is wanted and there; and a note if they had to be guessed."""
    if given is not None:
        if len(given) not in (1, 3, 4 if infrared else 3):
            more = ", with or without near infrared" if infrared else ""
            raise RasterError(
                f"The model takes 3 bands (red, green and blue{more}) or one, and {len(given)} were named. Name those."
            )
        bands = choose_bands(profile, len(given), rgb=True, given=given, name=name)[0]
        return bands * 3 if len(bands) == 1 else bands, ""
    bands, note = choose_bands(profile, 3, rgb=True, given=None, name=name)
    found = find_colours(profile)
    names = [band.name.upper() for band in profile.bands]
    if not infrared:
        return bands, note
    if "red" not in found and "B05" in names and "B8A" in names:  # Sentinel-2's bands of 20 m
        return [names.index("B05")] * 3 + [names.index("B8A")], ""
    fourth = found.get("nir", _usual_infrared(profile))
    if fourth is None or fourth in bands or profile.bands[fourth].is_alpha or profile.bands[fourth].holds_classes:
        return bands, note
    if "nir" not in found and not note and _has_telling_name(profile, fourth):  # such as "height"
        return bands, note
    if note or "nir" not in found:
        numbers = ", ".join(str(band + 1) for band in [*bands, fourth])
        unmarked = "Red, green, blue and near infrared are" if note else "Near infrared is"
        note = f"{unmarked} not marked, so bands {numbers} were taken. Name the bands if that is wrong."
    return [*bands, fourth], note
