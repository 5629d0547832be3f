"""Examples as tensors, ready to be drawn in batches."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ....definitions.errors import DataError
from .datasets import Dataset

LEAST_EXAMPLES = 5
BATCH = 48


@dataclass(frozen=True)
class Pool:
    """Examples of one size. Neighbours in the pool are often neighbours on the ground."""

    subbands: Tensor  # (n, bands, 4, side, side)
    labels: Tensor | None  # multi-hot (n, classes)
    batch: int  # examples a step
    twice: int  # of which this many are seen in two views, and have to be told from all others
    colour: float = 0.02
    lossy: Tensor | None = None  # the subbands after compression
    origins: Tensor | None = None  # the image or polygon of each example, since those of one overlap

    @property
    def digest(self) -> str:
        """A hash of the shape, some samples and the labels, by which a checkpoint knows its data."""
        labels = self.labels is None or self.labels.argmax(1).tolist()
        facts = self.subbands.shape, float(self.subbands[:, :, 0, 0].double().sum()), labels
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def _held_origins(self, order: Tensor, count: int) -> Tensor:
        """About `count` rows, as whole origins that leave every class an example. Fewer if that cannot be done."""
        held = torch.zeros(len(order), dtype=torch.bool)
        if self.origins is not None and self.labels is not None:
            left = self.labels.sum(0)
            for origin in dict.fromkeys(self.origins[order].tolist()):
                rows = self.origins == origin
                rest = left - self.labels[rows].sum(0)
                if (rest > 0).all():
                    held = held | rows
                    left = rest
                if held.sum() >= count:
                    break
        return held[order]

    def split(self, share: float) -> tuple[Pool, Pool]:
        """The pools for training and for validation, which gets about `share` of the examples, up to 1,000."""
        order = torch.randperm(len(self.subbands), generator=torch.Generator().manual_seed(0))
        held = min(max(round(share * len(order)), 2), 1000)
        whole = self._held_origins(order, held)
        if whole.sum() >= 2:
            order = torch.cat([order[whole], order[~whole]])
            held = int(whole.sum())
        return self._only(order[held:].sort().values), self._only(order[:held])

    def _only(self, rows: Tensor) -> Pool:
        tensors = {name: value[rows] for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]

    def draw(self) -> Tensor:
        """The rows of one batch, by torch's generator."""
        count = len(self.subbands)
        if self.labels is not None or count <= 16 * self.batch:
            return torch.randperm(count)[: self.batch]
        # Places of one scene are the hardest to tell apart, so they come in groups.
        starts = torch.randint(count, (-(-self.batch // 6), 1))
        return ((starts + torch.randperm(64)[:6]) % count).flatten()[: self.batch]


def _pools(dataset: Dataset, classes: list[str]) -> list[Pool]:
    """One for each size of example, the largest pool first."""
    pools = []
    for shape in sorted({example.shape for example in dataset.examples}):
        rows = [row for row, example in enumerate(dataset.examples) if example.shape == shape]
        subbands = torch.from_numpy(np.stack([dataset.examples[row] for row in rows]))
        labels = torch.tensor([[name in dataset.labels[row] for name in classes] for row in rows]).float()
        batch = max(BATCH * len(rows) // len(dataset.examples), 2)
        twice = batch // 3 if classes else batch
        origins = torch.tensor(dataset.origins)[rows]
        pools.append(Pool(subbands, labels if classes else None, batch, twice, origins=origins))
    return sorted(pools, key=lambda pool: -len(pool.subbands))


def checked_pools(dataset: Dataset) -> tuple[list[Pool], list[str]]:
    """The examples by size, and the classes. Raises DataError for too few examples, or a single class."""
    classes = sorted({name for names in dataset.labels for name in names})
    pools = _pools(dataset, classes)
    if not pools or len(pools[0].subbands) < LEAST_EXAMPLES:
        cause = f" {dataset.notes[0]}" if dataset.notes else " Give more imagery, or a smaller patch."
        raise DataError(f"Training needs {LEAST_EXAMPLES} examples, and the data gives {len(dataset.examples)}.{cause}")
    if len(classes) == 1:
        raise DataError(f"Every example has the label {classes[0]!r}. Give at least two classes, or no labels.")
    return pools, classes
