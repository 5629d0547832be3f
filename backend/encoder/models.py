"""Tells what the `model` of a compression is, before any work: a codec, learned steps, or what predicts the region."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...definitions.errors import OptionError
from ...definitions.options import AUTO, CompressOptions
from ...definitions.registry import DEFAULT_CODEC
from ..codec.protocol import LossyCodec, make_codec
from ..models.classifiers import ClassifierConfig, classifier_file
from ..models.codecs import user_model
from ..models.files import read_bytes, recipe_of


class Models(NamedTuple):
    """The lossy codec of a compression, the name of its model for messages, and any learned steps."""

    codec_name: str
    codec: LossyCodec
    file_name: str = ""
    steps: ClassifierConfig | None = None

    @property
    def is_trained(self) -> bool:
        """Whether a user's model takes part. It has learned all bands as they are."""
        return bool(self.codec.model or self.steps)


def sort_models(options: CompressOptions) -> tuple[Models, CompressOptions]:
    """The options that are returned have only a codec as their `model`."""
    data = read_bytes(Path(options.model)) if options.model else b""
    name = Path(options.model).name if options.model else ""
    recipe = recipe_of(data)
    model = None
    steps = None
    codec_name = options.codec or DEFAULT_CODEC
    if options.roi == AUTO and not options.roi_model:
        if recipe != "saliency":
            raise OptionError(f"roi auto needs a saliency model, and {name} is none. Train one, and give roi_model.")
        options = replace(options, model=None, link_model=False, roi_model=options.model)
    elif recipe == "saliency":
        raise OptionError(f"{name} predicts a region, and is no codec. Give it as roi_model, with roi auto.")
    elif recipe == "task-steps":  # the archive holds the steps themselves, and needs no model
        steps = classifier_file(data, name).config
        codec_name = DEFAULT_CODEC
        bits = steps.rate if options.ratio is None and options.psnr is None and options.bits is None else options.bits
        options = replace(options, model=None, link_model=False, bits=bits)
    elif options.model is not None:
        model = user_model(data, name)
        codec_name = model.config.codec
    if options.codec not in (None, codec_name):
        raise OptionError(f"{name} is for the codec {codec_name}, not {options.codec}. Leave the codec out.")
    codec = make_codec(codec_name, model)
    if options.catalog is not None and codec.capabilities.picture == "none":
        raise OptionError(f"Archives of {name} hold no picture, so they cannot be searched. Leave the catalog out.")
    return Models(codec_name, codec, name if model or steps else f"The codec {codec_name}", steps), options
