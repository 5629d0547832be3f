"""What every search model does: it turns patches into codes and descriptors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...definitions.errors import ModelError
from ...definitions.registry import SEARCH_KINDS, SearchKind
from ..models.classifiers import level_for
from ..models.files import recipe_of
from ..raster.block import Raster
from ..raster.profile import Profile
from ..resources import content_hash
from .subbands import Reader, SubbandReader

BATCH_CELLS = 32 * 32 * 32  # a batch that stays in the processor's cache


class SearchModel(NamedTuple):
    """A search model that has been found, but not loaded."""

    data: bytes  # a Terrafold model file; for DINOv2, its head
    name: str
    weights: Path | None = None  # those outside the file, unless they are the download

    @property
    def kind(self) -> SearchKind:
        """Its entry in the registry. Raises ModelError if the file is no search model."""
        kind = SEARCH_KINDS.get(recipe_of(self.data))
        if kind is None:
            raise ModelError(
                f"{self.name} is not a Terrafold hashing model. Give a file made by train hashing, or dinov2."
            )
        return kind


def batches(patches: np.ndarray, cells: int = BATCH_CELLS) -> Iterator[np.ndarray]:
    """Slices of `patches` (n, …, side, side) with about `cells` cells each, and 1 to 512 patches."""
    count = min(max(cells // patches.shape[-1] ** 2, 1), 512)
    return (patches[start : start + count] for start in range(0, len(patches), count))


def _pixels(subbands: np.ndarray) -> np.ndarray:
    import torch

    from ..nn.wavelets import pixels

    return pixels(torch.from_numpy(subbands)).numpy()


class Encoder(ABC):
    """A loaded search model. A line in `definitions.registry.SEARCH_KINDS` names each subclass.

    A subclass is made from a `SearchModel` and the name of a torch device. If its entry has `torch_optional`, the
    device may be None.
    """

    with_edges = False  # whether its catalogs also hold `edges_of` each patch; not for a model that takes latents
    cost = 1  # of a patch, against the bundled model
    patches_at_once = 1 << 18  # that are worth a report of progress

    def __init__(self, model: SearchModel, patch: int, bits: int) -> None:
        """`patch` is the default size in pixels, and `bits` the length of a code."""
        self.data = model.data
        self.name = model.name
        self.content_hash = content_hash(model.data)
        self.takes = model.kind.takes
        self.patch = patch
        self.bits = bits

    @abstractmethod
    def bands_of(self, profile: Profile, given: Sequence[int] | None, name: str) -> tuple[list[int], str]:
        """Indices of the bands that the model is shown, and a note if they had to be guessed."""

    @abstractmethod
    def describe(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Codes as bools (n, bits), and descriptors of length one, from float32 patches as the model `takes` them.

        Subbands are (n, bands, 4, side, side), and pixels (n, bands, 2 × side, 2 × side), both in physical units and
        at the level that `reader` chose. Latents are (n, channels, 1, side, side).
        """

    def encode(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`describe` patches that are cut from what `reader` gives."""
        return self.describe(_pixels(patches) if self.takes == "pixels" else patches)

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        """Reads subbands, at a coarser level for a large `patch`. A model that takes latents has its own reader."""
        return SubbandReader(raster, bands, level_for(patch))

    def for_index(self) -> AbstractContextManager[object]:
        """Hold this while files are indexed. Blocks or files fill the cores, so the network keeps to one thread."""
        from ..nn.device import torch_threads

        return torch_threads(1)

    def for_query(self, threads: int | None) -> AbstractContextManager[object]:
        """Hold this while the few patches of a query are encoded. It sets the number of threads."""
        return self.for_index()
