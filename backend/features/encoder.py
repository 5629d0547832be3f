"""What every search model does: it turns patches into codes and descriptors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np

from ..models.classifiers import level_for
from ..raster.block import Raster
from ..raster.profile import Profile
from ..resources import content_hash
from .subbands import Reader, SubbandReader

BATCH_CELLS = 32 * 32 * 32  # a batch that stays in the processor's cache


def batches(patches: np.ndarray, cells: int = BATCH_CELLS) -> Iterator[np.ndarray]:
    count = min(max(cells // patches.shape[-1] ** 2, 1), 512)
    return (patches[start : start + count] for start in range(0, len(patches), count))


class Encoder(ABC):
    with_layouts = False  # whether its catalogs also hold `layouts_of` each patch
    cost = 1  # of a patch, against the bundled model
    patches_at_once = 1 << 18  # that are worth a report of progress

    def __init__(self, data: bytes, name: str, patch: int, bits: int) -> None:
        """`data` is the model's file, and `patch` its default size."""
        self.data = data
        self.name = name
        self.content_hash = content_hash(data)
        self.patch = patch
        self.bits = bits

    @abstractmethod
    def bands_of(self, profile: Profile, given: Sequence[int] | None, name: str) -> tuple[list[int], str]:
        """Indices of the bands that the model is shown, and a note if they had to be guessed."""

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        return SubbandReader(raster, bands, level_for(patch))

    def for_index(self) -> AbstractContextManager[object]:
        """Hold this while files are indexed. Blocks or files fill the cores, so the network keeps to one thread."""
        from ..nn.device import torch_threads

        return torch_threads(1)

    def for_query(self, threads: int | None) -> AbstractContextManager[object]:
        """Hold this while the few patches of a query are encoded. It sets the number of threads."""
        return self.for_index()

    @abstractmethod
    def encode(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From what the reader gives, (n, bands, 4, side, side): codes as bools (n, bits), and unit descriptors."""
