"""`train adapt`: fine-tunes the default codec's context model and tables to a user's imagery."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch

from ....definitions.errors import ModelError
from ....definitions.options import TrainOptions
from ...entropy.constants import PASSES
from ...entropy.model import ContextModel, find_model
from ...models.codecs import CodecConfig, model_at
from ...models.files import model_bytes
from ...nn.context import ContextNetwork
from ...nn.device import torch_device
from ...resources import LOSSY_MODELS
from ..context.loss import BATCH, loss
from ..context.recording import Recorder, encode_lossy
from ..context.tables import refit_tables
from ..data.chips import Chips, read_chips
from ..loop import Group
from ..results import TrainResult
from ..run import Run

ROUNDS = 4  # the contexts depend on the model's own decisions, so they are recorded afresh this often
ROUND_SAMPLES = 8_000_000
ROUND_CROPS = 200  # small ones take far longer for their samples
KEPT_EXAMPLES = 1_500_000


def _as_codes(block: np.ndarray, is_integer: bool) -> np.ndarray:
    """The recorder's steps suit integers, so floats get 1,000 or so to their deviation."""
    return block.astype(np.float64) * (1 if is_integer else 1000 / max(float(block.std()), 1e-30))


class AdaptTask:
    """Trains the context network on what it sees while the real encoder codes crops of the user's imagery."""

    learning_rate = 2e-3
    measure = ""

    def __init__(self, start: ContextModel, chips: Chips, options: TrainOptions) -> None:
        self._start = start
        self._chips = chips
        self._device = torch_device(options.device)
        self._network = ContextNetwork.from_integers(start)
        self.module: torch.nn.Module = self._network
        self.fingerprint = repr((chips.digest, options.size, options.model))
        # A trial run of a few steps need not wait for a full recording.
        self._samples = min(ROUND_SAMPLES, 200_000 * (options.steps or 1000), int(2e7 * options.minutes))
        self._samples = min(self._samples, ROUND_CROPS * chips.training[0].size)
        self._round = -1
        self._examples = self._recorded(start, chips.training, self._samples // 20, 1)
        self._network.recentre(torch.stack([rows.mean(0).round() for rows in self._examples]))
        self._network.to(self._device)
        self._validation = self._recorded(start, chips.validation, self._samples // 8, 0.25)
        self.best_score = -math.inf
        self._best_weights = deepcopy(self._network.state_dict())

    def _record(self, model: ContextModel, blocks: list[np.ndarray], samples: int, share: float) -> Recorder:
        recorder = Recorder(model, np.random.default_rng(int(torch.randint(1 << 30, ()))), share)
        chips = replace(self._chips, training=blocks)
        while samples > 0:
            crop = chips.crop(256)
            recorder.record(encode_lossy, _as_codes(crop, chips.is_integer))
            samples -= crop.size
        return recorder

    def _recorded(
        self, model: ContextModel, blocks: list[np.ndarray], samples: int, share: float
    ) -> list[torch.Tensor]:
        return [torch.from_numpy(np.concatenate(part)) for part in self._record(model, blocks, samples, share).examples]

    def _model(self) -> ContextModel:
        """A filter, if the model has one, stays as it is."""
        own = self._network.integers()
        start = self._start.tensors
        return ContextModel(
            start | {name: np.concatenate([value, start[name][PASSES:]]) for name, value in own.items()}
        )

    def tensors(self) -> dict[str, np.ndarray]:
        """With the weights that did best on validation, since a long run on little imagery overfits."""
        self._network.load_state_dict(self._best_weights)
        model = self._model()
        tally = self._record(model, self._chips.training, self._samples, share=0).tally
        return model.tensors | refit_tables(tally, model.tensors)

    def groups(self) -> list[Group]:
        """All weights at one rate, without decay."""
        return [Group(list(self._network.parameters()), 1.0, 0.0)]

    def _loss(self, examples: list[torch.Tensor], count: int) -> torch.Tensor:
        batch = torch.stack([rows.index_select(0, torch.randint(len(rows), (count,))) for rows in examples])
        return loss(self._network, batch.to(self._device), trellis=True)

    def backward(self, done: float) -> float:
        """One batch of recorded examples, which are recorded afresh at the start of each round."""
        if int(done * ROUNDS) != self._round:
            self._round = int(done * ROUNDS)
            share = min(KEPT_EXAMPLES / self._samples, 1)
            self._examples = self._recorded(self._model(), self._chips.training, self._samples, share)
        value = self._loss(self._examples, BATCH)
        value.backward()
        return float(value.detach())

    def validate(self) -> float:
        """The loss on validation examples, negated. The best weights so far are kept."""
        torch.manual_seed(0)
        score = -float(self._loss(self._validation, 16 * BATCH))
        if score > self.best_score:
            self.best_score = score
            self._best_weights = deepcopy(self._network.state_dict())
        return score


def train(run: Run) -> TrainResult:
    """Start from the bundled model of `options.size`, or from an earlier adapted one; end with a trial."""
    options = run.options
    base = LOSSY_MODELS["best" if options.size == "paper" else "default"]
    config = CodecConfig(run.recipe, options.size, base=base)
    start = find_model(base)
    if options.model:
        earlier = model_at(options.model)
        if earlier.config.network != run.recipe:
            raise ModelError(f"{earlier.name} was not made by adapt, so this recipe cannot go on from it.")
        config = earlier.config
        start = earlier.context_model
    chips = read_chips(run.data, options, config, run.reading)
    torch.manual_seed(0)
    task = AdaptTask(start, chips, options)
    result = run.train(task, chips.files, lambda: model_bytes(run.recipe, config, task.tensors()))
    return run.tried(replace(result, score=task.best_score, examples=len(chips.training)), chips)
