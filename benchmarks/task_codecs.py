"""Rate against accuracy. EuroSAT's test patches, shuffled, are one raster, and each codec makes one real file of it."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import terrafold
from classes import ONE_CORE, accuracy, chip_mosaic, predictions, trained
from common import PICTURES, read, table
from terrafold.backend.nn import feeding
from terrafold.backend.nn.storing import network_bytes
from terrafold.backend.nn.wavelets import pixels, subbands_of
from terrafold.backend.parallel import no_progress
from terrafold.backend.raster.jpeg2000 import decode_jpeg2000, encode_jpeg2000
from terrafold.backend.training.run import Run
from terrafold.backend.training.tasks.classifier import ClassifierTask, LabelledRun
from terrafold.definitions.options import TrainOptions

STEPS = 800
COLUMNS = 40  # patches across the raster
SIDE = 64  # of a patch, in pixels
CODECS: dict[str, tuple[str, dict[str, Any], tuple[float, ...]]] = {  # recipe, options, and bits a sample
    "Default codec": ("classifier", {}, (0.03, 0.1, 0.3)),
    "task-steps": ("task-steps", {}, (0.03, 0.1, 0.3)),
    "task-codec": ("task-codec", {}, (0.002, 0.005, 0.015)),
    "task-codec, 8 groups": ("task-codec", {"groups": 8}, (0.002, 0.005, 0.015)),
    "task-codec with a decoder": ("task-codec", {"decoder": True}, (0.08,)),
}
PEER_RATES = (0.03, 0.1, 0.3, 0.9)
Point = tuple[float, float, float | None]  # bytes a patch, accuracy, and PSNR if there is a picture


def _psnr(image: np.ndarray, decoded: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((image.astype(np.float32) - decoded) ** 2)))


@cache
def _labelled_run(images: Path, output: Path) -> LabelledRun:
    return LabelledRun(
        Run("classifier", [images], output=output, options=TrainOptions(steps=STEPS, **ONE_CORE), progress=no_progress)
    )


def _peer_classifier(images: Path, model: Path, rate: float) -> Path:
    """Trained like the others, on what JPEG 2000 leaves of mosaics as large as the test's."""
    if not model.exists():
        torch.set_num_threads(1)
        scratch = model.with_name("peer.safetensors")
        labelled = copy.copy(_labelled_run(images, scratch))
        parts = []
        for part in labelled.pool.subbands.split(1000):
            image = feeding.mosaic(pixels(part), COLUMNS).round().clamp(0, 255).byte().numpy()
            decoded = decode_jpeg2000(encode_jpeg2000(image, rate * image.size / 8), image.shape)
            parts.append(subbands_of(feeding.patches_of(torch.from_numpy(decoded).float(), SIDE)[: len(part)]))
        labelled.pool = replace(labelled.pool, subbands=torch.cat(parts))
        network = labelled.classifier()
        labelled.train(ClassifierTask(network, labelled), lambda: network_bytes("classifier", network))
        scratch.rename(model)
    return model


def _plot(curves: dict[str, list[Point]]) -> None:
    figure = Figure((7.5, 4.4), layout="constrained")
    axes = figure.subplots()
    for (name, points), marker in zip(curves.items(), "so^vDP"):
        axes.plot(*zip(*(point[:2] for point in points)), marker=marker, label=name)
    axes.set(xscale="log", xlabel="Bytes of the file for each patch of 64 × 64 × 3", ylabel="EuroSAT test accuracy")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend(loc="lower left")
    figure.savefig(PICTURES / "rate-accuracy.png", dpi=100)


def run(data: Path, folder: Path) -> str:
    """Bytes a patch against accuracy for each of CODECS and for JPEG 2000, as a table and a plot."""
    eurosat = data / "labelled" / "eurosat_rgb"
    files = sorted(eurosat.glob("test/*/*"))
    files = [files[n] for n in np.random.default_rng(0).permutation(len(files))]
    scene = chip_mosaic(files, folder / "set.tif", COLUMNS)
    archive = folder / "set.tfold"
    codestream = folder / "set.j2k"
    image = read(scene)
    curves = dict[str, list[Point]]()
    for name, (recipe, options, rates) in CODECS.items():
        for rate in rates:
            path = folder / f"{recipe}{''.join(options)}-{rate}.safetensors"
            model = trained(path, recipe, eurosat / "train", steps=STEPS, rate=rate, **options)
            coding: Any = {"bits": rate} if recipe == "classifier" else {"model": model, "link_model": True}
            terrafold.compress(scene, archive, threads=1, **coding)
            with terrafold.open_archive(archive, model=model) as opened:
                quality = _psnr(image, opened.read().data) if terrafold.info(archive).has_picture else None
            right = accuracy(predictions(archive, folder, model=model), files)
            curves.setdefault(name, []).append((archive.stat().st_size / len(files), right, quality))
            print(name, curves[name][-1], flush=True)
    for rate in PEER_RATES:
        model = _peer_classifier(eurosat / "train", folder / f"jpeg2000-{rate}.safetensors", rate)
        size = codestream.write_bytes(encode_jpeg2000(image, rate * image.size / 8))
        right = accuracy(predictions(codestream, folder, model=model, bands=[1, 2, 3]), files)
        curves.setdefault("JPEG 2000", []).append((size / len(files), right, _psnr(image, read(codestream))))
        print("JPEG 2000", curves["JPEG 2000"][-1], flush=True)
    _plot(curves)
    rows = [
        [name, "; ".join(f"{size:.1f}: {right:.3f}" + (f" ({db:.1f} dB)" if db else "") for size, right, db in points)]
        for name, points in curves.items()
    ]
    return table(["Codec", "Bytes a patch: accuracy (PSNR)"], rows)
