"""`train task-steps`: the default codec's step in each subband, learned with a classifier (Chamain's QuanNet).

The steps are first learned through a differentiable stand-in for the codec. Then they are fixed, and the classifier
goes on with what the real codec makes of the examples.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from ....definitions.errors import DataError
from ...codec.neural.lapped import mixed, principal_axes
from ...models.classifiers import level_for
from ...models.subband_steps import BAND_LIMIT, FINEST, SubbandSteps
from ...nn.classifier import Classifier
from ...nn.layers import straight_through
from ...nn.storing import network_bytes
from ...nn.wavelets import pixels, subbands_of
from ..data.degrading import compressed
from ..loop import Group, decayed
from ..results import TrainResult
from ..run import Run
from ..tasks.classifier import ClassifierTask, LabelledRun
from ..tasks.hash_losses import classification

DEFAULT_RATE = 0.1  # bits a sample
LEARNING_ENDS = 0.55  # the share of the run in which the steps move
OCTAVES = 2.5  # how far a step may lie from the mean, either way
STEPS_LR_SCALE = 25


class Quantiser(nn.Module):
    """The Quan block of figure 4.3, for every level, orientation and principal component."""

    axes: Tensor
    offset: Tensor

    def __init__(self, examples: Tensor, cells: int, rate: float) -> None:
        super().__init__()
        self._rate = rate
        self.levels = min((cells & -cells).bit_length(), (cells // 4).bit_length())
        self.octaves = nn.Parameter(torch.zeros(self.levels + 1, examples.shape[1], 3))  # the last: all the rest
        self.register_buffer("axes", principal_axes(examples[:500, :, 0], examples.shape[1]).clamp(-1, 1))
        self.register_buffer("offset", examples[:500, :, 0].std().clamp(min=1e-20).log2())  # of all steps, in octaves

    def _relative(self) -> Tensor:
        octaves = OCTAVES * torch.tanh(self.octaves / OCTAVES)[..., None, None]
        return torch.cat([octaves[:-1], octaves[-1:, :, :1].expand_as(octaves[-1:])])

    def _pyramid(self, views: Tensor) -> tuple[list[Tensor], Tensor]:
        """Orthonormal coefficients of each level and of the rest, and the means."""
        subbands = mixed(self.axes, views.flatten(2, 3)).unflatten(2, (4, -1))
        levels = list[Tensor]()
        for level in range(1, self.levels + 1):
            subbands = subbands_of(subbands[:, :, 0]) if levels else subbands
            levels.append(subbands[:, :, 1:] * 2**level)
        means = subbands[:, :, :1].mean((3, 4), keepdim=True)
        return [*levels, (subbands[:, :, :1] - means) * 2**self.levels], means

    def _shares(self, levels: list[Tensor]) -> Tensor:
        """Moves `offset` towards the rate. Returns each step's share in the slope of the rate."""
        octaves = (self._relative() + self.offset).detach().requires_grad_()
        with torch.enable_grad():
            squares = [(level[:24] / torch.exp2(own[:, : level.shape[2]])) ** 2 for level, own in zip(levels, octaves)]
            # The survey's estimate of the real coder's bits.
            bits = torch.stack([(0.7 * torch.log2(1 + 1.5 * s) * s / (s + 0.7)).sum() for s in squares]).sum()
            slopes = torch.autograd.grad(bits, octaves)[0]
        rate = bits.detach() / sum(square.numel() for square in squares)
        self.offset += 0.15 * torch.log2(rate / self._rate + 1e-3)
        return slopes / (slopes.sum() - 1e-20)

    def settle(self, views: Tensor) -> None:
        """Bring the steps to the rate on these views, before training starts."""
        for _ in range(40):
            self._shares(self._pyramid(views)[0])

    def forward(self, views: Tensor) -> Tensor:
        """The quantised views. The gradient is that at a constant rate: a finer step makes the rest coarser."""
        levels, means = self._pyramid(views)
        octaves = self._relative()
        if self.training:
            spent = (self._shares(levels) * octaves).sum()
            octaves = octaves - (spent - spent.detach())
        coded = []
        for details, own in zip(levels, torch.exp2(octaves + self.offset)):
            step = own[:, : details.shape[2]]
            values = details / step
            coded.append(straight_through(values, values.sign() * (values.abs() + 0.33).floor()) * step)
        subbands = coded.pop() / 2**self.levels + means
        for level in range(self.levels, 0, -1):
            low = subbands if level == self.levels else pixels(subbands)[:, :, None]
            subbands = torch.cat([low, coded.pop() / 2**level], 2)
        return mixed(self.axes.T, subbands.flatten(2, 3)).unflatten(2, (4, -1))

    def steps(self, unread: int = 0) -> SubbandSteps:
        """The `unread` finest levels are of no use to the classifier, and get the coarsest step."""
        octaves = self._relative().detach()[..., 0, 0].mT.flatten(1)
        gains = (FINEST * torch.exp2(octaves.min() - octaves)).round().int().tolist()
        axes = [[round(value, 5) for value in row] for row in self.axes.tolist()]
        return SubbandSteps(axes, [[FINEST // 64] * len(gains[0])] * unread + gains)


class StepsTask(ClassifierTask):
    """Trains the classifier with the `Quantiser` until LEARNING_ENDS, and then on the real codec's output."""

    def __init__(self, network: Classifier, labelled: LabelledRun, rate: float) -> None:
        """`rate` is for the samples of the examples, which may be fewer than those of their patches."""
        self.quantiser = Quantiser(labelled.pool.subbands, labelled.pool.subbands.shape[-1], rate)
        super().__init__(network, labelled, nn.ModuleList([network, self.quantiser]))
        self._rate = rate
        self._real = False
        self._progress = labelled.run.pause
        self.quantiser.settle(self.views(self.training.draw())[0])

    def groups(self) -> list[Group]:
        """The classifier's, and the steps at a far higher learning rate."""
        return [*decayed(self.network.parameters()), Group([self.quantiser.octaves], STEPS_LR_SCALE, 0.0)]

    def scores(self, views: Tensor) -> Tensor:
        """The logits (n, classes). Views are quantised first, unless the real codec has already coded them."""
        return super().scores(views if self._real else self.quantiser(views))

    def loss(self, done: float) -> Tensor:
        """Cross-entropy. The first call after LEARNING_ENDS puts every example through the real codec."""
        if done > LEARNING_ENDS and not self._real:
            both = torch.cat([self.training.subbands, self.validation.subbands])
            coded = compressed(both, self._rate, self._progress, self.quantiser.steps())
            self.training = replace(self.training, subbands=coded[: len(self.training.subbands)])
            self.validation = replace(self.validation, subbands=coded[len(self.training.subbands) :])
            self._real = True
        views, labels = self.views(self.training.draw())
        return classification(self.scores(views), labels)


def train(run: Run) -> TrainResult:
    """Write a classifier whose file also holds the steps and their rate, for `compress` to use."""
    labelled = LabelledRun(run)
    rate = run.options.rate or DEFAULT_RATE
    if labelled.config.bands > BAND_LIMIT:
        raise DataError(f"task-steps takes at most {BAND_LIMIT} bands, and the imagery has {labelled.config.bands}.")
    network = labelled.classifier()
    level = level_for(labelled.config.patch)
    task = StepsTask(network, labelled, min(rate * 4**level, 6))

    def model() -> bytes:
        network.config = replace(network.config, steps=task.quantiser.steps(level), rate=rate)
        return network_bytes(run.recipe, network)

    return labelled.train(task, model)
