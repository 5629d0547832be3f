"""`train task-codec`: an encoder, a context model and a classifier, for rate against accuracy (Chamain, 5.17, 8.12)."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ....definitions.errors import DataError, OptionError
from ...codec.neural.loading import codec_bytes
from ...codec.neural.task_codec import TaskCodec
from ...models.codecs import BAND_LIMIT, TASK_PATCHES, CodecConfig
from ...resources import LOSSY_MODELS
from ..loop import Group, decayed
from ..results import TrainResult
from ..run import Run
from ..tasks.classifier import ClassifierTask, LabelledRun
from ..tasks.hash_losses import classification

DEFAULT_RATES = {False: 0.01, True: 0.08}  # bits a sample, without and with a decoder
PICTURE = 3.0  # γ, the weight of the decoder's squared error
GROUPING = 0.3  # the weight of how well the groups divide the patches
STEP = 1 / 256  # spreads; samples are rounded to 1/64 of this before the encoder


def _entropy(shares: Tensor) -> Tensor:
    return -(shares * (shares + 1e-9).log()).sum(-1).mean()


class TaskCodecTask(ClassifierTask):
    """Trains the codec and its classifier together. `bits` is a patch's mean in the batch last validated."""

    def __init__(self, codec: TaskCodec, labelled: LabelledRun, bits: float) -> None:
        """`bits` is the target for a patch. The weight β of the rate is steered towards it."""
        holder = torch.nn.ModuleList([codec])
        holder.register_buffer("log_weight", torch.tensor(math.log(0.05 / bits)))
        super().__init__(codec.classifier, labelled, holder)
        self._codec = codec
        self._target = bits
        self.bits = 0.0

    def groups(self) -> list[Group]:
        """The profiles learn faster than the rest, and do not decay."""
        profiles = self._codec.profiles
        rest = (value for name, value in self._codec.named_parameters() if not name.startswith("profiles."))
        fast = [profiles.centres, profiles.octaves, *(c.get_parameter("2.bias") for c in profiles.contexts)]
        slow = [value for value in profiles.parameters() if all(value is not other for other in fast)]
        return [*decayed(rest), Group(fast, 12.0, 0.0), Group(slow, 1.5, 0.0)]

    def scores(self, views: Tensor) -> Tensor:
        """The logits (n, classes), from the latents of the views. Sets `bits`."""
        latents, bits, _ = self._codec.profiles(self._codec.encode(views))
        self.bits = float(bits.mean())
        return super().scores(latents)

    def loss(self, done: float) -> Tensor:
        """Cross-entropy + β × bits, plus the terms of the groups and of any decoder. Moves β a little."""
        codec = self._codec
        views, labels = self.views(self.training.draw())
        latents, bits, groups = codec.profiles(codec.encode(views))
        log_weight = self.module.get_buffer("log_weight")
        log_weight += 0.04 * (bits.detach().mean() / self._target).log().clamp(-1, 1)
        log_weight.clamp_(math.log(1e-3 / self._target), math.log(5 / self._target))
        loss = classification(super().scores(latents), labels) + log_weight.exp() * bits.mean()
        # Without this, the group that happens to be cheapest at first would take every patch.
        loss = loss + GROUPING * (_entropy(groups.softmax(1)) - _entropy(groups.softmax(1).mean(0)))
        if codec.config.decoder:
            loss = loss + PICTURE * (codec.picture(latents) - codec.normalised(views[:, :, 0])).square().mean()
        return loss


def train(run: Run) -> TrainResult:
    """Write a codec whose archives can be classified, at about `options.rate` bits a sample."""
    options = run.options
    if options.patch not in (None, *TASK_PATCHES):
        raise OptionError(
            f"patch must be one of {', '.join(map(str, TASK_PATCHES))} for task-codec, not {options.patch}."
        )
    labelled = LabelledRun(run, stored_units=True)
    own = labelled.config
    low = labelled.pool.subbands[:2000, :, 0].double()
    if own.patch not in TASK_PATCHES:
        raise DataError(
            f"task-codec cannot take the images' size of {own.patch} pixels. Give a patch of 32, 64, 128 or 256."
        )
    if own.bands > BAND_LIMIT:
        raise DataError(f"A network takes at most {BAND_LIMIT} bands, and the imagery has {own.bands}.")
    centre = low.mean((0, 2, 3))
    spread = max(float((low - centre[:, None, None]).std()), 1e-20)
    config = CodecConfig(
        network=run.recipe,
        size=own.size,
        bands=own.bands,
        band_names=own.band_names,
        centre=centre.tolist(),
        spread=spread,
        step=STEP,
        fixed=True,
        base=LOSSY_MODELS["default"],
        patch=own.patch,
        classes=own.classes,
        rgb=own.rgb,
        groups=options.groups,
        decoder=options.decoder,
    )
    codec = TaskCodec(config)
    codec.classifier.begin(labelled.start, labelled.pool.subbands)
    samples = own.bands * own.patch**2
    task = TaskCodecTask(codec, labelled, (options.rate or DEFAULT_RATES[options.decoder]) * samples)
    result = labelled.train(task, lambda: codec_bytes(run.recipe, codec))
    note = f"By its own estimate, a patch takes {task.bits / 8:.1f} bytes, or {task.bits / samples:.4f} bits a sample."
    return replace(result, notes=[*result.notes, note])
