"""A user's imagery for training a codec: square blocks that do not overlap, some of which are kept for validation."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch

from ....definitions.errors import ArchiveError, DataError, RasterError
from ....definitions.location import Location
from ....definitions.options import TrainOptions
from ...archive.opening import open_raster
from ...models.codecs import CodecConfig
from ...parallel import Progress
from ...raster.block import Raster, valid_samples
from ...raster.finding import rasters_at
from ...raster.grid import Window
from ...raster.profile import Profile
from ...transforms.fill import fill

SIDES = (256, 128, 64, 32, 16)  # the largest that gives enough blocks is taken
ENOUGH = 8
MEMORY = 1 << 30
LEAST_VALID = 0.9


@dataclass(frozen=True)
class Chips:
    """Blocks are float32 (bands, side, side) in stored units, with invalid samples filled."""

    training: list[np.ndarray]
    validation: list[np.ndarray]
    is_integer: bool
    band_names: list[str]
    files: list[str]
    notes: list[str]

    @property
    def digest(self) -> str:
        """A hash of the first row of each training block, by which a checkpoint knows its data."""
        return hashlib.sha256(b"".join(block[:, 0].tobytes() for block in self.training)).hexdigest()

    def crop(self, side: int) -> np.ndarray:
        """From a random place, flipped and transposed at random, by torch's generator."""
        block = self.training[int(torch.randint(len(self.training), ()))]
        y, x = torch.randint(max(block.shape[1] - side, 0) + 1, (2,)).tolist()
        turns = torch.rand(3) < 0.5
        crop = block[:, y : y + side, x : x + side][:, :: -1 if turns[0] else 1, :: -1 if turns[1] else 1]
        return np.ascontiguousarray(crop.transpose(0, 2, 1) if turns[2] else crop)


def image_bands(profile: Profile) -> list[int]:
    """Those that a lossy codec is given."""
    if profile.planes_a_band == 2 or profile.type.endswith("int64"):
        return []
    return [n for n, band in enumerate(profile.bands) if band.role != "alpha" and not band.holds_classes]


def _blocks(raster: Raster, bands: list[int], side: int, room: int) -> list[np.ndarray]:
    profile = raster.profile
    blocks = []
    places = list(product(range(0, profile.height - side + 1, side), range(0, profile.width - side + 1, side)))
    most = max(room // (4 * len(bands) * side * side), 1)
    for index in sorted(np.random.default_rng(0).permutation(len(places))[:most]):
        block = raster.read_block(Window(places[index][1], places[index][0], side, side))
        image = block.planes[bands].astype(np.float64)
        valid = valid_samples(profile, block)[bands]
        known = valid[valid.any((1, 2))]  # a cube may have bands of nothing but nodata
        if known.size and (known.all(0) & image.any(0)).mean() >= LEAST_VALID and np.ptp(image[valid]):
            for plane, where in zip(image, valid):
                fill(plane, where)
            blocks.append(image.astype(np.float32))
    return blocks


def read_chips(data: list[Location], options: TrainOptions, model: CodecConfig | None, progress: Progress) -> Chips:
    """Blocks of the rasters and folders in `data`. Without a `model` to fit, the first raster settles the bands."""
    bands, names = (model.bands, model.band_names) if model else (None, [])
    for path in data:
        if path.is_missing:
            raise DataError(f"{path} does not exist. Check the path.")
    files = [file for path in data for file in rasters_at(path)]
    notes: dict[Location, str] = {}
    for side in SIDES:
        blocks = []
        whole = True
        for done, file in enumerate(files):
            progress(done / len(files), "Reading examples")
            try:
                with open_raster(file, options) as raster:
                    own = image_bands(raster.profile)
                    count = len(own)
                    if not count or count != (bands or count):
                        raise RasterError(f"{file} has {count} band(s) of imagery{f', not {bands}' if bands else ''}.")
                    if bands is None:
                        bands = count
                        names = [raster.profile.bands[band].name for band in own]
                    whole = whole and "int" in raster.profile.type
                    blocks += _blocks(raster, raster.profile.in_order(own, names), side, MEMORY // len(files))
            except (RasterError, ArchiveError) as error:
                notes[file] = f"Left out: {error}"
        if len(blocks) >= ENOUGH:
            order = np.random.default_rng(0).permutation(len(blocks))
            held = set(order[: max(round(options.validation * len(blocks)), 1)])
            training = [block for n, block in enumerate(blocks) if n not in held]
            validation = [block for n, block in enumerate(blocks) if n in held]
            return Chips(
                training=training,
                validation=validation,
                is_integer=whole,
                band_names=names,
                files=list(map(str, files)),
                notes=list(notes.values()),
            )
    cause = next(iter(notes.values()), "Give more imagery.")
    raise DataError(f"Training needs {ENOUGH} valid blocks of {side} × {side} pixels, and has {len(blocks)}. {cause}")
