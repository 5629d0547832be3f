"""Train a model by one of the recipes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import torch

from ..errors import OptionError
from ..options import Path as PathLike
from ..options import TrainOptions
from ..parallel import Progress, thread_count
from ..raster.finding import as_paths
from ..results import TrainResult
from ..search.encoder import torch_threads
from ..training.hashing_recipe import train_hashing

RECIPES = {"hashing": train_hashing}


def train(
    recipe: str, data: PathLike | Sequence[PathLike], output: PathLike, options: TrainOptions, progress: Progress
) -> TrainResult:
    if recipe not in RECIPES:
        raise OptionError(f"There is no recipe {recipe!r}. The recipes are: {', '.join(RECIPES)}.")
    with torch_threads(thread_count(options.threads, 1)), torch.random.fork_rng(devices=[]):
        return RECIPES[recipe](as_paths(data), Path(output), options, progress)
