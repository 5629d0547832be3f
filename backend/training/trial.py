"""Tries a new codec on validation blocks with real files, beside the default codec and JPEG 2000 at the same size."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...definitions.errors import TerrafoldError
from ...definitions.options import CompressOptions, TrainOptions
from ..archive.opening import open_raster
from ..archive.reader import Archive
from ..encoder.encode import encode
from ..encoder.models import sort_models
from ..metrics.distortion import psnr
from ..models.codecs import model_at
from ..parallel import no_progress
from ..raster.block import Block
from ..raster.geotiff import geotiff_writer
from ..raster.jpeg2000 import decode_jpeg2000, encode_jpeg2000
from ..raster.profile import Band, Profile
from .data.chips import Chips
from .results import Trial

NEW = "new model"
DEFAULT = "default codec"
PEER = "JPEG 2000"
RATES = (0.25, 0.5, 1.0)  # bits a sample, of at most 32 bands
SAMPLES = 1 << 20
Attempt = tuple[int, np.ndarray]  # bytes, and what they decode to


def _through_archive(block: np.ndarray, options: CompressOptions, folder: Path) -> Attempt:
    profile = Profile(block.shape[2], block.shape[1], "float32", [Band()] * len(block))
    with geotiff_writer(folder / "block.tif", profile) as write:
        write(profile.window, Block(block, np.empty((0, *block.shape[1:]), bool)))
    with open_raster(folder / "block.tif", options) as raster, open(folder / "block.tfold", "wb") as file:
        size = encode(raster, *sort_models(options), io.BytesIO(), no_progress).draft.write(file)
    with Archive(folder / "block.tfold", options) as archive:
        return size, archive.read().data


def _through_jpeg2000(block: np.ndarray, size: float) -> Attempt:
    low = float(block.min())
    unit = float(np.ptp(block)) / 65535 or 1
    data = encode_jpeg2000(np.rint((block - low) / unit).astype(np.uint16), size)
    return len(data), decode_jpeg2000(data, block.shape) * unit + low


def _trial(name: str, blocks: list[np.ndarray], attempts: list[Attempt]) -> Trial:
    squares = 0.0
    angles = []
    for block, (_, decoded) in zip(blocks, attempts):
        block = block.astype(np.float64)
        squares += float(((block - decoded) ** 2).sum())
        lengths = np.linalg.norm(block, axis=0) * np.linalg.norm(decoded, axis=0)
        angles.append(np.degrees(np.arccos(((block * decoded).sum(0) / lengths.clip(1e-300)).clip(-1, 1))).mean())
    peak = max(b.max() for b in blocks) - min(b.min() for b in blocks)
    samples = sum(block.size for block in blocks)
    bits = 8 * sum(size for size, _ in attempts) / samples
    angle = float(np.mean(angles)) if len(blocks[0]) > 1 else None
    return Trial(name, bits, psnr(float(peak), squares / samples), angle)


def trials(model: Path, chips: Chips, options: TrainOptions, progress: Callable[[float], None]) -> list[Trial]:
    """Three rows for each rate. The model is linked, so its own bytes do not count."""
    blocks = chips.validation[: min(SAMPLES // chips.validation[0].size + 1, 8)]
    scale = min(32 / len(blocks[0]), 1) if options.rate is None else options.rate / RATES[1]
    rates = [None] if model_at(model).config.fixed else [rate * scale for rate in RATES]
    shared = CompressOptions(threads=options.threads, device=options.device)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for number, rate in enumerate(rates):
            attempts: dict[str, list[Attempt]] = {NEW: [], DEFAULT: [], PEER: []}
            for block in blocks:
                progress(number / len(rates))
                # Every file has a header of some hundred bytes, which small blocks could not pay for.
                bits = rate and rate + 8 * 1024 / block.size
                try:
                    new = _through_archive(block, replace(shared, bits=bits, model=model, link_model=True), Path(name))
                except TerrafoldError as error:
                    raise type(error)(f"{model} was written, but fails on a validation block: {error}") from error
                attempts[NEW].append(new)
                same = replace(shared, bits=8 * max(new[0] * 1.012, 1025) / block.size)
                attempts[DEFAULT].append(_through_archive(block, same, Path(name)))
                attempts[PEER].append(_through_jpeg2000(block, new[0]))
            rows += [_trial(codec, blocks, found) for codec, found in attempts.items()]
    return rows


def verdict(rows: list[Trial]) -> str:
    """A sentence on whether the new model beats the default codec, by their mean PSNR at equal size."""
    new, default = ([row for row in rows if row.codec == name] for name in (NEW, DEFAULT))
    # Files land up to 3% apart. Near these rates, a tenth more bytes is worth about 0.4 dB.
    gain = float(np.mean([a.psnr - b.psnr - 4.2 * np.log(a.bits / b.bits) for a, b in zip(new, default)]))
    if gain > 0.05:
        return f"The new model is better than the default codec on validation blocks, by {gain:.2f} dB at equal size."
    worse = f"worse than the default codec on validation blocks, by {-gain:.2f} dB"
    by = worse if gain < -0.05 else "no better than the default codec"
    return f"The new model is {by} at equal size. Keep to the default."
