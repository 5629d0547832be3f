"""Trains the enhancer through Li and Hou's three stages, on images that the default codec has really coded."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...nn.device import half_precision
from ...nn.enhancer import STRIDE, Enhancer, local_mean, softened
from ...nn.grain import Grain
from ...nn.layers import conv, straight_through
from ..data.degrading import through_codec
from ..loop import Group
from .perceptual import Perceptual

STAGE_ENDS = (0.1, 0.16)  # the shares of the run at which stages I and II end
LOW_RATES = (0.07, 0.6)  # bits a pixel of three bands
HIGH_RATES = (0.6, 3.0)
PAIRS = 300  # coding is slow, so recent images are kept and cropped many times
STEPS_A_PAIR = 5
# The lengths of their gradients beside that of the reconstruction loss (equations 7 and 14).
PERCEPTUAL = 0.2
ADVERSARIAL = 0.1
MESH = 20.0  # the weight of the loss against regular patterns
SPREADS = 0.01  # the weight of the grain's loss
JUDGED = 2  # the images of a batch that meet the discriminator and the teacher


class Pair(NamedTuple):
    """(…, bands, height, width), in steps above the darkest sample."""

    original: Tensor
    decoded: Tensor


def coded_pair(image: np.ndarray, bits: float, least: int) -> Pair:
    """`image`, mirrored out to `least` pixels a side, and its decode at `bits` a pixel of three bands."""
    image = np.pad(image, [(0, 0), *((0, max(least - side, 0)) for side in image.shape[1:])], "symmetric")
    image = image.astype(np.float64) - image.min()
    decoded, step = through_codec(image, bits / 3)
    return Pair(*(torch.from_numpy(each / step).float() for each in (image, decoded.clip(0, image.max()))))


def _discriminator(bands: int, width: int) -> nn.Module:
    """Judges each square of about 40 pixels."""
    sizes = zip((bands, width, 2 * width), (width, 2 * width, 4 * width))
    layers = (layer for a, b in sizes for layer in (nn.Conv2d(a, b, 4, stride=2, padding=1), nn.LeakyReLU(0.2)))
    return nn.Sequential(*layers, conv(4 * width, 1))


class EnhancerTask:
    """Trains the enhancer against a discriminator. The share of the run that is done decides the stage."""

    measure = "PSNR gained in dB, which texture may make negative"

    def __init__(
        self,
        network: Enhancer,
        draw: Callable[[], np.ndarray],
        validation: list[np.ndarray],
        perceptual: Perceptual,
        device: torch.device,
        trained: bool = False,
    ) -> None:
        """`draw` gives an image (bands, height, width). A network that is `trained` goes on in stage III."""
        paper = network.config.size == "paper"
        self._network = network
        self._draw = draw
        self._device = device
        self._perceptual = perceptual.to(device)
        self._judge = _discriminator(network.config.bands, 64 if paper else 16)
        self.module: nn.Module = nn.ModuleList([network, self._judge])
        self._ends = STAGE_ENDS if network.config.codebook and not trained else (0, 0)
        self.module.register_buffer("taught", torch.tensor(not self._ends[0]))
        self.module.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._side = 256 if paper else 96
        self._count = 2 if paper else 6
        self.learning_rate = 2e-4 if paper else 1.5e-3
        self.fingerprint = repr((network.config, trained))
        self._pairs: list[Pair] = []
        self._drawn = 0
        whole = STRIDE * network.shape.window
        held = (coded_pair(image, 0.1 * 2 ** (n % 3), whole) for n, image in enumerate(validation))
        self._validation = [
            Pair(*(t[None, :, : t.shape[1] // whole * whole, : t.shape[2] // whole * whole].to(device) for t in pair))
            for pair in held
        ]

    def groups(self) -> list[Group]:
        """The enhancer's, and the discriminator's at half the learning rate."""
        return [Group(list(self._network.parameters()), 1.0, 0.01), Group(list(self._judge.parameters()), 0.5, 0.0)]

    def _crop(self) -> Tensor:
        pair = torch.stack(self._pairs[int(torch.randint(len(self._pairs), ()))])
        y, x = (int(torch.randint((side - self._side) // 4 + 1, ())) * 4 for side in pair.shape[2:])
        return pair[..., y : y + self._side, x : x + self._side]

    def _batch(self) -> Pair:
        if len(self._pairs) < PAIRS // 3 or self._drawn % STEPS_A_PAIR == 0:
            low, high = np.log(LOW_RATES if torch.rand(()) < 0.85 else HIGH_RATES)
            bits = math.exp(low + (high - low) * float(torch.rand(())))
            self._pairs = [*self._pairs[1 - PAIRS :], coded_pair(self._draw(), bits, self._side)]
        self._drawn += 1
        return Pair(*torch.stack([self._crop() for _ in range(self._count)], 1).to(self._device))

    def _verdicts(self, images: Tensor) -> Tensor:
        with half_precision(self._device):
            return self._judge(softened(images - local_mean(images))).float()

    def _image_gradient(self, made: Tensor, originals: Tensor, grain: Tensor | int = 0) -> tuple[Tensor, Tensor]:
        """The reconstruction loss, and the gradient of all of equation 4's losses. Trains the discriminator too."""
        made = made.detach().requires_grad_()
        bands = originals.shape[1]
        shown = [n * bands // 3 for n in range(3)]
        top = originals.amax((1, 2, 3), keepdim=True) + 1e-6
        plain = functional.smooth_l1_loss(made, originals, beta=0.5)  # plain L1 smooths texture away
        seen = self._perceptual(*(0.2 + 0.8 * each[:, shown] / top for each in (made + grain, originals)))
        fake = self._verdicts((made + grain)[:JUDGED])
        real = self._verdicts(originals[:JUDGED])
        gradient = torch.autograd.grad(plain, made)[0]
        lengths = gradient.flatten(1).norm(dim=1)
        for weight, loss in ((PERCEPTUAL, seen), (ADVERSARIAL, functional.softplus(-fake).mean())):
            own = torch.autograd.grad(loss, made, retain_graph=True)[0]
            gradient += own * (weight * lengths / (own.flatten(1).norm(dim=1) + 1e-12))[:, None, None, None]
        (functional.softplus(fake) + functional.softplus(-real)).mean().backward(inputs=list(self._judge.parameters()))
        return plain.detach(), gradient

    def _codebook_step(self, originals: Tensor) -> Tensor:
        """Equation 6."""
        codebook = self._network.codebook
        mean = local_mean(originals)
        with half_precision(self._device):
            vectors = self._network.teacher(originals - mean)[1]
        codes = codebook.vectors(codebook.nearest(vectors))
        with half_precision(self._device):
            made = mean + codebook(straight_through(vectors, codes))
        closeness = (vectors.detach() - codes).square().mean() + 0.25 * (vectors - codes.detach()).square().mean()
        loss, gradient = self._image_gradient(made, originals)
        ((made * gradient).sum() + closeness).backward()
        return loss

    def _lookup_loss(self, originals: Tensor, vectors: Tensor, logits: Tensor) -> Tensor:
        """Equation 9."""
        with torch.no_grad():
            with half_precision(self._device):
                taught = self._network.teacher(originals - local_mean(originals))[1]
            numbers = self._network.codebook.nearest(taught)
            codes = self._network.codebook.vectors(numbers)
        return (vectors - codes).square().mean() + 0.5 * functional.cross_entropy(logits.float(), numbers)

    def backward(self, done: float) -> float:
        """One batch of the current stage. Returns the reconstruction loss, or in stage II that of the codes."""
        network = self._network
        originals, decoded = self._batch()
        if done < self._ends[0]:
            return float(self._codebook_step(originals))
        taught = self.module.get_buffer("taught")
        if not taught:
            network.encoder.load_state_dict(network.teacher.state_dict())
            taught.fill_(True)
        details = decoded - local_mean(decoded)
        if done < self._ends[1]:
            with half_precision(self._device):
                features, vectors = network.encoder(details)
                logits = network.predictor(features[-1])
            loss = self._lookup_loss(originals, vectors, logits)
            loss.backward()
            return float(loss.detach())
        with half_precision(self._device):
            correction, spreads, vectors, logits = network(details)
        corrected = decoded + correction.detach()
        with torch.no_grad():
            grain = network.integration.grain(spreads, torch.randn_like(decoded[:, :1]))
        loss, gradient = self._image_gradient(corrected, originals, grain)
        mesh = functional.pixel_unshuffle(correction, STRIDE).mean((2, 3)).square().mean()
        total = (correction * gradient).sum() + MESH * mesh + SPREADS * Grain.loss(spreads, originals - corrected)
        if logits is not None:  # equation 13; errors in steps are small, so the codes' loss is scaled to them
            total = total + 0.002 * self._lookup_loss(originals[:JUDGED], vectors[:JUDGED], logits[:JUDGED])
        total.backward()
        return float(loss)

    def validate(self) -> float:
        """The PSNR that enhancement gains, in dB."""
        gains = []
        for original, decoded in self._validation:
            change = self._network.change(decoded - local_mean(decoded), torch.randn_like(decoded[:, :1]))
            before, after = ((each - original).square().mean() + 1e-12 for each in (decoded, decoded + change))
            gains.append(10 * float(torch.log10(before / after)))
        return float(np.mean(gains))
