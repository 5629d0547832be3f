"""`train joint-hashing`: a hash head on a trained codec's latents (Xiang, section 3.2.2, equation 3.17)."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ....definitions.errors import ModelError, OptionError
from ....definitions.options import TrainOptions
from ....definitions.registry import RECIPES
from ...codec.neural.base import LatentCodec
from ...codec.neural.latent_hashing import LatentHashing
from ...codec.neural.loading import codec_bytes, load_codec
from ...codec.neural.prior import quantised
from ...models.classifiers import level_for
from ...models.codecs import model_at
from ...nn.device import torch_device
from ...nn.wavelets import pixels
from ...search.settings import DEFAULT_BITS
from ..data.chips import read_chips
from ..data.datasets import Dataset, read_dataset
from ..data.pools import Pool, checked_pools
from ..loop import Group
from ..results import TrainResult
from ..run import Run
from ..tasks.codec import parameter_groups, squared_error
from ..tasks.hashing import HashingTask
from ..tasks.multitask import mgda_backward

CODEC_LR_SCALE = 1e-4  # the thesis's learning rates are 1e-7 for the codec and about 1e-3 for the head
THROUGH_CODEC = 4  # the images of a batch whose gradients reach the codec, which is most of a step's time


class JointTask(HashingTask):
    """Trains the head by the hashing losses, while MGDA keeps the codec's rate and distortion low."""

    def __init__(self, codec: LatentCodec, head: LatentHashing, pools: list[Pool], options: TrainOptions) -> None:
        device = torch_device(options.device)
        cells = codec.config.patch // 2
        super().__init__(
            head,
            pools,
            cells=cells,
            device=device,
            activation=options.activation,
            combiner=options.combiner,
            validation=options.validation,
            learning_rate=4e-3,
        )
        self.module = self._codec = codec.to(device)
        self.fingerprint += repr(codec.config)

    def groups(self) -> list[Group]:
        """The head's, and the codec's at a far lower learning rate."""
        return super().groups() + parameter_groups(self._codec, CODEC_LR_SCALE)

    def inputs(self, views: Tensor) -> Tensor:
        """The codec's latents of these subbands, (n, channels, 1, rows, columns). Training quantises most of them."""
        codec = self._codec
        config = self._codec.config
        self._images = (pixels(views) - views.new_tensor(config.centre)[:, None, None]) / config.spread
        with torch.no_grad():
            rest = [codec.analyse(self._images[THROUGH_CODEC:])] if len(views) > THROUGH_CODEC else []
        latents = torch.cat([codec.analyse(self._images[:THROUGH_CODEC]), *rest])
        if codec.training:  # the head has to serve the encoder's latents and the bitstream's alike
            steps = 2 ** codec.draw_levels(latents)
            latents = torch.where(torch.rand_like(steps) < 0.7, quantised(latents / steps) * steps, latents)
        return latents[:, :, None]

    def backward(self, done: float) -> float:
        """The hashing losses, whose sum is returned, and then MGDA on the first images of the same batch."""
        hashing = super().backward(done)
        images = self._images[:THROUGH_CODEC].detach()
        levels = self._codec.draw_levels(images)
        coded = self._codec(images, levels)
        distortion = self._codec.in_bits(squared_error(coded.image, images), levels)
        parameters = [parameter for group in parameter_groups(self._codec) for parameter in group.parameters]
        mgda_backward(distortion, coded.bits.sum() / images.numel(), parameters)
        return hashing


def train(run: Run) -> TrainResult:
    """Give the codec `options.model` a hash head, and end with a trial of the codec."""
    run.refuse_combiner("mgda")
    options = run.options
    if not options.model:
        raise OptionError("joint-hashing builds on a codec. Train one with hyperprior first, and give it as the model.")
    start = model_at(options.model)
    codec = load_codec(start) if RECIPES[start.config.network].network else None
    if not isinstance(codec, LatentCodec):
        raise ModelError(f"{start.name} has no latents to hash. Give a hyperprior, spectral-spatial or roi model.")
    dataset = Dataset(options.patch or 64, start.config.bands, stored_units=True, band_names=start.config.band_names)
    if dataset.patch % codec.stride or level_for(dataset.patch):
        raise OptionError(f"patch must be a multiple of {codec.stride} below 128 for this model, not {dataset.patch}.")
    pools, classes = checked_pools(read_dataset(run.data, options, dataset, run.reading))
    rasters = dataset.rasters
    chips = read_chips(rasters[:: len(rasters) // 100 + 1], options, start.config, run.reading)
    torch.manual_seed(0)
    codec.config = replace(codec.config, code_bits=options.bits or DEFAULT_BITS, patch=dataset.patch, classes=classes)
    codec.head = head = LatentHashing(codec.config, codec.channels)
    task = JointTask(codec, head, pools, options)
    count = len(dataset.examples)
    dataset.examples = []
    result = run.train(task, dataset.files, lambda: codec_bytes(run.recipe, codec))
    return run.tried(replace(result, examples=count, classes=classes, notes=dataset.notes + result.notes), chips)
