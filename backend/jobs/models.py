"""Tells what the model of a compression is: a codec, learned steps, or what predicts the region."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from ..classification.config import ClassifierConfig, classifier_file
from ..codec.models import UserModel, user_model
from ..errors import OptionError
from ..networks.model_file import read_bytes, recipe_of
from ..options import AUTO, CompressOptions


@dataclass(frozen=True)
class Models:
    name: str = ""
    codec: UserModel | None = None
    steps: ClassifierConfig | None = None

    @property
    def fix_bands(self) -> bool:
        """Whether they take a certain number of bands."""
        return bool(self.steps or (self.codec and self.codec.config.neural))


def sort_models(options: CompressOptions) -> tuple[Models, CompressOptions]:
    """The options that are returned have only a codec as their `model`."""
    if options.model is None:
        return Models(), options
    data, name = read_bytes(Path(options.model)), Path(options.model).name
    if options.roi == AUTO and not options.roi_model:
        if recipe_of(data) != "saliency":
            raise OptionError(f"roi auto needs a saliency model, and {name} is none. Train one, and give roi_model.")
        return Models(), replace(options, model=None, link_model=False, roi_model=options.model)
    if recipe_of(data) == "saliency":
        raise OptionError(f"{name} predicts a region, and is no codec. Give it as roi_model, with roi auto.")
    if recipe_of(data) == "task-steps":  # the archive holds the steps themselves, and needs no model
        config = classifier_file(data, name).config
        bits = config.rate if options.ratio is None and options.psnr is None and options.bits is None else options.bits
        return Models(name, steps=config), replace(options, model=None, link_model=False, bits=bits)
    codec = user_model(data, name)
    if options.catalog is not None and not codec.config.has_picture:
        raise OptionError(f"Archives of {name} hold no picture, so they cannot be searched. Leave the catalog out.")
    return Models(name, codec), options
