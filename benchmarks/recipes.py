"""Trains each codec recipe at its small size on one core, and tries it on a test scene that it has not seen."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import terrafold
from common import bare_copy, percent, psnr, read, round_trip, table
from peers import lossy_curves
from retrieval import precision_of, rankings
from sizes import Curve, bd_rate
from terrafold.backend.archive.container import Container
from terrafold.backend.codec.neural.base import Tile
from terrafold.backend.codec.neural.loading import load_codec
from terrafold.backend.codec.neural.tile import network_input
from terrafold.backend.codec.protocol import make_codec
from terrafold.backend.codec.tile import TileCodec
from terrafold.backend.models.codecs import model_at
from terrafold.backend.models.files import model_bytes
from terrafold.backend.raster.jpeg2000 import decode_jpeg2000, encode_jpeg2000
from terrafold.backend.training import loop
from terrafold.backend.training.recipes.network_codec import DEFAULT_RATE
from terrafold.backend.training.run import Run

MINUTES = float(os.environ.get("TERRAFOLD_BENCHMARK_MINUTES", 15))  # of CPU time
SHORT_MINUTES = 2
RATES = (0.25, 0.5, 1.0)  # bits a sample


class Case(NamedTuple):
    """A recipe with its options, and the imagery that it is tried on, by a name that `_data` knows."""

    recipe: str
    data: str
    options: dict[str, Any]
    bits: float | None = 0.5  # None for a model of one rate


RECIPES = (
    Case("hyperprior", "10m", {}),
    Case("spectral-spatial", "10m", {}, None),
    Case("roi", "10m", {}),
    Case("recurrent", "10m", {}),
    Case("combined", "20m", {"spectral": "pointwise", "spatial": "attention"}),
)
VARIANTS = {
    "`adapt`": Case("adapt", "radar", {}, 1.0),
    "`hyperprior`, checkerboard": Case("hyperprior", "10m", {"context": "checkerboard"}),
    "`hyperprior`, MGDA": Case("hyperprior", "10m", {"combiner": "mgda"}, None),
    "`combined`, 1 × 1 CNN and wavelet": Case("combined", "enmap", {"spectral": "pointwise"}, 0.25),
    "`combined`, KLT and attention": Case("combined", "enmap", {"spatial": "attention"}, 0.05),
}


def _data(name: str, data: Path, folder: Path) -> tuple[list[Path], np.ndarray]:
    """What to train on, and the image to try. No other scene has the bands of the last two, so each is cut in two."""
    if name in ("10m", "20m"):  # a bare copy has no band names, so it is given the order that the model has
        image = read(data / "test" / f"s2_t33uub_{name}.tif")
        return sorted((data / "train").glob(f"s2_*_{name}.tif")), image[[2, 1, 0, 3]] if name == "10m" else image
    image = read(data / ("train/sar_s1_spain_db.tif" if name == "radar" else "test/enmap_potsdam_a.tif"))
    left, right = np.split(np.nan_to_num(image), 2, axis=2)
    return [bare_copy(left, folder / f"{name}-left.tif")], right


def _trained(case: Case, data: Path, path: Path, **options: Any) -> Path:
    """Minutes are CPU time, so that other work on the machine does not count. The closing trial is left out."""
    if not path.exists():
        with (
            patch.object(loop, "time", SimpleNamespace(monotonic=time.process_time)),
            patch.object(Run, "tried", lambda self, result, chips: result),
        ):
            scenes = _data(case.data, data, path.parent)[0]
            terrafold.train(case.recipe, scenes, path, threads=1, **case.options, **options)
    return path


def _variant(name: str, data: Path, folder: Path) -> Path:
    path = folder / f"variant{list(VARIANTS).index(name)}.safetensors"
    return _trained(VARIANTS[name], data, path, minutes=SHORT_MINUTES)


def _start(case: Case, data: Path, folder: Path, rate: float) -> Path:
    """The model as the recipe fits it to the imagery, before any step of the optimiser."""
    with patch.object(torch.optim.AdamW, "step", lambda self: None):
        return _trained(case, data, folder / f"{case.recipe}-start-{rate}.safetensors", steps=1, rate=rate)


def _with_prior_of(trained: Path, start: Path) -> Path:
    """The transforms of `start` with the probability model of `trained`."""
    model = model_at(start)
    path = trained.with_name(f"{trained.stem}-prior.safetensors")
    prior = {name: tensor for name, tensor in model_at(trained).tensors.items() if "prior" in name.split(".")}
    path.write_bytes(model_bytes(model.config.network, model.config, model.tensors | prior))
    return path


def _curve(image: np.ndarray, folder: Path, model: Path | None, rates: Iterable[float | None]) -> Curve:
    source = bare_copy(image, folder / "trial.tif")
    options = {"model": model, "link_model": True} if model else {}
    trips = (round_trip(source, folder, bits=bits, threads=1, **options) for bits in rates)
    return [(8 * size / image.size, psnr(image, decoded)) for size, decoded in trips]


def _against(anchor: Curve, curve: Curve) -> str:
    """The BD-rate; for a single point, the difference in size at its PSNR."""
    if len(curve) > 1:
        return percent(bd_rate(anchor, curve))
    bits, decibels = curve[0]
    rates, figures = np.transpose(anchor)
    return percent(100 * (bits / np.exp(np.interp(decibels, figures, np.log(rates), np.nan, np.nan)) - 1))


def _beside_its_start(case: Case, data: Path, folder: Path) -> list[str]:
    image = _data(case.data, data, folder)[1]
    rates = RATES if case.bits else [None]
    model = _trained(case, data, folder / f"{case.recipe}.safetensors", minutes=MINUTES)
    starts = [_start(case, data, folder, rate) for rate in ([DEFAULT_RATE] if case.bits else RATES)]
    start = [point for path in starts for point in _curve(image, folder, path, rates)]
    prior = _curve(image, folder, _with_prior_of(model, _start(case, data, folder, DEFAULT_RATE)), rates)
    curve = _curve(image, folder, model, rates)
    peers = lossy_curves(image)
    others = peers["JPEG 2000"], peers["KLT + JPEG 2000"], _curve(image, folder, None, (0.125, *RATES))
    figures = _against(start, curve), _against(start, prior), *(_against(other, curve) for other in others)
    return [f"`{case.recipe}`", *figures, f"{model.stat().st_size / 1e6:.1f}"]


def codecs(data: Path, folder: Path) -> str:
    """The BD-rate of each of RECIPES against its untrained start, the peers and the default codec."""
    head = ["Recipe", "Its start", "The prior alone", "JPEG 2000", "KLT + JPEG 2000", "The default", "Model (MB)"]
    rows = [_beside_its_start(case, data, folder) for case in RECIPES]
    return f"{table(head, rows)}\n\nEach was trained for {MINUTES:g} minutes."


def _jpeg2000(image: np.ndarray, size: int) -> float:
    unit = float(np.ptp(image)) / 65535 if image.dtype.kind == "f" else 1
    whole = np.rint((image - float(image.min())) / unit).astype(np.uint16)
    return psnr(image, decode_jpeg2000(encode_jpeg2000(whole, size), image.shape) * unit + float(image.min()))


def _against_estimate(model: Path, image: np.ndarray, archive: Path) -> str:
    """The archive's coded bytes against what the network says in floats, tile by tile at the stored step."""
    config = model_at(model).config
    if config.network == "adapt" or (config.network, config.spatial) == ("combined", "wavelet"):
        return "no network"
    codec = load_codec(model_at(model))
    real = 0
    estimate = 0.0
    with Container(str(archive)) as container, torch.no_grad():
        tiles = TileCodec(container.header, make_codec("neural", model_at(model)), "cpu")
        code = type(codec).code
        levels = []

        def noting(self: Any, tile: Tile, source: Any) -> Any:
            levels.append(tile.level / 256)
            return code(self, tile, source)

        with patch.object(type(codec), "code", noting):
            for number in range(len(container.header.grid)):
                window = container.header.grid.window(number)
                parts = container.parts(number)
                tiles.decode(parts, window.shape, 0)
                pixels = network_input(codec, image[:, window.y :, window.x :][:, : window.height, : window.width])
                real += 8 * sum(map(len, parts))
                estimate += float(codec(pixels, torch.full((1, 1, 1, 1), levels[-1])).bits)
    return percent(100 * (real / estimate - 1))


def variants(data: Path, folder: Path) -> str:
    """The PSNR of each of VARIANTS after a short run, beside JPEG 2000 and the default codec at its size."""
    rows = []
    for name, case in VARIANTS.items():
        model = _variant(name, data, folder)
        image = _data(case.data, data, folder)[1]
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
    return table(head, rows)


def adapt(data: Path, folder: Path) -> str:
    """Its start is the default codec."""
    model = _trained(VARIANTS["`adapt`"], data, folder / "adapt.safetensors", minutes=MINUTES)
    image = _data("radar", data, folder)[1]
    curves = [_curve(image, folder, own, (*RATES, 2)) for own in (None, model)]
    return f"From 0.25 to 2 bits a sample, `adapt` has a BD-rate of {percent(bd_rate(*curves))} against the default."


def joint(data: Path, folder: Path) -> str:
    """What `joint-hashing` does to a codec's quality, and its precision from pixels and from bitstreams."""
    eurosat = data / "labelled" / "eurosat_rgb"
    codec = folder / "codec.safetensors"
    model = folder / "joint.safetensors"
    if not model.exists():
        terrafold.train("hyperprior", eurosat / "train", codec, minutes=1, rate=0.8, threads=1)
        terrafold.train("joint-hashing", eurosat / "train", model, model=codec, minutes=4, threads=1)
    chips = np.array([read(path) for path in sorted(eurosat.glob("test/*/*"))[::10]])
    image = chips.reshape(10, 10, 3, 64, 64).transpose(2, 0, 3, 1, 4).reshape(3, 640, 640)
    source = bare_copy(image, folder / "trial.tif")
    shared = {"link_model": True, "bits": 0.8}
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
