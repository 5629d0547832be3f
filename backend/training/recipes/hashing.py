"""`train hashing`: a search model from a user's own imagery."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import torch

from ...features.hashing import STARTING_MODEL, load_network
from ...models.classifiers import level_for
from ...models.files import read_bytes
from ...nn.device import torch_device
from ...nn.hashing import HashingConfig, HashingNetwork
from ...nn.storing import network_bytes
from ...search.settings import DEFAULT_BITS
from ..data.datasets import Dataset, read_dataset
from ..data.pools import checked_pools
from ..results import TrainResult
from ..run import Run
from ..tasks.hashing import HashingTask


def _network(config: HashingConfig, start: HashingNetwork | None, subbands: torch.Tensor) -> HashingNetwork:
    """With every weight of `start` that fits."""
    torch.manual_seed(0)
    network = HashingNetwork(config)
    network.begin(start, subbands)
    weights = network.state_dict()
    for name, value in start.heads.state_dict(prefix="heads.").items() if start else ():
        value = value[: config.bits] if name.startswith("heads.hash") and value.ndim else value
        if value.shape == weights[name].shape and not name.startswith("heads.classes"):
            weights[name].copy_(value)
    return network


def train(run: Run) -> TrainResult:
    """Fine-tune `options.model` or the bundled hashing network, or start from scratch. Labels are optional."""
    run.refuse_combiner("mgda")
    options = run.options
    device = torch_device(options.device)
    origin = Path(options.model or STARTING_MODEL)
    start = None if options.from_scratch else load_network(read_bytes(origin), origin.name)
    dataset = Dataset(patch=options.patch or 0)
    if start and options.model:
        dataset.bands = start.config.bands
        dataset.rgb = start.config.rgb
    pools, classes = checked_pools(read_dataset(run.data, options, dataset, run.reading))

    config = HashingConfig(
        bands=dataset.bands, bits=options.bits or DEFAULT_BITS, patch=dataset.patch, classes=classes, rgb=dataset.rgb
    )
    network = _network(config, start, pools[0].subbands)
    cells = dataset.patch >> (level_for(dataset.patch) + 1)
    rate = 1e-3 if start and start.config.bands == config.bands else 4e-3
    task = HashingTask(
        network,
        pools,
        cells=cells,
        device=device,
        activation=options.activation,
        combiner=options.combiner,
        validation=options.validation,
        learning_rate=rate,
    )
    count = len(dataset.examples)
    dataset.examples = []
    result = run.train(task, dataset.files, lambda: network_bytes("hashing", network))
    notes = dataset.notes + result.notes
    if result.score <= result.starting_score < 1:
        notes.append("Training did not improve on the model that it started from. Give it more time or more data.")
    return replace(result, examples=count, classes=classes, notes=notes)
