"""What a classifier's file says about it. This needs no torch, so that compressing with learned steps does not."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...definitions.errors import ModelError
from ...definitions.options import PATCHES, SIZES
from ...definitions.registry import recipes_of
from .files import ModelFile, parse_model
from .subband_steps import SubbandSteps

CLASS_LIMIT = 10_000
NATIVE_PATCH = 64  # larger patches are read at a coarser level
COARSEST_LEVEL = 2


@dataclass(frozen=True)
class ClassifierConfig:
    """What a classifier takes and tells apart, as its file stores it. `patch` is pixels a side."""

    bands: int
    patch: int
    classes: list[str]  # those that it was trained on
    rgb: bool = False  # see `Backbone`
    size: str = "small"
    band_names: list[str] = field(default_factory=list)  # a raster with these in another order is rearranged
    attributes: list[str] = field(default_factory=list)  # of zero-shot
    steps: SubbandSteps | None = None  # this and the rate are of task-steps
    rate: float = 0.0  # bits a sample

    def is_sound(self) -> bool:
        """Whether every field is in range, so that a network can be built from it."""
        return (
            0 < self.bands <= 4096
            and (self.bands == 3 or not self.rgb)
            and self.patch in PATCHES
            and self.size in SIZES
            and 1 < len(self.classes) <= CLASS_LIMIT
            and len(self.attributes) <= CLASS_LIMIT
            and (self.steps is None or (self.steps.fits(self.bands) and 0 < self.rate <= 8))
        )


def classifier_file(data: bytes, name: str) -> ModelFile:
    """Parse and check a classifier's file. Raises ModelError, which calls the file `name`."""
    file = parse_model(data, name, kind="classifier", recipes=recipes_of("classifier"), config_type=ClassifierConfig)
    config = file.config
    kinds = (config.steps is not None, bool(config.attributes))
    if not config.is_sound() or kinds != (file.recipe == "task-steps", file.recipe == "zero-shot"):
        raise ModelError(f"{name} is damaged: its configuration is out of range.")
    return file


def level_for(patch: int) -> int:
    """The wavelet level at which patches of so many pixels a side are read: 0 is full resolution."""
    return min(max((patch // NATIVE_PATCH).bit_length() - 1, 0), COARSEST_LEVEL)
