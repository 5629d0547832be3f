"""Train a model by one of the recipes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path

import torch

from ..errors import OptionError
from ..networks.device import torch_threads
from ..options import Path as PathLike
from ..options import RunOptions, TrainOptions
from ..parallel import Progress, thread_count
from ..raster.finding import as_paths
from ..results import TrainResult
from ..training.adapt_recipe import train_adapt
from ..training.classifier_recipe import train_classifier
from ..training.codec_recipe import train_codec
from ..training.enhancer_recipe import train_enhancer
from ..training.few_shot_recipe import train_few_shot
from ..training.hashing_recipe import train_hashing
from ..training.joint_recipe import train_joint
from ..training.saliency_recipe import train_saliency
from ..training.task_codec_recipe import train_task_codec
from ..training.task_steps_recipe import train_task_steps
from ..training.zero_shot_recipe import train_zero_shot

Recipe = Callable[[str, list[Path], Path, TrainOptions, Progress], TrainResult]
SHARED = {"minutes", "steps", "validation", *(field.name for field in fields(RunOptions))}
LABELLED = {"patch", "bits", "labels", "field", "no_labels", "activation", "combiner"}
CODEC = {"size", "rate", "trade_off", "loss"}
CLASSES = {"size", "patch", "labels", "field", "from_scratch"}
RECIPES: dict[str, tuple[Recipe, set[str]]] = {  # each with the options that it takes
    "hashing": (train_hashing, {*LABELLED, "bands", "from_scratch"}),
    "adapt": (train_adapt, {"size"}),
    "spectral-spatial": (train_codec, CODEC),
    "combined": (train_codec, {*CODEC, "spectral", "spatial", "components", "frozen", "context"}),
    "hyperprior": (train_codec, {*CODEC, "context", "combiner"}),
    "recurrent": (train_codec, {"size", "loss"}),
    "joint-hashing": (train_joint, {*LABELLED, "size"}),
    "roi": (train_codec, CODEC),
    "task-codec": (train_task_codec, {*CLASSES, "rate", "groups", "decoder"}),
    "classifier": (train_classifier, {*CLASSES, "bands", "rate"}),
    "few-shot": (train_few_shot, {*CLASSES, "bands", "mcr"}),
    "zero-shot": (train_zero_shot, {*CLASSES, "bands", "mcr", "attributes"}),
    "task-steps": (train_task_steps, {*CLASSES, "rate"}),
    "saliency": (train_saliency, {"size", "labels", "bands"}),
    "enhancer": (train_enhancer, {"size", "vgg", "no_codebook"}),
}


def train(
    recipe: str, data: PathLike | Sequence[PathLike], output: PathLike, options: TrainOptions, progress: Progress
) -> TrainResult:
    if recipe not in RECIPES:
        raise OptionError(f"There is no recipe {recipe!r}. The recipes are: {', '.join(RECIPES)}.")
    function, taken = RECIPES[recipe]
    for field in fields(options):
        if field.name not in SHARED | taken and getattr(options, field.name) != field.default:
            raise OptionError(f"The recipe {recipe} does not take {field.name}. Leave that option out.")
    if options.combiner == ("dwa" if recipe == "hyperprior" else "mgda"):
        raise OptionError(f"The recipe {recipe} cannot combine its losses by {options.combiner}.")
    with torch_threads(thread_count(options.threads, 1)), torch.random.fork_rng(devices=[]):
        return function(recipe, as_paths(data), Path(output), options, progress)
