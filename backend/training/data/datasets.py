"""A user's training data however it is arranged, as examples with or without labels."""

from __future__ import annotations

import json
import random
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import rasterio
import shapely
from rasterio.enums import Resampling

from ....definitions.errors import ArchiveError, DataError, RasterError
from ....definitions.location import Location
from ....definitions.options import TrainOptions
from ...archive.opening import open_raster
from ...classification.examples import class_field
from ...features.subbands import SubbandReader, transform
from ...models.classifiers import NATIVE_PATCH, level_for
from ...parallel import Progress
from ...places.reading import TABLE_SUFFIXES, coordinate_titles, is_places, read_places
from ...places.shapes import crs_of, in_pixels
from ...raster.bands import choose_bands
from ...raster.block import Raster
from ...raster.colours import find_colours
from ...raster.finding import rasters_at
from ...raster.source import GDAL_ERRORS
from .examples import class_folders, cut, scattered
from .label_table import names_images, read_label_table

BIGEARTHNET_BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B11", "B12")
BIGEARTHNET_SIDE = 120
MEMORY = 1 << 30  # bytes of examples; of more, a random sample is taken
EXAMPLES_A_POLYGON = 40
Name = TypeVar("Name", Path, Location)
Labelled = Iterator[tuple[np.ndarray, list[str]]]


@dataclass
class Dataset:
    """Examples as subbands (bands, 4, cells, cells). A `patch` or `bands` of 0 is settled by the first raster."""

    patch: int = 0
    bands: int = 0
    rgb: bool = False
    stored_units: bool = False  # without the bands' scale and offset, as codecs take them
    band_names: list[str] = field(default_factory=list)  # the order that a codec takes them in
    examples: list[np.ndarray] = field(default_factory=list)
    labels: list[list[str]] = field(default_factory=list)  # all empty if there are none
    origins: list[int] = field(default_factory=list)  # the same for examples of one image or polygon
    files: list[str] = field(default_factory=list)
    rasters: list[Location] = field(default_factory=list)  # those of the files that are imagery
    notes: list[str] = field(default_factory=list)


class _Loader:
    def __init__(self, options: TrainOptions, dataset: Dataset, progress: Progress) -> None:
        self._options = options
        self._dataset = dataset
        self._progress = progress
        self.origin = 0  # of the example that was given last

    @property
    def _geometry(self) -> tuple[int, int]:
        """The cells a side of a patch, and its level."""
        level = level_for(self._dataset.patch)
        return self._dataset.patch >> (level + 1), level

    def _each(self, paths: list[Name], shuffle: bool) -> Iterator[Name]:
        order = random.Random(0).sample(paths, len(paths)) if shuffle else paths  # not for secrets  # nosec B311
        for done, path in enumerate(order):
            self._progress(done / len(order), "Reading examples")
            self.origin += 1
            yield path

    def _rasters(self, paths: list[Location], chips: bool) -> Iterator[tuple[Location, Raster, list[int]]]:
        """The first raster that can be read settles the bands, and if they are `chips`, the size of a patch."""
        dataset = self._dataset
        named = self._options.bands
        for path in self._each(paths, chips):
            try:
                with open_raster(path, self._options) as raster:
                    profile = raster.profile
                    if dataset.stored_units:
                        raster.profile = replace(profile, bands=[replace(b, scale=1, offset=0) for b in profile.bands])
                    if not dataset.bands:
                        dataset.bands = len(named or [band for band in profile.bands if band.role != "alpha"])
                        dataset.rgb = not named and dataset.bands == 3 and {"red", "blue"} <= set(find_colours(profile))
                    side = min(profile.width, profile.height)
                    own = min(max(round(side / 8) * 8, 32), 512) if chips or side < NATIVE_PATCH else NATIVE_PATCH
                    dataset.patch = dataset.patch or own
                    bands = choose_bands(profile, wanted=dataset.bands, rgb=dataset.rgb, given=named, name=str(path))[0]
                    dataset.band_names = dataset.band_names or [profile.bands[band].name for band in bands]
                    yield path, raster, profile.in_order(bands, dataset.band_names)
            except (RasterError, ArchiveError) as error:
                dataset.notes.append(f"Left out: {error}")

    def chips(self, labels: dict[Location, list[str]]) -> Labelled:
        for path, raster, bands in self._rasters(list(labels), chips=True):
            try:
                yield from ((example, labels[path]) for example in scattered(raster, bands, *self._geometry, 9))
            except (RasterError, ArchiveError) as error:
                self._dataset.notes.append(f"Left out: {error}")

    def scenes(self, paths: list[Location]) -> Labelled:
        for _, raster, bands in self._rasters(paths, chips=False):
            cells, level = self._geometry
            if min(raster.profile.width, raster.profile.height) >= 3 * self._dataset.patch:
                cells = cells * 3 // 2  # room for shifted views
            most = min(max(MEMORY // (16 * len(bands) * cells**2 * len(paths)), 1), 20_000)
            yield from ((example, []) for example in scattered(raster, bands, cells=cells, level=level, most=most))

    def polygons(self, paths: list[Location], layer: Location) -> Labelled:
        notes = self._dataset.notes
        crs = None
        places = read_places(layer, notes)
        if not (title := self._options.field or class_field(places, notes)):
            known = ", ".join(places.fields) or "none"
            raise DataError(f"Name the field of {layer} that holds the class. Its fields are: {known}.")
        shapes = places.shapes
        names = places.texts(title)
        for _, raster, bands in self._rasters(paths, chips=False):
            crs = crs or places.crs_beside(crs_of(raster.profile), notes)
            cells, level = self._geometry
            spacing = self._dataset.patch / 4
            reader = SubbandReader(raster, bands, level)
            frame = shapely.box(*raster.profile.window)
            clipped = shapely.intersection(in_pixels(shapes, crs, raster.profile, str(layer)), frame)
            for shape, name in zip(clipped, names):
                if shape.is_empty or not name:
                    continue
                left, top, right, bottom = shape.bounds
                self.origin += 1
                step = max(spacing, (shapely.envelope(shape).area / 400) ** 0.5)
                axes = np.meshgrid(np.arange(left, right, step), np.arange(top, bottom, step))
                x, y = (axis.ravel() for axis in axes)
                centres = [
                    shape.representative_point().coords[0],
                    *np.column_stack([x, y])[shapely.contains_xy(shape, x, y)],
                ]
                for column, row in centres[:: len(centres) // EXAMPLES_A_POLYGON + 1]:
                    example = cut(reader, column, row, cells=cells, level=level)
                    if example is not None:
                        yield example, [name]

    def bigearthnet(self, metadata: list[Path]) -> Labelled:
        """Bands of 20 and 60 m are interpolated cubically to 10 m, as in the thesis."""
        dataset = self._dataset
        shape = (BIGEARTHNET_SIDE, BIGEARTHNET_SIDE)
        numbers = self._options.bands or range(1, len(BIGEARTHNET_BANDS) + 1)
        if max(numbers) > len(BIGEARTHNET_BANDS) or dataset.patch not in (0, BIGEARTHNET_SIDE):
            raise DataError("BigEarthNet has 12 bands and patches of 120 pixels. Leave other bands and sizes out.")
        if dataset.stored_units:
            raise DataError(
                "A codec takes rasters that hold all their bands. Stack each patch, and give a label table."
            )
        dataset.patch = BIGEARTHNET_SIDE
        dataset.bands = len(numbers)
        dataset.rgb = False
        for path in self._each(metadata, shuffle=True):
            try:
                names = list(map(str, json.loads(path.read_text("utf-8"))["labels"]))
                planes = []
                for number in numbers:
                    name = path.name.replace("labels_metadata.json", f"{BIGEARTHNET_BANDS[number - 1]}.tif")
                    with rasterio.open(path.with_name(name)) as band:
                        planes.append(band.read(1, out_shape=shape, resampling=Resampling.cubic))
            except (*GDAL_ERRORS, OSError, ValueError, KeyError, TypeError) as error:
                dataset.notes.append(f"Left out {path.parent}: {error}")
                continue
            if names or self._options.no_labels:
                subbands = transform(np.array(planes), np.ones(shape, bool), 0).subbands
                yield subbands, [] if self._options.no_labels else names


def _is_label_table(path: Location, images: list[Location], options: TrainOptions, notes: list[str]) -> bool:
    """A table with coordinates is one of places, unless it names the images and no field was asked for."""
    if path.suffix not in TABLE_SUFFIXES:
        return False
    if not coordinate_titles(path):
        return True
    if options.field or not path.is_path or not names_images(Path(path), images):
        return False
    notes.append(f"{path.name} labels the images that it names. To use its coordinates instead, name the class field.")
    return True


def read_dataset(data: list[Location], options: TrainOptions, dataset: Dataset, progress: Progress) -> Dataset:
    """Fills `dataset`, whose patch size and bands may be set already."""
    for path in data:
        if path.is_missing:
            raise DataError(f"{path} does not exist. Check the path.")
    layers = [path for path in data if (not path.is_folder or path.suffix == ".gdb") and is_places(path)]
    data = [path for path in data if path not in layers]
    layers = layers + ([Location(options.labels)] if options.labels else [])
    if len(layers) > 1:
        raise DataError(f"There are {len(layers)} files of labels. Give one.")
    data = data or [layer.parent for layer in layers]
    found = {path: rasters_at(path) for path in data}
    images = [image for group in found.values() for image in group]
    loader = _Loader(options, dataset, progress)
    metadata = sorted(file for path in data if path.is_folder for file in Path(path).rglob("*_labels_metadata.json"))
    folders = {
        image: [name]
        for path, group in found.items()
        if path.is_folder
        for image, name in zip(group, class_folders(Path(path), list(map(Path, group))))
        if name
    }
    dataset.files = [str(path) for path in (*images, *layers)]
    dataset.rasters = images
    if layers and _is_label_table(layers[0], images, options, dataset.notes):
        examples = loader.chips(read_label_table(Path(layers[0]), images, dataset.notes))
    elif layers:
        examples = loader.polygons(images, layers[0])
    elif metadata:
        examples = loader.bigearthnet(metadata)
    elif len({names[0] for names in folders.values()}) > 1 and not options.no_labels:
        examples = loader.chips(folders)
    else:
        examples = loader.scenes(images)
    for example, names in examples:
        if len(dataset.examples) * example.nbytes > MEMORY:
            dataset.notes.append(f"Only {len(dataset.examples):,} examples fit in memory, and the rest were left out.")
            break
        dataset.examples.append(example)
        dataset.labels.append(names)
        dataset.origins.append(loader.origin)
    return dataset
