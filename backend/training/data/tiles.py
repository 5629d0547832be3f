"""The imagery that the bundled search model is distilled on, as tiles of pixels with the teacher's view of each."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.nn import functional

from ...features.subbands import SubbandReader
from ...nn.dinov2 import Dinov2
from ...nn.wavelets import pixels, subbands_of
from ...raster.bands import choose_with_infrared
from ...raster.source import Source
from .degrading import compressed, through_codec
from .examples import cut, scattered

SCENE_TILE = 128  # pixels a side
TILES_A_SCENE = 22
TOKEN_GRID = 8  # the teacher's tokens are averaged to so many a side
SEASONAL_SITE = "site0121563"  # the one that the manifest allows


@dataclass(frozen=True)
class Tiles:
    """Square images of one size, with the teacher's tokens for the first of them."""

    images: Tensor  # (n, 3 or 4, side, side): red, green, blue and near infrared, which is zero where there is none
    lossy: Tensor  # the same after compression
    groups: Tensor  # (n,): the class of a labelled tile, or else its scene
    summaries: Tensor  # (m, width): the teacher's class token for each of the first m tiles
    tokens: Tensor  # (m, width, TOKEN_GRID, TOKEN_GRID)

    def save(self, path: Path) -> None:
        """Write every field to a safetensors file, so that the teacher need not run again."""
        save_file({field.name: getattr(self, field.name).contiguous() for field in fields(self)}, path)

    @staticmethod
    def load(path: Path) -> Tiles:
        """The inverse of `save`."""
        return Tiles(**load_file(path))

    def only(self, kept: Tensor) -> Tiles:
        """`kept` is bool (n,)."""
        taught = kept[: len(self.tokens)]
        return Tiles(
            images=self.images[kept],
            lossy=self.lossy[kept],
            groups=self.groups[kept],
            summaries=self.summaries[taught],
            tokens=self.tokens[taught],
        )


def _taught(teacher: Dinov2, images: Tensor, side: int) -> tuple[Tensor, Tensor]:
    summaries = [torch.empty(0, teacher.width)]
    grids = [torch.empty(0, teacher.width, TOKEN_GRID, TOKEN_GRID)]
    with torch.no_grad():
        for batch in images.split(max(800 // side**2, 1)) if len(images) else ():
            summary, tokens = teacher(batch[:, :3], side)
            summaries.append(summary)
            grids.append(functional.adaptive_avg_pool2d(tokens, TOKEN_GRID))
    return torch.cat(summaries).half(), torch.cat(grids).half()


def _four_bands(subbands: np.ndarray) -> Tensor:
    image = pixels(torch.from_numpy(subbands)[None])[0]
    return functional.pad(image, (0, 0, 0, 0, 0, 4 - len(image)))


def _each_compressed(images: Tensor) -> Tensor:
    rng = np.random.default_rng(0)
    lossy = images.clone()
    for image in lossy:
        if image[3].any():
            count = 4
        elif torch.equal(image[0], image[1]):
            count = 1
        else:
            count = 3
        decoded, _ = through_codec(image[:count].double().numpy(), rng.uniform(0.3, 1.8))
        image[: max(count, 3)] = torch.from_numpy(decoded)
    return lossy


def class_names(folder: Path) -> list[str]:
    """The names of the subfolders, in the order of the classes' numbers."""
    return sorted(path.name for path in folder.iterdir() if path.is_dir())


def labelled_tiles(folder: Path, cells: int, level: int, teacher: Dinov2, side: int, taught: int) -> Tiles:
    """The middle of each image in a folder for each class, shuffled. The teacher sees the first `taught`."""
    files = sorted(folder.glob("*/*"))
    names = class_names(folder)
    images = []
    groups = []
    for index in np.random.default_rng(0).permutation(len(files)):
        with closing(Source(str(files[index]))) as source:
            reader = SubbandReader(source, choose_with_infrared(source.profile, None, files[index].name)[0], level)
            example = cut(reader, source.profile.width / 2, source.profile.height / 2, cells=cells, level=level)
        if example is not None:
            images.append(pixels(torch.from_numpy(example)[None])[0])
            groups.append(names.index(files[index].parent.name))
    stacked = torch.stack(images)
    lossy = pixels(compressed(subbands_of(stacked), 0.7, lambda done: None, factors=(0.6, 1, 1.5)))
    return Tiles(stacked, lossy, torch.tensor(groups), *_taught(teacher, stacked[:taught], side))


def _allowed_rasters(data: Path) -> Iterator[Path]:
    with (data / "MANIFEST.tsv").open(encoding="utf-8", newline="") as manifest:
        for row in csv.DictReader(manifest, delimiter="\t"):
            if row["may_train_bundled_weights"] == "yes":
                path = data / row["file"]
                yield from sorted(path.glob("*.tif")) if path.is_dir() else [path]


def scene_tiles(data: Path, teacher: Dinov2) -> Tiles:
    """From every raster that the manifest allows. One that is smaller than a tile is mirrored."""
    images = list[Tensor]()
    groups = list[int]()
    for number, path in enumerate(_allowed_rasters(data)):
        with closing(Source(str(path))) as source:
            bands = choose_with_infrared(source.profile, None, path.name)[0]
            profile = source.profile
            most = min(max(profile.width * profile.height // SCENE_TILE**2, 1) * 3 // 2, TILES_A_SCENE)
            found = list(scattered(source, bands, cells=SCENE_TILE // 2, level=0, most=most))
            if min(profile.width, profile.height) >= 900:
                found += scattered(source, bands, cells=SCENE_TILE // 2, level=1, most=9)
        images += map(_four_bands, found)
        groups += [number] * len(found)
    stacked = torch.stack(images)
    return Tiles(stacked, _each_compressed(stacked), torch.tensor(groups), *_taught(teacher, stacked, 12))


def seasonal_tiles(data: Path, teacher: Dinov2) -> Tiles:
    """The upper half of the site; its lower half is for validation. Tiles of a group show one place."""
    images = []
    groups = []
    for path in sorted((data / "seasons").glob(f"{SEASONAL_SITE}_*.tif")):
        with closing(Source(str(path))) as source:
            reader = SubbandReader(source, choose_with_infrared(source.profile, None, path.name)[0], 0)
            for place, x in enumerate((64, 132, 200)):
                if (example := cut(reader, x, 64, cells=SCENE_TILE // 2, level=0)) is not None:
                    images.append(_four_bands(example))
                    groups.append(place)
    stacked = torch.stack(images)
    return Tiles(stacked, _each_compressed(stacked), torch.tensor(groups), *_taught(teacher, stacked, 12))
