"""The recipe of the bundled context models.

    python -m terrafold.backend.training.context_recipe wavelet DATA --output wavelet-1.safetensors

The contexts depend on the model's own earlier decisions. So each round encodes fresh crops with the current
integer model, refits the tables to the symbols that came out, and trains the network on what it saw.
"""

from __future__ import annotations

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import save_file
from safetensors.torch import load_file as load_state
from safetensors.torch import save_file as save_state
from threadpoolctl import threadpool_limits
from torch import Tensor

from ..codec.lifting import ORIENTATIONS
from ..codec.predictive import CORNERS
from ..entropy.layout import UNIT
from ..entropy.model import ContextModel
from ..entropy.trellis import RATE_WEIGHT
from ..networks.context import ContextNetwork, cdf
from .recording import LOSSLESS, TARGET, WEIGHT, Encode, Recorder, encode_exact, encode_lossy
from .scenes import Crops, allowed_scenes
from .tables import DEAD_ZONE, Tally, fit_tables
from .taps import FEATURES, PREDICTORS, build_taps

BATCH = 512  # for each of the twelve passes
LEARNING_RATE = 6e-3


@dataclass(frozen=True)
class Recipe:
    encode: Encode
    corners: tuple[tuple[int, int], ...]
    trellis: bool
    hidden: tuple[int, int]


RECIPES = {
    "wavelet": Recipe(encode_lossy, ORIENTATIONS, True, (32, 32)),
    "predictive": Recipe(encode_exact, CORNERS, False, (64, 32)),
}


def _bits(near: Tensor, far: Tensor, scale: Tensor, tail: Tensor) -> Tensor:
    """The code length of an interval, given by the distances of its ends from the mean."""
    return -torch.log2((cdf(-near / scale, tail) - cdf(-far / scale, tail)).clamp(min=0) + 1e-7)


def loss(network: ContextNetwork, batch: Tensor, trellis: bool) -> Tensor:
    """Weighted bits an example; with `trellis`, plus the error of values that will be quantised to zero."""
    mean, scale, tail = network(batch[..., :FEATURES], batch[..., FEATURES:TARGET])
    distance = (batch[..., TARGET] - mean).abs() / UNIT
    half, zero = (1.0, DEAD_ZONE) if trellis else (0.5, 0.5)
    # Bins are centred on the mean, so the true code length has no gradient for it. A bin centred on the value
    # supplies one. In lossless coding that second form is the true one.
    lossless = batch[..., LOSSLESS] > 0
    soft_scale = torch.where(lossless, scale, scale.detach().clamp(min=0.6 * half))
    soft = _bits(distance - half, distance + half, soft_scale, torch.where(lossless, tail, tail.detach()))
    count = ((distance.detach() - zero) / (2 * half)).floor() + 1
    far = zero + 2 * half * count
    hard = _bits(torch.where(count > 0, far - 2 * half, -far), far, scale, tail)
    total = torch.where(lossless, soft, hard + soft - soft.detach())
    if trellis:
        total = total + distance.square().clamp(max=1.5) * (0.7 / RATE_WEIGHT) / (1 + (scale.detach() / 0.7) ** 4)
    return (total * batch[..., WEIGHT]).mean()


def train(recipe: Recipe, crops: Crops, output: Path, rounds: int, steps: int, crops_a_round: int) -> None:
    """Writes `output` and a checkpoint beside it after every round, and resumes from the checkpoint."""
    torch.manual_seed(0)
    network = ContextNetwork([FEATURES, *recipe.hidden, 2 + PREDICTORS])
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.01)
    fixed, tables = {"taps": build_taps(recipe.corners)}, fit_tables(Tally(), recipe.trellis)
    checkpoint, first = output.with_suffix(".checkpoint"), 0
    if checkpoint.exists():
        state = load_state(checkpoint)
        first, tables = int(state.pop("round")), {name: state.pop(name).numpy() for name in tables}
        network.load_state_dict(state)

    for number in range(first, rounds + 2):  # the last two rounds only settle the tables
        random, learning = np.random.default_rng(number), number < rounds
        recorder = Recorder(ContextModel(fixed | tables | network.integers()), random, 0.04 * learning)
        rates = [recorder.record(recipe.encode, crops.draw(random)) for _ in range(crops_a_round * (2 - learning))]
        if number >= 2:
            tables = fit_tables(recorder.tally, recipe.trellis)
        if learning:
            examples = [torch.from_numpy(np.concatenate(blocks)) for blocks in recorder.examples]
            del recorder
            if number == 0:
                network.centre[:, 0] = torch.stack([rows[:, :FEATURES].mean(0).round() for rows in examples])
            for step in range(steps):
                done = (number * steps + step) / (rounds * steps)
                rate = LEARNING_RATE * min(50 * done + 0.01, 0.5 + 0.5 * math.cos(math.pi * done))
                optimiser.param_groups[0]["lr"] = rate
                batch = torch.stack([rows.index_select(0, torch.randint(len(rows), (BATCH,))) for rows in examples])
                optimiser.zero_grad()
                loss(network, batch, recipe.trellis).backward()
                torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimiser.step()
            del examples
        save_file(fixed | tables | network.integers(), output)
        extras = {name: torch.from_numpy(value) for name, value in tables.items()}
        save_state(network.state_dict() | extras | {"round": torch.tensor(number + 1)}, checkpoint)
        print(f"round {number + 1} of {rounds + 2}: {np.mean(rates):.3f} bits a sample", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a bundled context model.")
    parser.add_argument("recipe", choices=RECIPES)
    parser.add_argument("data", type=Path, help="a folder with MANIFEST.tsv and train/")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--steps", type=int, default=5000, help="optimiser steps a round")
    parser.add_argument("--crops", type=int, default=250, help="crops a round")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    crops = Crops(allowed_scenes(arguments.data))
    with threadpool_limits(1):
        train(RECIPES[arguments.recipe], crops, arguments.output, arguments.rounds, arguments.steps, arguments.crops)


if __name__ == "__main__":
    main()
