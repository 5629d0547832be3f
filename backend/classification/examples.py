"""A user's example points and polygons, as patches of a raster."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from ...definitions.errors import DataError, OptionError
from ...definitions.options import ClassifyOptions
from ..places.reading import Places, read_places
from ..places.shapes import crs_of, in_pixels
from ..places.vector_layers import FOLDER
from ..raster.profile import Profile
from .attributes import CLASS_TITLES, name_key

LEAST = 2  # places for each class
CLASS_LIMIT = 255
PATCHES_A_CLASS = 200


@dataclass(frozen=True)
class Examples:
    """The places of a file, each with its class. `name` is the file's, for messages."""

    name: str
    classes: list[str]
    shapes: np.ndarray  # in pixels, and within the raster
    labels: np.ndarray  # the class of each, as its place in `classes`
    notes: list[str]

    def natural_patch(self, largest: int) -> int:
        """A patch size in pixels, up to `largest`: within most polygons, and short of the nearest other class."""
        areas = shapely.area(self.shapes)
        polygon_side = float(np.median(areas[areas > 0])) ** 0.5 if areas.any() else largest
        middles = shapely.point_on_surface(self.shapes)
        gaps = []
        for label in range(len(self.classes)):
            others = shapely.STRtree(middles[self.labels != label])
            gaps += others.query_nearest(middles[self.labels == label], return_distance=True)[1].tolist()
        side = min(largest, polygon_side, 1.05 * float(np.median(gaps)))
        return largest if side >= largest else 1 << (max(int(side), 4).bit_length() - 1)

    def centres(self, patch: int) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (n, 2) to cut patches around, and the example that each belongs to."""
        found = []
        owners = []
        counts = np.bincount(self.labels)
        for number, (shape, label) in enumerate(zip(self.shapes, self.labels)):
            most = max(PATCHES_A_CLASS // counts[label], 1)
            core = shape.buffer(-patch / 4)
            inner = shape if core.is_empty else core
            left, top, right, bottom = inner.bounds
            step = max(patch / 2, (inner.area / most) ** 0.5, (shapely.envelope(inner).area / 1e4) ** 0.5)
            x, y = (a.ravel() for a in np.meshgrid(np.arange(left, right, step), np.arange(top, bottom, step)))
            along = np.arange(0.5, shape.length / patch) * patch if "Line" in shape.geom_type else np.empty(0)
            points = [
                *shapely.get_coordinates(shape if "Point" in shape.geom_type else inner.representative_point()),
                *shapely.get_coordinates([shape.interpolate(distance) for distance in along]),
                *(np.column_stack([x, y]) + step / 2)[shapely.contains_xy(inner, x + step / 2, y + step / 2)],
            ]
            points = points[:: -(-len(points) // most)]
            found += points
            owners += [number] * len(points)
        return np.array(found), np.array(owners)

    def check_enough(self, labels: np.ndarray) -> None:
        """Raise DataError if a class has too few. `labels` are those of the patches that have imagery."""
        counts = np.bincount(labels, minlength=len(self.classes))
        if counts.min() < LEAST:
            raise DataError(
                f"{self.name} has too few examples of {self.classes[counts.argmin()]!r}: {counts.min()} on imagery, "
                f"and each class needs {LEAST}. Add points, or a larger polygon; five or more are better."
            )


def class_field(places: Places, notes: list[str]) -> str | None:
    """The one field that is titled as the class; for a KML without it, the folders' or the placemarks' names."""
    fields = places.fields
    titled = [name for name in fields if CLASS_TITLES.fullmatch(name.casefold()) and name.casefold() != "name"]
    if titled or not {FOLDER, "Name"} <= set(fields):
        return titled[0] if len(titled) == 1 else None
    folders = set(places.texts(FOLDER)) - {""}
    field, origin = (FOLDER, "folders") if len(folders) > 1 else ("Name", "placemarks")
    notes.append(f"The classes are the names of the {origin} of {Path(places.name).name}. Name a field for others.")
    return field


def class_names(places: Places, field: str | None, notes: list[str]) -> list[str]:
    """The class of each place: from `field`, or else from `class_field` or the only field."""
    field = field or class_field(places, notes)
    if field is None and len(places.fields) != 1:
        known = ", ".join(places.fields) or "none"
        raise OptionError(f"Name the field of {places.name} that holds the class. Its fields are: {known}.")
    return places.texts(field or next(iter(places.fields)))


def read_examples(options: ClassifyOptions, profile: Profile) -> Examples:
    """Those of `options.examples` that have a class and lie in the raster. Raises DataError without two classes."""
    spellings = dict[str, str]()
    notes = list[str]()
    places = read_places(options.examples or "", notes, options.layer)
    path = places.name
    shapes = places.shapes
    crs = places.crs_beside(crs_of(profile), notes)
    written = class_names(places, options.field, notes)
    names: np.ndarray = np.array([spellings.setdefault(name_key(name), name) for name in written], object)
    classes = sorted(set(names) - {""}, key=lambda name: name.zfill(20) if name.isdecimal() else name.casefold())
    if len(classes) < 2:
        found = f"only the class {classes[0]!r}" if classes else "no class in its field"
        raise DataError(f"{path} has {found}. Give examples of at least two classes.")
    if len(classes) > CLASS_LIMIT:
        raise DataError(f"{path} has {len(classes):,} classes, and {CLASS_LIMIT} are allowed. Is that the right field?")
    shapes = shapely.intersection(in_pixels(shapes, crs, profile, path), shapely.box(*profile.window))
    named = names != ""
    inside = ~shapely.is_empty(shapes)
    if not (named & inside).any():
        cause = f"The examples of {path} lie outside the raster. Check their position and their CRS."
        raise DataError(" ".join([cause, *notes]))
    if missing := sorted(set(classes) - set(names[inside])):
        raise DataError(
            f"The examples of {missing[0]!r} all lie outside the raster. Move them, or leave that class out."
        )
    for count, reason in (((~named).sum(), "have no class"), ((named & ~inside).sum(), "lie outside the raster")):
        if count:
            notes.append(f"{count} example(s) {reason}, and were left out.")
    labels = np.array([classes.index(name) for name in names[named & inside]])
    return Examples(name=path, classes=classes, shapes=shapes[named & inside], labels=labels, notes=notes)
