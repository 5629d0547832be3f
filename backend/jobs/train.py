"""Train a model by one of the recipes."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path as FilePath

import torch

from ...definitions.errors import OptionError
from ...definitions.fields import options_of
from ...definitions.location import Location
from ...definitions.options import Path, RunOptions, TrainOptions
from ...definitions.registry import RECIPES, load
from ..nn.device import torch_threads
from ..parallel import Progress, thread_count
from ..raster.finding import as_locations
from ..raster.remote_rasters import fetched, is_in_bucket
from ..remote.transfer import download, scratch_folder
from ..training.results import TrainResult
from ..training.run import Run

SHARED = {"minutes", "steps", "validation", *options_of(RunOptions)}


def _on_disk(location: Location, copies: ExitStack) -> Location:
    """Training reads its data many times over, so what is remote is fetched first."""
    if is_in_bucket(location):
        copy = copies.enter_context(fetched(location.url)).path
    elif location.url and location.names_archive:
        copy = copies.enter_context(scratch_folder()) / FilePath(location.name).name
        download(location.url, copy)
    else:
        return location
    return Location(copy).with_dataset(location.dataset)


def train(
    recipe: str, data: Path | Sequence[Path], output: Path, options: TrainOptions, progress: Progress
) -> TrainResult:
    """Run the recipe's own `train`. Raises OptionError for an option that the recipe does not take."""
    if recipe not in RECIPES:
        raise OptionError(f"There is no recipe {recipe!r}. The recipes are: {', '.join(RECIPES)}.")
    for name, option in options_of(options).items():
        if name not in SHARED.union(RECIPES[recipe].options.split()) and getattr(options, name) != option.default:
            raise OptionError(f"The recipe {recipe} does not take {name}. Leave that option out.")
    function = load("training.recipes", f"{RECIPES[recipe].module}:train")
    with torch_threads(thread_count(options.threads, 1)), torch.random.fork_rng(devices=[]), ExitStack() as copies:
        paths = [_on_disk(location, copies) for location in as_locations(data)]
        return function(Run(recipe, paths, output, options, progress=progress))
