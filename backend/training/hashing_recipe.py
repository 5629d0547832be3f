"""`train hashing`: a search model from a user's own imagery."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ..errors import DataError
from ..networks.device import torch_device
from ..networks.hashing import HashingConfig, HashingNetwork
from ..networks.model_file import read_bytes
from ..options import TrainOptions
from ..parallel import Progress
from ..results import TrainResult
from ..search.encoder import BUNDLED, load_network, network_bytes
from ..search.settings import DEFAULT_BITS
from ..search.subbands import level_for
from .datasets import Dataset, read_dataset
from .hashing_task import HashingTask, Pool
from .run import Run

LEAST_EXAMPLES = 5
BATCH = 48


def _pools(dataset: Dataset, classes: list[str]) -> list[Pool]:
    """One for each size of example, the largest pool first."""
    pools = []
    for shape in sorted({example.shape for example in dataset.examples}):
        rows = [row for row, example in enumerate(dataset.examples) if example.shape == shape]
        subbands = torch.from_numpy(np.stack([dataset.examples[row] for row in rows]))
        labels = torch.tensor([[name in dataset.labels[row] for name in classes] for row in rows]).float()
        batch = max(BATCH * len(rows) // len(dataset.examples), 2)
        pools.append(Pool(subbands, labels if classes else None, batch, batch // 3 if classes else batch))
    return sorted(pools, key=lambda pool: -len(pool.subbands))


def _network(config: HashingConfig, start: HashingNetwork | None, subbands: torch.Tensor) -> HashingNetwork:
    """With every weight of `start` that fits."""
    torch.manual_seed(0)
    network = HashingNetwork(config)
    weights = network.state_dict()
    for name, value in start.state_dict().items() if start else ():
        value = value[: config.bits] if name.startswith("heads.hash") and value.ndim else value
        if value.shape == weights[name].shape and not name.startswith("heads.classes"):
            weights[name].copy_(value)
    if not (config.rgb or (start and not start.config.rgb)):
        network.centre.copy_(subbands[:2000, :, 0].mean((0, 2, 3)))
        network.spread.copy_(subbands[:2000, :, 0].std((0, 2, 3)).clamp(min=1e-20))
    return network


def checked_pools(dataset: Dataset) -> tuple[list[Pool], list[str]]:
    """And the classes."""
    classes = sorted({name for names in dataset.labels for name in names})
    pools = _pools(dataset, classes)
    if not pools or len(pools[0].subbands) < LEAST_EXAMPLES:
        cause = f" {dataset.notes[0]}" if dataset.notes else " Give more imagery, or a smaller patch."
        raise DataError(f"Training needs {LEAST_EXAMPLES} examples, and the data gives {len(dataset.examples)}.{cause}")
    if len(classes) == 1:
        raise DataError(f"Every example has the label {classes[0]!r}. Give at least two classes, or no labels.")
    return pools, classes


def train_hashing(
    recipe: str, data: list[Path], output: Path, options: TrainOptions, progress: Progress
) -> TrainResult:
    run, device, origin = (
        Run(data, output, options, progress),
        torch_device(options.device),
        Path(options.model or BUNDLED),
    )
    start = None if options.from_scratch else load_network(read_bytes(origin), origin.name)
    dataset = Dataset(patch=options.patch or 0)
    if start and options.model:
        dataset.bands, dataset.rgb = start.config.bands, start.config.rgb
    pools, classes = checked_pools(read_dataset(data, options, dataset, run.reading))

    config = HashingConfig(dataset.bands, options.bits or DEFAULT_BITS, dataset.patch, classes, dataset.rgb)
    network, cells = _network(config, start, pools[0].subbands), dataset.patch >> (level_for(dataset.patch) + 1)
    rate = 1e-3 if start and start.config.bands == config.bands else 4e-3
    task = HashingTask(network, pools, cells, device, options.activation, options.combiner, options.validation, rate)
    count, dataset.examples = len(dataset.examples), []
    result = run.train(task, dataset.files, lambda: network_bytes(network))
    notes = dataset.notes + result.notes
    if result.score <= result.starting_score < 1:
        notes.append("Training did not improve on the model that it started from. Give it more time or more data.")
    return replace(result, examples=count, classes=classes, notes=notes)
