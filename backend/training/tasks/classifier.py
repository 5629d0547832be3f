"""What the recipes that learn classes share: their data, the network that they start from, and their task."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from ....definitions.errors import DataError, ModelError
from ...classification.recogniser import subband_network
from ...features.hashing import STARTING_MODEL
from ...models.classifiers import CLASS_LIMIT, ClassifierConfig, level_for
from ...nn.backbone import Backbone
from ...nn.classifier import Classifier
from ...nn.device import torch_device
from ..data.augment import middle_views, random_views
from ..data.datasets import Dataset, read_dataset
from ..data.pools import Pool, checked_pools
from ..loop import Group, decayed
from ..results import TrainResult
from ..run import Run
from .hash_losses import classification

BATCH = 64


class LabelledRun:
    """A run on labelled examples. Making one reads them, and the network to start from."""

    def __init__(self, run: Run, stored_units: bool = False) -> None:
        self.run = run
        options = run.options
        self.dataset = dataset = Dataset(options.patch or 0, stored_units=stored_units)
        fresh = options.from_scratch or (options.size == "paper" and not options.model)
        self.start = None if fresh else subband_network(Path(options.model or STARTING_MODEL))
        if self.start and options.model:
            if getattr(self.start.config, "size", "small") != options.size:
                raise ModelError(f"{Path(options.model).name} is not of the size {options.size}. Give its own size.")
            dataset.bands = self.start.config.bands
            dataset.rgb = self.start.config.rgb
        pools, self.classes = checked_pools(read_dataset(run.data, options, dataset, self.run.reading))
        if not 0 < len(self.classes) <= CLASS_LIMIT:
            raise DataError(
                f"The data has {len(self.classes)} classes. Give a folder for each class, a label table, or polygons."
            )
        self.pool = replace(pools[0], batch=BATCH)
        self._count = len(dataset.examples)
        dataset.examples = []
        self.config = ClassifierConfig(
            bands=dataset.bands,
            patch=dataset.patch,
            classes=self.classes,
            rgb=dataset.rgb,
            size=options.size,
            band_names=dataset.band_names,
        )
        torch.manual_seed(0)

    def coding(self, share: float) -> None:
        """Reports progress in putting the examples through the codec, before training."""
        self.run.reading(share, "Compressing examples")

    def classifier(self) -> Classifier:
        """A new network for these examples, with every weight of the starting network that fits."""
        network = Classifier(self.config)
        network.begin(self.start, self.pool.subbands)
        return network

    def train(self, task: ClassifierTask, model: Callable[[], bytes]) -> TrainResult:
        """`Run.train`, with the examples' count, classes and notes in the result."""
        result = self.run.train(task, self.dataset.files, model)
        return replace(result, examples=self._count, classes=self.classes, notes=self.dataset.notes + result.notes)


class ClassifierTask:
    """Cross-entropy on augmented subbands. Other recipes replace `scores` or `loss`."""

    measure = "accuracy"

    def __init__(self, network: Backbone, labelled: LabelledRun, module: nn.Module | None = None) -> None:
        """`module` holds `network`, and whatever else is learned."""
        options = labelled.run.options
        config = labelled.config
        pool = labelled.pool
        self.network = network
        self.device = torch_device(options.device)
        self.module: nn.Module = (module or network).to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.training, self.validation = pool.split(options.validation)
        self.cells = config.patch >> (level_for(config.patch) + 1)
        self.learning_rate = 1.5e-3 if labelled.start and labelled.start.config.bands == config.bands else 4e-3
        settings = options.rate, options.mcr, options.groups, options.decoder, options.from_scratch, options.validation
        self.fingerprint = repr((type(self).__name__, config, settings, pool.digest))

    def groups(self) -> list[Group]:
        """All of `module`, with decay on its weights."""
        return decayed(self.module.parameters())

    def views(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """A random view of each of these training examples, and their labels as shares."""
        pool = self.training
        lossy = None if pool.lossy is None else pool.lossy[rows].to(self.device)
        subbands = pool.subbands[rows].to(self.device)
        views = random_views(subbands, self.cells, twice=0, colour=pool.colour, lossy=lossy)
        return views, self.shares(pool)[rows]

    def shares(self, pool: Pool) -> Tensor:
        """The pool's labels (n, classes) on the device, scaled so that each row sums to 1."""
        if pool.labels is None:
            raise ValueError("a classifier needs labels")
        return (pool.labels / pool.labels.sum(1, keepdim=True)).to(self.device)

    def scores(self, views: Tensor) -> Tensor:
        """The logits (n, classes) of views (n, bands, 4, cells, cells)."""
        return self.network.get_submodule("heads.classes")(self.network(views))

    def loss(self, done: float) -> Tensor:
        """Of a freshly drawn batch. `done` runs from 0 to 1."""
        views, labels = self.views(self.training.draw())
        return classification(self.scores(views), labels)

    def backward(self, done: float) -> float:
        """Fill the gradients of `loss`, and return its value."""
        loss = self.loss(done)
        loss.backward()
        return float(loss.detach())

    def validate(self) -> float:
        """The share of validation examples whose likeliest class is one of their labels."""
        pool = self.validation
        parts = (pool.subbands if pool.lossy is None else pool.lossy).split(128)
        scores = torch.cat([self.scores(middle_views(part.to(self.device), self.cells)) for part in parts])
        right = self.shares(pool).gather(1, scores.argmax(1, keepdim=True)) > 0
        return float(right.float().mean() + 0 * scores.sum())  # not finite if the network is not
