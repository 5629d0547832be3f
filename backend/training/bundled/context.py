"""The recipe of the bundled context models.

    python -m terrafold.backend.training.bundled.context wavelet DATA --output wavelet-1.safetensors

"wavelet-best" adds a filter to the output of "wavelet-wide", which it takes as --base.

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
from safetensors.numpy import load_file, save_file
from safetensors.torch import load_file as load_state
from safetensors.torch import save_file as save_state
from threadpoolctl import threadpool_limits
from torch import Tensor

from ...codec.predictive.regressors import CORNERS
from ...entropy.layout import PASSES, UNIT
from ...entropy.model import ContextModel
from ...entropy.trellis import RATE_WEIGHT
from ...nn.context import ContextNetwork, cdf
from ...transforms.lifting import ORIENTATIONS
from ..context.recording import LOSSLESS, TARGET, WEIGHT, Encode, Recorder, encode_exact, encode_lossy
from ..context.tables import DEAD_ZONE, SymbolCounts, fit_tables
from ..context.taps import build_taps
from ..data.scenes import Crops, allowed_scenes

BATCH = 512  # for each of the twelve passes
LEARNING_RATE = 6e-3


@dataclass(frozen=True)
class Recipe:
    encode: Encode
    corners: tuple[tuple[int, int], ...]
    trellis: bool
    taps: str
    hidden: tuple[int, int]
    rounds: int = 12
    steps: int = 5000  # of the optimiser, in each round
    crops: int = 250  # in each round
    filters: bool = False  # adds a filter to a finished model


RECIPES = {
    "wavelet-fast": Recipe(encode_lossy, ORIENTATIONS, True, "small", (16, 8), 6, 2500, 150),
    "wavelet": Recipe(encode_lossy, ORIENTATIONS, True, "medium", (24, 16), 8, 5000, 200),
    "wavelet-wide": Recipe(encode_lossy, ORIENTATIONS, True, "full", (32, 32)),
    "wavelet-best": Recipe(encode_lossy, ORIENTATIONS, True, "full", (32, 32), 4, 6000, 200, filters=True),
    "predictive-fast": Recipe(encode_exact, CORNERS, False, "small", (16, 8), 6, 2500, 150),
    "predictive": Recipe(encode_exact, CORNERS, False, "full", (64, 32)),
}


def _bits(near: Tensor, far: Tensor, scale: Tensor, tail: Tensor) -> Tensor:
    """The code length of an interval, given by the distances of its ends from the mean."""
    return -torch.log2((cdf(-near / scale, tail) - cdf(-far / scale, tail)).clamp(min=0) + 1e-7)


def loss(network: ContextNetwork, batch: Tensor, recipe: Recipe) -> Tensor:
    """Weighted bits an example; with a trellis, plus the error of values quantised to zero. For a filter, its error."""
    features, trellis = network.centre.shape[2], recipe.trellis
    mean, scale, tail = network(batch[..., :features], batch[..., features:TARGET])
    distance = (batch[..., TARGET] - mean).abs() / UNIT
    if recipe.filters:
        return (distance.square() * batch[..., WEIGHT]).mean()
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


def _joined(base: dict[str, np.ndarray], own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The tensors of a model, after those of `base` if it is a filter for that."""
    return own | {n: t if n in ("frequencies", "offsets") else np.concatenate([t, own[n]]) for n, t in base.items()}


def train(recipe: Recipe, crops: Crops, output: Path, base: dict[str, np.ndarray]) -> None:
    """Writes `output` and a checkpoint beside it after every round, and resumes from the checkpoint."""
    torch.manual_seed(0)
    rounds, steps, start = recipe.rounds, recipe.steps, PASSES * recipe.filters
    taps, features, predictors = build_taps(recipe.taps, recipe.corners, range(start, start + PASSES))
    network = ContextNetwork([features, *recipe.hidden, 2 + predictors])
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.01)
    tables, total = fit_tables(SymbolCounts(), recipe.trellis), rounds if recipe.filters else rounds + 2

    def tensors() -> dict[str, np.ndarray]:
        return _joined(base, {"taps": taps} | tables | network.integers())

    checkpoint, first = output.with_suffix(".checkpoint"), 0
    if checkpoint.exists():
        state = load_state(checkpoint)
        first, tables = int(state.pop("round")), {name: state.pop(name).numpy() for name in tables}
        network.load_state_dict(state)

    for number in range(first, total):  # rounds after the last one of learning only settle the tables
        rng, learning = np.random.default_rng(number), number < rounds
        recorder = Recorder(ContextModel(tensors()), rng, 0.04 * learning, start)
        rates = [recorder.record(recipe.encode, crops.draw(rng)) for _ in range(recipe.crops * (2 - learning))]
        if number >= 2:
            tables = fit_tables(recorder.tally, recipe.trellis)
        if learning:
            examples = [torch.from_numpy(np.concatenate(blocks)) for blocks in recorder.examples]
            del recorder
            if number == 0:
                network.centre[:, 0] = torch.stack([rows[:, :features].mean(0).round() for rows in examples])
            for step in range(steps):
                done = (number * steps + step) / (rounds * steps)
                rate = LEARNING_RATE * min(50 * done + 0.01, 0.5 + 0.5 * math.cos(math.pi * done))
                optimiser.param_groups[0]["lr"] = rate
                batch = torch.stack([rows.index_select(0, torch.randint(len(rows), (BATCH,))) for rows in examples])
                optimiser.zero_grad()
                loss(network, batch, recipe).backward()
                torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimiser.step()
                if step % 100 == 0:
                    network.rein_in()
            del examples
        save_file(tensors(), output)
        extras = {name: torch.from_numpy(value) for name, value in tables.items()}
        save_state(network.state_dict() | extras | {"round": torch.tensor(number + 1)}, checkpoint)
        print(f"round {number + 1} of {total}: {np.mean(rates):.3f} bits a sample", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a bundled context model.")
    parser.add_argument("recipe", choices=RECIPES)
    parser.add_argument("data", type=Path, help="a folder with MANIFEST.tsv and train/")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--base", type=Path, help="the model that a filter is added to")
    arguments = parser.parse_args()
    if RECIPES[arguments.recipe].filters != bool(arguments.base):
        parser.error("--base goes with wavelet-best, and only with that")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    crops = Crops(allowed_scenes(arguments.data))
    with threadpool_limits(1):
        train(RECIPES[arguments.recipe], crops, arguments.output, load_file(arguments.base) if arguments.base else {})


if __name__ == "__main__":
    main()
