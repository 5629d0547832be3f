"""Scenes with the region that a saliency model is to find in them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....definitions.errors import ArchiveError, DataError, OptionError, RasterError
from ....definitions.location import Location
from ....definitions.options import RegionOptions, TrainOptions
from ...archive.opening import open_raster
from ...nn.feeding import filled, scene_scale
from ...parallel import Progress, no_progress
from ...places.reading import TABLE_SUFFIXES, coordinate_titles, is_places
from ...places.region import RegionMap
from ...places.vector_layers import VECTOR_SUFFIXES
from ...raster.bands import choose_bands
from ...raster.colours import find_colours
from ...raster.finding import rasters_at
from ...raster.grid import TileGrid
from .chips import MEMORY, image_bands

BLOCK = 1024
LEAST_SIDE = 48
FALLBACK_SUFFIXES = {*TABLE_SUFFIXES, ".zip", ".kmz", ".gpx"}  # beside another mask, these are mostly copies of it


class Piece(NamedTuple):
    """One block of a scene, up to BLOCK pixels a side, that has some of the region in it."""

    layers: Tensor  # (bands + 2, height, width): the scene on its own scale, then the region, then the valid pixels
    centre: Tensor  # this and the spread give back stored units
    spread: float


@dataclass
class MaskedScenes:
    """The pieces of all scenes. The first scene settles `bands` and `rgb`."""

    bands: int = 0
    rgb: bool = False
    pieces: list[Piece] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _is_layer(path: Path) -> bool:
    """Whether a file that merely lies in a folder is one of places. Most tables, zips and JSON files are not."""
    suffix = path.suffix.lower()
    if suffix == ".zip":
        return is_places(path)
    return suffix in VECTOR_SUFFIXES - {".json"} or bool(coordinate_titles(path))


def _candidates(folder: Location) -> list[Location]:
    layers = sorted(filter(_is_layer, Path(folder).rglob("*")))
    return list(dict.fromkeys([*rasters_at(folder), *map(Location, layers)]))


def _pairs(data: list[Location], labels: Location | None) -> dict[Location, Location]:
    """Each scene with its mask: `labels`, or NAME or NAME_anything in that folder or among the data."""
    for path in filter(None, (*data, labels)):
        if path.is_missing:
            raise DataError(f"{path} does not exist. Check the path.")
    files = [file for path in data for file in (_candidates(path) if path.is_folder else [path])]
    scenes = [file for file in files if file != labels and not is_places(file)]
    if labels and not labels.is_folder:
        return dict.fromkeys(scenes, labels)
    masks: dict[str, list[Location]] = {}
    for mask in _candidates(labels) if labels else files:
        for name in (mask.stem, mask.stem.rpartition("_")[0]):
            masks.setdefault(name, []).append(mask)
    pairs: dict[Location, Location] = {}
    for scene in scenes:
        own = [
            m for m in masks.get(scene.stem, ()) if m != scene and (labels or m.stem != scene.stem or m not in scenes)
        ]
        own = [m for m in own if m.suffix not in FALLBACK_SUFFIXES] or own
        own = [m for m in own if m.parent == scene.parent] or own
        if len(own) > 1:
            raise DataError(f"{scene} has several masks: {own[0].name} and {own[1].name}. Leave one.")
        if own:
            pairs[scene] = own[0]
    if not pairs:
        raise DataError("No scene has a mask. Give labels, or name each mask after its scene, as in scene_mask.tif.")
    return pairs


def _read(scene: Location, mask: Location, options: TrainOptions, room: int, found: MaskedScenes) -> None:
    with open_raster(scene, options) as raster:
        profile = raster.profile
        named = options.bands
        if not found.bands:
            found.rgb = not named and len(image_bands(profile)) == 3 and {"red", "blue"} <= set(find_colours(profile))
            found.bands = len(named or image_bands(profile))
        bands = choose_bands(profile, wanted=found.bands, rgb=found.rgb, given=named, name=str(scene))[0]
        grid = TileGrid(profile.width, profile.height, BLOCK)
        region = RegionMap(RegionOptions(roi=mask), profile, grid, no_progress)
        found.notes += [note for note in region.notes if note not in found.notes]
        centre, spread = scene_scale(raster, bands)
        # Blocks without any of the region may just not have been mapped.
        tiles = [n for n in range(len(grid)) if min(grid.window(n).shape) >= LEAST_SIDE and region.tile(n).any()]
        most = max(room // (4 * (len(bands) + 2) * BLOCK**2), 1)
        for tile in np.random.default_rng(0).permutation(tiles)[:most]:
            image, valid = filled(profile, raster.read_block(grid.window(tile)), bands)
            layers = np.concatenate(
                [((image - centre) / spread).clip(-1e3, 1e3), [region.tile(tile) > 0, valid.any(0)]]
            )
            found.pieces.append(Piece(torch.from_numpy(layers).float(), torch.from_numpy(centre).float(), spread))


def read_masked_scenes(data: list[Location], options: TrainOptions, progress: Progress) -> MaskedScenes:
    """Pair scenes with their masks and read them. Raises DataError if the region is nowhere, or everywhere."""
    pairs = _pairs(data, Location(options.labels) if options.labels else None)
    found = MaskedScenes()
    found.files = [str(path) for pair in pairs.items() for path in pair]
    for done, (scene, mask) in enumerate(pairs.items()):
        progress(done / len(pairs), "Reading examples")
        try:
            _read(scene, mask, options, room=MEMORY // len(pairs), found=found)
        except (RasterError, ArchiveError, OptionError) as error:
            found.notes.append(f"Left out {scene.name}: {error}")
    if not found.pieces:
        failures = [note for note in found.notes if note.startswith("Left out")]
        cause = failures[0] if failures else f"Give scenes of at least {LEAST_SIDE} pixels a side."
        raise DataError(f"No scene has any of its region in it. {cause}")
    if all(piece.layers[-2].all() for piece in found.pieces):
        raise DataError("The masks cover the whole of every scene. They should be above zero only in the region.")
    return found
