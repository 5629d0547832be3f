"""Classification through the real `train` and `classify`. Models are trained from scratch, for set numbers of steps."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import torch
from torch import Tensor

import terrafold
from common import bare_copy, mosaic, read, table
from terrafold.backend.classification.recogniser import subband_network
from terrafold.backend.models.classifiers import classifier_file
from terrafold.backend.nn import feeding
from terrafold.backend.nn.classifier import Classifier
from terrafold.backend.nn.storing import network_bytes, network_from
from terrafold.backend.nn.wavelets import pixels
from terrafold.backend.parallel import no_progress
from terrafold.backend.training.data.degrading import compressed
from terrafold.backend.training.recipes.classifier import USUAL_RATE
from terrafold.backend.training.run import Run
from terrafold.backend.training.tasks.classifier import ClassifierTask, LabelledRun
from terrafold.definitions.options import TrainOptions

STEPS = 4000
ONE_CORE: dict[str, Any] = {"threads": 1, "minutes": 600}


def trained(model: Path, recipe: str, data: Path, **options: Any) -> Path:
    """The path `model`, trained on one core unless an earlier run has left it there."""
    if not model.exists():
        terrafold.train(recipe, data, model, **ONE_CORE, **options)
    return model


def chip_mosaic(files: list[Path], path: Path, columns: int) -> Path:
    """RGB images side by side, row by row, as a scene of them would be."""
    image = feeding.mosaic(torch.from_numpy(np.stack([read(file) for file in files])), columns).numpy()
    with rasterio.open(path, "w", "GTiff", *image.shape[::-1], dtype=image.dtype, photometric="rgb") as dataset:
        dataset.write(image)
    return path


def predictions(source: Path, folder: Path, **options: Any) -> np.ndarray:
    """The class of each patch, row by row."""
    result = terrafold.classify(source, folder / "classes.tif", threads=1, **options)
    return np.array(["", *result.classes])[read(folder / "classes.tif")[0].ravel()]


def accuracy(predicted: Iterable[str], files: list[Path]) -> float:
    """The share of predictions that name the folder of their file."""
    return float(np.mean([name == file.parent.name for name, file in zip(predicted, files)]))


class PixelClassifier(Classifier):
    """The same layers on pixels: the four of each 2 × 2 square stand where the four subbands stood."""

    def inputs(self, subbands: Tensor) -> Tensor:
        """Training examples are subbands, so they are turned back into pixels first."""
        return self.pixel_inputs(pixels(subbands))

    @staticmethod
    def pixel_inputs(images: Tensor) -> Tensor:
        """From RGB (n, 3, height, width) to (n, 12, height / 2, width / 2), relative to each image's brightness."""
        images = images / images.mean((1, 2, 3), keepdim=True).clamp(min=1e-6)
        grey = images.mean(1, keepdim=True)
        values = 6 * torch.nn.functional.pixel_unshuffle(torch.cat([grey - 1, 2 * (images - grey)[:, ::2]], 1), 2)
        return (values * torch.rsqrt(1 + values.abs())).contiguous(memory_format=torch.channels_last)

    @torch.no_grad()
    def classes_of(self, images: np.ndarray) -> list[str]:
        """The likeliest class of each RGB image (n, 3, height, width)."""
        parts = (self.pooled(self.features(self.pixel_inputs(p.float()))) for p in torch.from_numpy(images).split(32))
        return [self.config.classes[n] for n in self.heads["classes"](torch.cat(list(parts))).argmax(1)]


def _pixel_classifier(images: Path, model: Path) -> PixelClassifier:
    if not model.exists():
        torch.set_num_threads(1)
        options = TrainOptions(steps=STEPS, from_scratch=True, **ONE_CORE)
        labelled = LabelledRun(Run("classifier", [images], output=model, options=options, progress=no_progress))
        labelled.pool = replace(labelled.pool, lossy=compressed(labelled.pool.subbands, USUAL_RATE, labelled.coding))
        network = PixelClassifier(labelled.config)
        labelled.train(ClassifierTask(network, labelled), lambda: network_bytes("classifier", network))
    return network_from(PixelClassifier, classifier_file(model.read_bytes(), model.name), model.name)


def subbands(data: Path, folder: Path) -> str:
    """EuroSAT accuracy on subbands against that on pixels, from originals and from 10:1 archives."""
    eurosat = data / "labelled" / "eurosat_rgb"
    files = sorted(eurosat.glob("test/*/*"))
    model = trained(folder / "subbands.safetensors", "classifier", eurosat / "train", steps=STEPS, from_scratch=True)
    tuned = trained(folder / "tuned.safetensors", "classifier", eurosat / "train", steps=STEPS // 4)
    peer = _pixel_classifier(eurosat / "train", folder / "pixels.safetensors")
    terrafold.batch(eurosat / "test", folder / "eurosat", ratio=10, threads=1)
    archives = sorted((folder / "eurosat").glob("*/*.tfold"))
    decoded = []
    for archive in archives:
        with terrafold.open_archive(archive) as opened:
            decoded.append(opened.read().data)
    rows = []
    for name, own in (("Subbands, from scratch", model), ("Subbands, from the search model", tuned)):
        found = ([predictions(path, folder, model=own)[0] for path in paths] for paths in (files, archives))
        rows.append([name, *(f"{accuracy(each, files):.3f}" for each in found)])
    found = (peer.classes_of(np.stack(images)) for images in ([read(file) for file in files], decoded))
    rows.insert(1, ["Pixels, from scratch", *(f"{accuracy(each, files):.3f}" for each in found)])
    count = sum(parameter.numel() for parameter in subband_network(model).parameters())
    return table(["Network on", "Originals", "10:1 archives"], rows) + f"\n\nEach has {count:,} parameters."


def speed(data: Path, folder: Path) -> str:
    """In one warm process on one core. The ways take turns, and each has its median of five."""
    eurosat = data / "labelled" / "eurosat_rgb" / "train"
    archive = folder / "rgb.tfold"
    decoded = folder / "rgb.tif"
    model = trained(folder / "subbands.safetensors", "classifier", eurosat, steps=STEPS, from_scratch=True)
    peer = _pixel_classifier(eurosat, folder / "pixels.safetensors").to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    torch.set_num_threads(1)
    terrafold.compress(bare_copy(read(mosaic(data, folder / "scene.tif", 4096))[:3], decoded), archive, ratio=20)

    def decompress_first() -> None:
        terrafold.decompress(archive, decoded, threads=1)
        predictions(decoded, folder, model=model)

    def pixels_in_memory() -> None:
        with terrafold.open_archive(archive, threads=1) as opened:
            for x, y in np.ndindex(4, 4):
                block = opened.read((1024 * x, 1024 * y, 1024, 1024)).data.astype(np.float32)
                peer.classes_of(feeding.patches_of(torch.from_numpy(block), 64).numpy())

    ways = {
        "`classify` on the archive": lambda: predictions(archive, folder, model=model),
        "Decoding in memory, then the pixel network": pixels_in_memory,
        "`decompress`, then `classify`": decompress_first,
    }
    seconds: dict[str, list[float]] = {name: [] for name in ways}
    for name, way in [*ways.items()] * 5:
        start = time.perf_counter()
        way()
        seconds[name].append(time.perf_counter() - start)
    times = {name: statistics.median(own) for name, own in seconds.items()}
    first = next(iter(times.values()))
    return table(["4,096 patches", "Time", "Ratio"], [[n, f"{t:.2f} s", f"{t / first:.2f}×"] for n, t in times.items()])
