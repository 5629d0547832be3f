"""Trains each codec recipe at its small size on one core, and tries it on a test scene that it has not seen."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import terrafold
from common import bare_copy, percent, psnr, read, round_trip, table
from retrieval import precision_of, rankings
from sizes import bd_rate
from terrafold.backend.archive.container import Container
from terrafold.backend.codec.neural.base import Tile
from terrafold.backend.codec.neural.loading import load_codec
from terrafold.backend.codec.neural.tile import network_input
from terrafold.backend.codec.protocol import make_codec
from terrafold.backend.codec.tile import TileCodec
from terrafold.backend.models.codecs import model_at
from terrafold.backend.raster.jpeg2000 import decode_jpeg2000, encode_jpeg2000

MINUTES = float(os.environ.get("TERRAFOLD_BENCHMARK_MINUTES", 2))


class Case(NamedTuple):
    recipe: str
    data: str
    options: dict[str, Any]
    bits: float | None = 0.5  # None for a model of one rate


CASES = {
    "`adapt`": Case("adapt", "radar", {}, 1.0),
    "`hyperprior`, masked": Case("hyperprior", "sentinel", {}),
    "`hyperprior`, checkerboard": Case("hyperprior", "sentinel", {"context": "checkerboard"}),
    "`hyperprior`, MGDA": Case("hyperprior", "sentinel", {"combiner": "mgda"}, None),
    "`spectral-spatial`": Case("spectral-spatial", "sentinel", {}, None),
    "`recurrent`": Case("recurrent", "sentinel", {}),
    "`roi`": Case("roi", "sentinel", {}),
    "`combined`, 1 × 1 CNN and wavelet": Case("combined", "enmap", {"spectral": "pointwise"}, 0.25),
    "`combined`, KLT and attention": Case("combined", "enmap", {"spatial": "attention"}, 0.05),
}


def _data(name: str, data: Path, folder: Path) -> tuple[list[Path], np.ndarray]:
    """What to train on, and the image to try. No other scene has the bands of the last two, so each is cut in two."""
    if name == "sentinel":  # a bare copy has no band names, so it is given the order that the model has
        return sorted((data / "train").glob("s2_*_10m.tif")), read(data / "test" / "s2_t33uub_10m.tif")[[2, 1, 0, 3]]
    image = read(data / ("train/sar_s1_spain_db.tif" if name == "radar" else "test/enmap_potsdam_a.tif"))
    left, right = np.split(np.nan_to_num(image), 2, axis=2)
    return [bare_copy(left, folder / f"{name}-left.tif")], right


def _model(name: str, data: Path, folder: Path) -> Path:
    case, path = CASES[name], folder / f"model{list(CASES).index(name)}.safetensors"
    if not path.exists():
        terrafold.train(
            case.recipe, _data(case.data, data, folder)[0], path, minutes=MINUTES, threads=1, **case.options
        )
    return path


def _jpeg2000(image: np.ndarray, size: int) -> float:
    unit = float(np.ptp(image)) / 65535 if image.dtype.kind == "f" else 1
    whole = np.rint((image - float(image.min())) / unit).astype(np.uint16)
    return psnr(image, decode_jpeg2000(encode_jpeg2000(whole, size), image.shape) * unit + float(image.min()))


def _against_estimate(model: Path, image: np.ndarray, archive: Path) -> str:
    """The archive's coded bytes against what the network says in floats, tile by tile at the stored step."""
    config = model_at(model).config
    if config.network == "adapt" or (config.network, config.spatial) == ("combined", "wavelet"):
        return "no network"
    codec, real, estimate = load_codec(model_at(model)), 0, 0.0
    with Container(str(archive)) as container, torch.no_grad():
        tiles, code, levels = (
            TileCodec(container.header, make_codec("neural", model_at(model)), "cpu"),
            type(codec).code,
            [],
        )

        def noting(self: Any, tile: Tile, source: Any) -> Any:
            levels.append(tile.level / 256)
            return code(self, tile, source)

        with patch.object(type(codec), "code", noting):
            for number in range(len(container.header.grid)):
                window, parts = container.header.grid.window(number), container.parts(number)
                tiles.decode(parts, window.shape, 0)
                pixels = network_input(codec, image[:, window.y :, window.x :][:, : window.height, : window.width])
                real += 8 * sum(map(len, parts))
                estimate += float(codec(pixels, torch.full((1, 1, 1, 1), levels[-1])).bits)
    return percent(100 * (real / estimate - 1))


def codecs(data: Path, folder: Path) -> str:
    rows = []
    for name, case in CASES.items():
        model, image = _model(name, data, folder), _data(case.data, data, folder)[1]
        source = bare_copy(image, folder / "trial.tif")
        size, decoded = round_trip(source, folder, bits=case.bits, model=model, link_model=True)
        estimate = _against_estimate(model, image, folder / "trial.tfold")
        default = round_trip(source, folder, bits=8 * 1.012 * size / image.size)[1]
        figures = psnr(image, decoded), _jpeg2000(image, size), psnr(image, default)
        decibels = (f"{figure:.2f}" for figure in figures)
        rows.append(
            [name, case.data, f"{8 * size / image.size:.3f}", *decibels, estimate, f"{model.stat().st_size / 1e6:.1f}"]
        )
    head = ["Recipe", "Data", "Bits a sample", "PSNR", "JPEG 2000", "Default", "Against its estimate", "Model (MB)"]
    return f"{table(head, rows)}\n\nEach was trained for {MINUTES:g} minutes."


def adapt(data: Path, folder: Path) -> str:
    model, image = _model("`adapt`", data, folder), _data("radar", data, folder)[1]
    source, curves = bare_copy(image, folder / "trial.tif"), []
    for options in ({}, {"model": model, "link_model": True}):
        trips = (round_trip(source, folder, bits=bits, **options) for bits in (0.25, 0.5, 1, 2))
        curves.append([(8 * size / image.size, psnr(image, decoded)) for size, decoded in trips])
    return f"From 0.25 to 2 bits a sample, `adapt` has a BD-rate of {percent(bd_rate(*curves))} against the default."


def joint(data: Path, folder: Path) -> str:
    eurosat, codec, model = (
        data / "labelled" / "eurosat_rgb",
        folder / "codec.safetensors",
        folder / "joint.safetensors",
    )
    if not model.exists():
        terrafold.train("hyperprior", eurosat / "train", codec, minutes=MINUTES / 2, rate=0.8, threads=1)
        terrafold.train("joint-hashing", eurosat / "train", model, model=codec, minutes=2 * MINUTES, threads=1)
    chips = np.array([read(path) for path in sorted(eurosat.glob("test/*/*"))[::10]])
    image = chips.reshape(10, 10, 3, 64, 64).transpose(2, 0, 3, 1, 4).reshape(3, 640, 640)
    source, shared = bare_copy(image, folder / "trial.tif"), {"link_model": True, "bits": 0.8}
    trips = [round_trip(source, folder, model=each, **shared) for each in (codec, model)]
    terrafold.batch(eurosat / "test", folder / "joint", model=model, link_model=True, bits=1, overwrite=True)
    found = (rankings(images, folder / "joint.gpkg", 8, model=model) for images in (eurosat / "test", folder / "joint"))
    return (
        "Before and after `joint-hashing`, a mosaic of test patches has "
        + " and ".join(f"{psnr(image, decoded):.2f} dB in {size:,} bytes" for size, decoded in trips)
        + ". Precision at 8 is {:.3f} from pixels and {:.3f} from bitstreams.".format(
            *(precision_of(f, 8)[0] for f in found)
        )
    )
