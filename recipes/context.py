"""The recipe of the bundled context models.

    python recipes/context.py wavelet DATA --output wavelet-1.safetensors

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

from taps import build_taps
from terrafold.backend.codec.predictive.regressors import CORNERS
from terrafold.backend.entropy.constants import PASSES
from terrafold.backend.entropy.model import ContextModel
from terrafold.backend.nn.context import ContextNetwork
from terrafold.backend.training.context.loss import BATCH, loss
from terrafold.backend.training.context.recording import (
    Encode,
    Recorder,
    encode_exact,
    encode_lossy,
)
from terrafold.backend.training.context.tables import SymbolCounts, fit_tables
from terrafold.backend.training.data.scenes import Crops, allowed_scenes
from terrafold.backend.transforms.lifting import ORIENTATIONS

LEARNING_RATE = 6e-3


@dataclass(frozen=True)
class Recipe:
    """One bundled model: the codec that it serves, the size of its network, and how long it is trained."""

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
    "wavelet-fast": Recipe(
        encode_lossy, ORIENTATIONS, trellis=True, taps="small", hidden=(16, 8), rounds=6, steps=2500, crops=150
    ),
    "wavelet": Recipe(
        encode_lossy, ORIENTATIONS, trellis=True, taps="medium", hidden=(24, 16), rounds=8, steps=5000, crops=200
    ),
    "wavelet-wide": Recipe(encode_lossy, ORIENTATIONS, trellis=True, taps="full", hidden=(32, 32)),
    "wavelet-best": Recipe(
        encode_lossy,
        ORIENTATIONS,
        trellis=True,
        taps="full",
        hidden=(32, 32),
        rounds=4,
        steps=6000,
        crops=200,
        filters=True,
    ),
    "predictive-fast": Recipe(
        encode_exact, CORNERS, trellis=False, taps="small", hidden=(16, 8), rounds=6, steps=2500, crops=150
    ),
    "predictive": Recipe(encode_exact, CORNERS, trellis=False, taps="full", hidden=(64, 32)),
}


def _joined(base: dict[str, np.ndarray], own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The tensors of a model, after those of `base` if it is a filter for that."""
    return own | {n: t if n in ("frequencies", "offsets") else np.concatenate([t, own[n]]) for n, t in base.items()}


def train(recipe: Recipe, crops: Crops, output: Path, base: dict[str, np.ndarray]) -> None:
    """Writes `output` and a checkpoint beside it after every round, and resumes from the checkpoint."""
    torch.manual_seed(0)
    rounds = recipe.rounds
    steps = recipe.steps
    start = PASSES if recipe.filters else 0
    taps, features, predictors = build_taps(recipe.taps, recipe.corners, range(start, start + PASSES))
    network = ContextNetwork([features, *recipe.hidden, 2 + predictors])
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.01)
    tables = fit_tables(SymbolCounts(), recipe.trellis)
    total = rounds if recipe.filters else rounds + 2

    def tensors() -> dict[str, np.ndarray]:
        return _joined(base, {"taps": taps} | tables | network.integers())

    checkpoint = output.with_suffix(".checkpoint")
    first = 0
    if checkpoint.exists():
        state = load_state(checkpoint)
        first = int(state.pop("round"))
        tables = {name: state.pop(name).numpy() for name in tables}
        network.load_state_dict(state)

    for number in range(first, total):  # rounds after the last one of learning only settle the tables
        rng = np.random.default_rng(number)
        learning = number < rounds
        recorder = Recorder(ContextModel(tensors()), rng, share=0.04 if learning else 0, first=start)
        count = recipe.crops if learning else 2 * recipe.crops
        rates = [recorder.record(recipe.encode, crops.draw(rng)) for _ in range(count)]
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
                loss(network, batch, recipe.trellis, recipe.filters).backward()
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
    """Train the model that the command line names, on one thread."""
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
