"""`train saliency`: the model behind `--roi auto`, from masks and a frozen classifier (Chamain, section 6.3.3)."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from ....definitions.errors import ModelError
from ....definitions.options import TrainOptions
from ...classification.recogniser import subband_network
from ...features.hashing import STARTING_MODEL
from ...nn.classifier import Classifier
from ...nn.device import torch_device
from ...nn.hashing import HashingNetwork
from ...nn.saliency import STRIDE, Saliency, SaliencyConfig
from ...nn.storing import network_bytes
from ...nn.wavelets import pixels, subbands_of
from ..data.masked_scenes import MaskedScenes, Piece, read_masked_scenes
from ..loop import Group, decayed
from ..results import TrainResult
from ..run import Run

CROP = 96  # pixels a side
BATCH = 12
GUIDED = 3  # the crops of a batch that the classifier sees
ZOOMS = (-1.9, 0.5)  # octaves; users' scenes are seldom at just the resolution of their masks
MISSED = 10.0  # a missed pixel loses far more quality than a needless one costs
# Equation 6.9's weights, over that of the masks.
CLASSES = 0.05
RATE = 0.05


def _coarsely(images: Tensor, step: Tensor, levels: int = 3) -> Tensor:
    """As the background of an archive would be: without the details below `step`."""
    low, details = subbands_of(images).split([1, 3], 2)
    low = _coarsely(low[:, :, 0], step / 2, levels - 1)[:, :, None] if levels > 1 else low
    return pixels(torch.cat([low, details * (2 * details.abs() > step[..., None])], 2))


class SaliencyTask:
    """Trains the network to find the masks, and to keep what the frozen `guide` needs for its classes."""

    learning_rate = 4e-3
    measure = "overlap with the masks (IoU)"

    def __init__(
        self, network: Saliency, guide: Classifier | HashingNetwork, scenes: MaskedScenes, options: TrainOptions
    ) -> None:
        """The right-hand strip of each piece is kept for validation."""
        self._device = torch_device(options.device)
        self._rgb = scenes.rgb
        self.module: torch.nn.Module = network.to(self._device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._guide = guide.requires_grad_(False).to(self._device)
        self._shown = [n * scenes.bands // guide.config.bands for n in range(guide.config.bands)]
        self._pieces = []
        self._validation = []
        for piece in scenes.pieces:
            _, height, width = piece.layers.shape
            strip = max(round(options.validation * width / STRIDE), 1) * STRIDE
            self._pieces.append(piece._replace(layers=piece.layers[..., :-strip]))
            self._validation.append(piece.layers[None, :, : height // STRIDE * STRIDE, -strip:].to(self._device))
        self._chances = torch.tensor([float(piece.layers[-1].sum()) + 1 for piece in self._pieces])
        self.fingerprint = repr((network.config, options.validation, [float(p.layers.sum()) for p in scenes.pieces]))

    def groups(self) -> list[Group]:
        """The network's alone: the guide is frozen."""
        return decayed(self.module.parameters())

    @staticmethod
    def _crop(piece: Piece) -> Tensor:
        side = min(round(CROP / 2 ** float(torch.empty(()).uniform_(*ZOOMS))), *piece.layers.shape[1:])
        y, x = (int(torch.randint(extent - side + 1, ())) for extent in piece.layers.shape[1:])
        crop = functional.interpolate(
            piece.layers[None, :, y : y + side, x : x + side], CROP, mode="bilinear", antialias=True
        )
        crop = torch.rot90(crop[0], int(torch.randint(4, ())), (1, 2))
        return crop.flip(2) if torch.rand(()) < 0.5 else crop

    def _other_sensor(self, images: Tensor) -> Tensor:
        """Other contrast, colours and noise."""

        def noise(bands: int = 1) -> Tensor:
            return torch.randn(len(images), bands, 1, 1, device=images.device)

        bands = images.shape[1]
        grey = images.mean(1, keepdim=True)
        if self._rgb:
            mixed = torch.stack([image[torch.randperm(3)] if torch.rand(()) < 0.2 else image for image in images])
            images = grey + (mixed - grey) * torch.exp(0.5 * noise() - 0.2)
        images = images * torch.exp(0.2 * noise() + 0.05 * noise(bands)) + 0.25 * noise() + 0.08 * noise(bands)
        return images + torch.randn_like(images) * 0.05 * noise().abs()

    def _guidance(self, images: Tensor, region: Tensor, pieces: list[Piece]) -> Tensor:
        """Equations 6.6 and 6.7. The class to keep is the one that the classifier gives the original."""
        coarse = _coarsely(images, 0.5 + torch.rand_like(images[:, :1, :1, :1]))
        centres = torch.stack([p.centre for p in pieces])
        spreads = torch.tensor([p.spread for p in pieces])

        def opinion(scene: Tensor) -> Tensor:
            stored = scene * spreads.to(self._device)[:, None, None, None] + centres.to(self._device)
            hidden = self._guide(subbands_of(stored[:, self._shown]))
            return self._guide.heads["classes"](hidden).log_softmax(1)

        kept = opinion(coarse + region * (images - coarse))
        changed = functional.kl_div(kept, opinion(images), reduction="batchmean", log_target=True)
        bits = (images - coarse).abs().mean(1, keepdim=True)
        return CLASSES * changed + RATE * (region * bits).mean() / (bits.mean() + 1e-9)

    def backward(self, done: float) -> float:
        """Cross-entropy against the masks of random crops, plus the guide's losses on the first few."""
        pieces = [self._pieces[n] for n in torch.multinomial(self._chances, BATCH, replacement=True)]
        layers = torch.stack([self._crop(piece) for piece in pieces]).to(self._device)
        images = layers[:, :-2]
        wanted = layers[:, -2:-1].clamp(0, 1)
        valid = layers[:, -1:]
        logits = self.module(self._other_sensor(images))
        loss = functional.binary_cross_entropy_with_logits(logits, wanted, valid, pos_weight=logits.new_tensor(MISSED))
        loss = loss + self._guidance(images[:GUIDED], logits[:GUIDED].sigmoid(), pieces[:GUIDED])
        loss.backward()
        return float(loss.detach())

    def validate(self) -> float:
        """Intersection over union of the predicted region and the masks, over all validation strips."""
        both = either = 0.0
        for layers in self._validation:
            found = (self.module(layers[:, :-2])[:, 0].sign() + 1) / 2 * layers[:, -1]
            wanted = layers[:, -2]
            both = both + float((found * wanted).sum())
            either = either + float(torch.maximum(found, wanted).sum())
        return both / max(either, 1)


def train(run: Run) -> TrainResult:
    """`options.model` is the frozen classifier; by default the bundled search model, which knows 31 classes."""
    options = run.options
    path = Path(options.model or STARTING_MODEL)
    guide = subband_network(path)
    scenes = read_masked_scenes(run.data, options, run.reading)
    if "classes" not in guide.heads or not guide.config.classes:
        raise ModelError(f"{path.name} has no classes to guide by. Give a file made by train classifier.")
    if not guide.config.rgb and guide.config.bands != scenes.bands:
        raise ModelError(f"{path.name} takes {guide.config.bands} band(s), and the scenes have {scenes.bands}.")
    torch.manual_seed(0)
    network = Saliency(SaliencyConfig(scenes.bands, scenes.rgb, options.size))
    result = run.train(
        SaliencyTask(network, guide, scenes, options), scenes.files, lambda: network_bytes(run.recipe, network)
    )
    return replace(result, examples=len(scenes.pieces), notes=scenes.notes + result.notes)
