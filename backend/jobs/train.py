"""Train a model by one of the recipes."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ...definitions.errors import OptionError
from ...definitions.fields import options_of
from ...definitions.options import Path, RunOptions, TrainOptions
from ...definitions.registry import RECIPES, load
from ..nn.device import torch_threads
from ..parallel import Progress, thread_count
from ..raster.finding import as_paths
from ..results import TrainResult
from ..training.run import Run

SHARED = {"minutes", "steps", "validation", *options_of(RunOptions)}


def train(
    recipe: str, data: Path | Sequence[Path], output: Path, options: TrainOptions, progress: Progress
) -> TrainResult:
    if recipe not in RECIPES:
        raise OptionError(f"There is no recipe {recipe!r}. The recipes are: {', '.join(RECIPES)}.")
    for name, option in options_of(options).items():
        if name not in SHARED.union(RECIPES[recipe].options.split()) and getattr(options, name) != option.default:
            raise OptionError(f"The recipe {recipe} does not take {name}. Leave that option out.")
    function = load("training.recipes", f"{RECIPES[recipe].module}:train")
    with torch_threads(thread_count(options.threads, 1)), torch.random.fork_rng(devices=[]):
        return function(Run(recipe, as_paths(data), output, options, progress))
