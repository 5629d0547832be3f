"""What a region of interest gains, and its background pays, at the size of uniform coding."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from common import PICTURES, bare_copy, percent, psnr, read, round_trip, table, test_scenes
from terrafold.backend.raster.pictures import stretched

BITS = 0.5


def _disc(height: int, width: int) -> np.ndarray:
    """A tenth of the scene, in its middle."""
    y, x = np.indices((height, width))
    return np.pi * np.hypot(y - height / 2, x - width / 2) ** 2 < height * width / 10


def _plot(images: list[np.ndarray], inside: np.ndarray) -> None:
    top, left = inside.shape[0] // 2 - 70, int(np.argmax(inside.any(0))) - 60
    crop = slice(top, top + 140), slice(left, left + 140)
    figure = Figure((12, 4.3), layout="constrained")
    titles = "Original", f"Uniform, {BITS} bits a sample", "The same size, with the region on the right"
    for axes, image, title in zip(figure.subplots(1, 3), images, titles):
        axes.imshow(stretched(image[(slice(3), *crop)].astype(float), images[0][(slice(3), *crop)]))
        axes.contour(inside[crop], [0.5], colors="gold", linewidths=0.8)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(PICTURES / "region.png", dpi=80)


def run(data: Path, folder: Path) -> str:
    rows, town = [], data / "test" / "massachusetts_22978945.tif"
    for path, footprints in [*((path, False) for path in test_scenes(data)), (town, True)]:
        image = read(path)
        if footprints:
            source, region = path, data / "masks" / f"{path.stem}_buildings.gpkg"
            inside = read(region.with_suffix(".tif"))[0] > 0
        else:
            inside, source = _disc(*image.shape[1:]), bare_copy(image, folder / path.name)
            region = bare_copy(inside[None].astype("uint8"), folder / "disc.tif")
        size, favoured = round_trip(source, folder, bits=BITS, roi=region)
        # The uniform file is given no fewer bytes, wherever in its 3% it lands.
        for room in (1.01, 1.02, 1.035):
            uniform_size, uniform = round_trip(source, folder, bits=8 * room * size / image.size)
            if uniform_size >= size:
                break
        changes = (psnr(image, favoured, where) - psnr(image, uniform, where) for where in (inside, ~inside))
        name = f"{path.stem}, buildings ({inside.mean():.0%})" if footprints else path.stem
        decibels = (f"{change:+.1f} dB".replace("-", "−") for change in changes)
        rows.append([name, *decibels, percent(100 * (size / uniform_size - 1))])
        if path.stem == "quebec_1":
            _plot([image, uniform, favoured], inside)
    return table(["Scene", "Region", "Background", "Size against uniform"], rows)
