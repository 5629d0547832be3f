"""Spatial stages that do not learn: Terrafold's wavelet codec, and JPEG 2000."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import Stream
from ...entropy.constants import UNIT
from ...raster.jpeg2000 import decode_jpeg2000, encode_jpeg2000
from ...transforms.histogram import CoefficientHistogram
from ..engines import make_engine
from ..parts import PARTS
from ..wavelet.tile import WaveletTile
from .base import CodecNetwork, Coded, Tile


class _Classical(CodecNetwork):
    def _code(self, tile: Tile, values: np.ndarray | None) -> np.ndarray:
        """`values` is (bands, height, width), in steps."""
        raise NotImplementedError

    def code(self, tile: Tile, image: Tensor | None) -> Tensor:
        step = self.config.step * 2 ** (tile.level / 256)
        values = None if image is None else (image[0].detach().nan_to_num() / step).cpu().numpy().astype(np.float64)
        return torch.from_numpy(self._code(tile, values) * step).float()[None]

    def forward(self, images: Tensor, levels: Tensor) -> Coded:
        """Really codes each image."""
        tiles = [Tile(Stream(), (images.shape[2], images.shape[3]), round(256 * float(n)), None) for n in levels]
        decoded = torch.cat([self.code(tile, image[None]) for tile, image in zip(tiles, images)]).to(images.device)
        return Coded(decoded, torch.tensor([8.0 * len(tile.stream.finish()) for tile in tiles]), decoded)


class WaveletStage(_Classical):
    """The default codec, with the context model that the configuration builds on, and all in one stream."""

    def _code(self, tile: Tile, values: np.ndarray | None) -> np.ndarray:
        engine = make_engine(self.config.base, "cpu")
        unit = 1.5 * UNIT  # its trellis has two points a step
        codec = WaveletTile(engine, [tile.stream] * PARTS, self.config.bands, tile.shape, gains=tile.gains)
        whole = None if values is None else np.ascontiguousarray(np.rint(values * unit).clip(-(2**24), 2**24))
        return (codec.decode(0) if whole is None else codec.encode(whole)) / unit


class Jpeg2000Stage(_Classical):
    """JPEG 2000 of 16-bit samples, at a size that is estimated from the step."""

    def _code(self, tile: Tile, values: np.ndarray | None) -> np.ndarray:
        data = b""
        shift = 0
        numbers = AdaptiveIntCoder()
        if values is not None:
            shift = int(np.ceil(np.log2(np.abs(values).max() + 1))) - 14
            size = float(CoefficientHistogram.of(values, np.ones(values.shape, bool), 512).bytes(0.6))
            data = encode_jpeg2000(np.rint(values / 2.0**shift).astype(np.int16), size)
        shift = numbers.one(tile.stream, shift)
        count = numbers.one(tile.stream, len(data))
        shape = self.config.bands, *tile.shape
        if abs(shift) > 200 or not 0 < count <= 4 * np.prod(shape) + (1 << 20):
            raise ArchiveError("a JPEG 2000 stream is out of range")
        written = np.frombuffer(data, np.uint8) if data else None
        data = tile.stream.raw(np.full(count, 8), written).astype("u1").tobytes()
        return decode_jpeg2000(data, shape) * 2.0**shift
