"""The bundled enhancer on the RGB test scenes, beside the plain decode and the same recipe without a codebook."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import terrafold
from common import PICTURES, psnr, read, table
from perception import feature_distance, gmsd, multiscale_ssim
from terrafold.backend.enhancement.enhance import BUNDLED
from terrafold.backend.training.bundled import enhancer as bundled_enhancer
from terrafold.backend.training.tasks.enhancer import STAGE_ENDS

# With a crop's corner, for those whose licence allows one to be shown.
SCENES = {"massachusetts_22978945": None, "quebec_1": (200, 200), "spacenet_vegas_rgb16": (180, 250)}
RATES = (0.1, 0.2, 0.4)  # bits a pixel
CROP, SHOWN_RATE = 144, 0.2
MEASURES = feature_distance, psnr, multiscale_ssim, gmsd


def _without_codebook(data: Path, model: Path) -> Path:
    """As many steps of stage III as the bundled model had."""
    if not model.exists():
        steps = round(bundled_enhancer.STEPS * (1 - STAGE_ENDS[1]))
        arguments = [data, "--output", model, "--no-codebook", "--steps", steps]
        subprocess.run([sys.executable, "-m", bundled_enhancer.__name__, *map(str, arguments)], check=True)
    return model


def _plot(crops: list[list[np.ndarray]], titles: list[str]) -> None:
    figure = Figure((10, 5.3), layout="constrained")
    for number, (row, images) in enumerate(zip(figure.subplots(len(crops), len(titles)), crops)):
        low, high = np.percentile(images[0], [0.5, 99.5])
        for axes, image, title in zip(row, images, titles):
            axes.imshow(((image - low) / (high - low)).clip(0, 1).transpose(1, 2, 0), interpolation="nearest")
            axes.set_title("" if number else title)
            axes.set_axis_off()
    figure.savefig(PICTURES / "enhanced.jpg", dpi=120, pil_kwargs={"quality": 90})


def run(data: Path, folder: Path) -> str:
    models = {
        "Plain": None,
        "Without the codebook": _without_codebook(data, folder / "bare.safetensors"),
        "Enhanced": BUNDLED,
    }
    rows, crops, everything = [], [], []
    for name, corner in SCENES.items():
        original = read(scene := data / "test" / f"{name}.tif").astype(np.float64)
        for rate in RATES:
            terrafold.compress(scene, archive := folder / "low.tfold", bits=rate / 3)
            images = [original]
            for model in models.values():
                terrafold.decompress(archive, folder / "low.tif", enhance=bool(model), enhancer=model)
                images.append(read(folder / "low.tif").astype(np.float64))
            first, *rest = ((image - original.min()) / np.ptp(original) for image in images)
            everything.append([[measure(first, image) for measure in MEASURES] for image in rest])
            rows.append([name, f"{8 * archive.stat().st_size / original[0].size:.2f}"])
            if corner and rate == SHOWN_RATE:
                crops.append([image[:, corner[1] :, corner[0] :][:, :CROP, :CROP] for image in images])
    _plot(crops, ["Original", *models])
    means = np.mean(everything, 0)
    for row, figures in zip(rows := [*rows, ["**Mean**", ""]], [*everything, means]):
        row += ["{:.3f}, {:.2f} dB".format(*own) for own in figures]
    others = [[name, *(f"{mean:.4f}" for mean in means[:, n])] for n, name in ((2, "MS-SSIM"), (3, "GMSD"))]
    return table(["Distance, PSNR", "Bits a pixel", *models], rows) + "\n\n" + table(["Mean", *models], others)
