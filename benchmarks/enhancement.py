"""The bundled enhancer on the RGB test scenes, beside the plain decode and the same recipe without a codebook."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import terrafold
from common import PICTURES, RECIPES, psnr, read, table
from enhancer import STEPS, VALIDATION
from perception import feature_distance, gmsd, multiscale_ssim
from terrafold.backend.enhancement.enhance import BUNDLED
from terrafold.backend.nn.enhancer import CORRECTED, STRIDE, Enhancer, load_enhancer, local_mean
from terrafold.backend.training.data.scenes import Crops, allowed_scenes
from terrafold.backend.training.tasks.enhancer import STAGE_ENDS, Pair, coded_pair

# With a crop's corner, for those whose licence allows one to be shown.
SCENES = {"massachusetts_22978945": None, "quebec_1": (200, 200), "spacenet_vegas_rgb16": (180, 250)}
RATES = (0.1, 0.2, 0.4)  # bits a pixel
CROP = 144
SHOWN_RATE = 0.2
MEASURES = feature_distance, psnr, multiscale_ssim, gmsd


def _without_codebook(data: Path, model: Path) -> Path:
    """As many steps of stage III as the bundled model had."""
    if not model.exists():
        steps = round(STEPS * (1 - STAGE_ENDS[1]))
        arguments = [data, "--output", model, "--no-codebook", "--steps", steps]
        subprocess.run([sys.executable, RECIPES / "enhancer.py", *map(str, arguments)], check=True)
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
    """Perceptual distance and PSNR by scene and rate, then the mean MS-SSIM and GMSD. It also draws the crops."""
    models = {
        "Plain": None,
        "Without the codebook": _without_codebook(data, folder / "bare.safetensors"),
        "Enhanced": BUNDLED,
    }
    rows = []
    crops = []
    everything = []
    for name, corner in SCENES.items():
        scene = data / "test" / f"{name}.tif"
        archive = folder / "low.tfold"
        original = read(scene).astype(np.float64)
        for rate in RATES:
            terrafold.compress(scene, archive, bits=rate / 3)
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
    rows.append(["**Mean**", ""])
    for row, figures in zip(rows, [*everything, means]):
        row += ["{:.3f}, {:.2f} dB".format(*own) for own in figures]
    others = [[name, *(f"{mean:.4f}" for mean in means[:, n])] for n, name in ((2, "MS-SSIM"), (3, "GMSD"))]
    return table(["Distance, PSNR", "Bits a pixel", *models], rows) + "\n\n" + table(["Mean", *models], others)


@torch.no_grad()
def _codes_at_work(network: Enhancer, pair: Pair) -> tuple[list[torch.Tensor], dict[str, float]]:
    """The codes of the original, the predicted ones and those of the plain decode; and what they do to one crop."""
    whole = STRIDE * network.shape.window
    book = network.codebook
    original, decoded = (t[None, :, : t.shape[1] // whole * whole, : t.shape[2] // whole * whole] for t in pair)
    wanted, details = (image - local_mean(image) for image in (original, decoded))
    features = network.encoder(details)[0]
    lost = original - decoded
    true, nearest = (book.nearest(network.teacher(image)[1]) for image in (wanted, details))
    predicted = network.predictor(features[-1]).argmax(1)
    shuffled = predicted.flatten()[torch.randperm(predicted.numel())].view_as(predicted)
    usual, best, worst = (
        network.integration(features, book.priors(book.vectors(codes)))[0] for codes in (predicted, true, shuffled)
    )

    def gain(error: torch.Tensor) -> torch.Tensor:
        return 10 * torch.log10(lost.square().mean() / error.square().mean())

    figures = {
        "Change in the correction when the codes are shuffled, as a share of it": (worst - usual).norm() / usual.norm(),
        "The correction's gain with the predicted codes, dB": gain(lost - CORRECTED * usual),
        "with the original's own codes": gain(lost - CORRECTED * best),
        "with shuffled codes": gain(lost - CORRECTED * worst),
        "The codebook's picture of the original against the plain decode, dB": gain(wanted - book(book.vectors(true))),
        "Correlation of the predicted codes' picture with what the codec lost": torch.cosine_similarity(
            book(book.vectors(predicted)).flatten(), lost.flatten(), 0
        ),
    }
    return [codes.flatten() for codes in (true, predicted, nearest)], {n: float(v) for n, v in figures.items()}


def codebook(data: Path, folder: Path) -> str:
    """Why the bundled enhancer's codebook adds nothing, on crops of the scenes that its training held out."""
    torch.manual_seed(0)
    network = load_enhancer(BUNDLED.read_bytes(), BUNDLED.name)
    rng = np.random.default_rng(0)
    crops = Crops([scene for scene in allowed_scenes(data) if scene.stem in VALIDATION], rgb=True)
    codes, figures = zip(*(_codes_at_work(network, coded_pair(crops.draw(rng), rate, 32)) for rate in RATES * 4))
    true, predicted, nearest = map(torch.cat, zip(*codes))
    shares = true.bincount() / len(true)
    rows = [
        [f"Codes in use, of {network.shape.codes}", str(len(true.unique()))],
        ["Their perplexity", f"{float(torch.special.entr(shares).sum().exp()):.0f}"],
        ["Codes that are predicted rightly", f"{float((predicted == true).float().mean()):.1%}"],
        ["Codes that the plain decode shares with the original", f"{float((nearest == true).float().mean()):.1%}"],
        *([name, f"{np.mean([own[name] for own in figures]):.3f}"] for name in figures[0]),
    ]
    return table(["Measure", "Value"], rows)
