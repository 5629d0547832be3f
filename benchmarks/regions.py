"""What a region of interest gains, and its background pays, at the size of uniform coding."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import common
import terrafold
from common import PICTURES, bare_copy, percent, psnr, read, round_trip, table, test_scenes
from terrafold.backend.raster.pictures import stretched

BITS = 0.5


def _disc(height: int, width: int) -> np.ndarray:
    """A tenth of the scene, in its middle."""
    y, x = np.indices((height, width))
    return np.pi * np.hypot(y - height / 2, x - width / 2) ** 2 < height * width / 10


def _plot(images: list[np.ndarray], inside: np.ndarray) -> None:
    top = inside.shape[0] // 2 - 70
    left = int(np.argmax(inside.any(0))) - 60
    crop = slice(top, top + 140), slice(left, left + 140)
    figure = Figure((10, 7), layout="constrained")
    crops = [image[(slice(2, None, -1), *crop)] for image in images]
    above, below = figure.subplots(2, 3)
    titles = "Original", f"Uniform, {BITS} bits a sample", "The same size, with the region"
    for axes, errors, image, title in zip(above, below, crops, titles):
        axes.imshow(stretched(image.astype(float), crops[0]), interpolation="nearest")
        errors.imshow(np.abs(image.astype(float) - crops[0]).mean(0), cmap="inferno", vmin=0, vmax=5)
        axes.set_title(title)
        errors.set_title("Its error")
        for panel in (axes, errors):
            panel.contour(inside[crop], [0.5], colors="cyan", linewidths=0.8)
            panel.set_axis_off()
    below[0].remove()
    figure.savefig(PICTURES / "region.png", dpi=80)


def run(data: Path, folder: Path) -> str:
    """The change in PSNR inside and outside a disc on each test scene, and real buildings on one."""
    rows = []
    town = data / "test" / "massachusetts_22978945.tif"
    cases = [(path, False) for path in test_scenes(data)]
    if town.exists():
        cases.append((town, True))
    for path, footprints in cases:
        image = common.scene(path)
        if footprints:
            source = path
            region = data / "masks" / f"{path.stem}_buildings.gpkg"
            inside = read(region.with_suffix(".tif"))[0] > 0
        else:
            inside = _disc(*image.shape[1:])
            source = bare_copy(image, folder / f"{path.stem}.tif")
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
        if path.stem == "l5_nanjing":
            _plot([image, uniform, favoured], inside)
    return table(["Scene", "Region", "Background", "Size against uniform"], rows)


def predicted(data: Path, folder: Path) -> str:
    """A saliency model from the training scenes that have building masks, on the test scene that has one."""
    masks = sorted((data / "train").glob("*_buildings.tif"))
    model = folder / "buildings.safetensors"
    if not model.exists():
        scenes = [mask.with_name(mask.name.replace("_buildings", "")) for mask in masks]
        terrafold.train("saliency", [*scenes, *masks], model, steps=4000, minutes=600, threads=1)
    scene = data / "test" / "massachusetts_22978945.tif"
    rows = []
    image = read(scene)
    footprints = read(data / "masks" / f"{scene.stem}_buildings.tif")[0] > 0
    for ratio in (10, 20, 40):
        size, plain = round_trip(scene, folder, ratio=ratio)
        own, decoded = round_trip(scene, folder, bits=8 * size / image.size, roi="auto", roi_model=model)
        gains = (psnr(image, decoded, where) - psnr(image, plain, where) for where in (footprints, ~footprints))
        rows.append([f"{ratio}:1", f"{size:,}", f"{own:,}", *(f"{gain:+.2f} dB".replace("-", "−") for gain in gains)])
    with terrafold.open_archive(folder / f"{scene.stem}.tfold") as archive:
        region = archive.read_decoded(archive.profile.window).priorities > 0
    return (
        table(["Ratio", "Bytes, plain", "Bytes, `--roi auto`", "On the true footprints", "Elsewhere"], rows)
        + f"\n\nThe region is {region.mean():.0%} of the scene, "
        + f"and holds {region[footprints].mean():.0%} of the footprints."
    )
