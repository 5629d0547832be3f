"""The recipe of the bundled post-filter.

    python recipes/post_filter.py DATA --output wavelet-best-2.safetensors

Each round encodes fresh crops with the context model that the filter is for, and trains on what coding lost.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors.numpy import save_file
from safetensors.torch import load_file as load_state
from safetensors.torch import save_file as save_state
from threadpoolctl import threadpool_limits
from torch import Tensor

from terrafold.backend.codec.engines import make_engine
from terrafold.backend.codec.parts import PARTS
from terrafold.backend.codec.wavelet.filter_inputs import detail_of, filter_inputs, guides_of, to_cells
from terrafold.backend.codec.wavelet.filtered_tile import BasisKeepingTile
from terrafold.backend.entropy.ans import Stream
from terrafold.backend.entropy.constants import UNIT
from terrafold.backend.models.post_filter import HEADS, SIGNED_INPUTS
from terrafold.backend.nn.post_filter import PostFilterNetwork
from terrafold.backend.resources import LOSSY_MODELS
from terrafold.backend.training.data.scenes import Crops, allowed_scenes
from terrafold.backend.transforms.lifting import analyse

ROUNDS = 14
DECAY_ROUNDS = 7
STEPS = 1500  # in each round
CROPS = 170  # in each round
PLANES = 8  # a batch has two patches from each
SIDE = 28  # of a patch, in cells
COMPONENTS = 6  # of a crop, at most
LEARNING_RATE = 7e-3
BIAS_RATE = 1e-3
RIDGE = 3.0


class Plane(NamedTuple):
    """One component of a decoded crop."""

    cells: Tensor  # int16 (rows, columns, channels): the filter's inputs, then the four errors in 1/UNIT steps
    chance: float  # of being drawn


def coded_planes(image: np.ndarray, step: float) -> list[Plane]:
    """Code a crop (bands, height, width) at `step`, and give its principal components as examples."""
    scaled = np.rint((image - image.mean()) * (UNIT / step))
    streams = [Stream() for _ in range(PARTS)]
    tile = BasisKeepingTile(make_engine(LOSSY_MODELS["best"], "cpu"), streams, len(image), image[0].shape)
    decoded = tile.encode(scaled.copy())
    bits = 8 * sum(len(stream.finish()) for stream in streams) / image[0].size
    basis = tile.principal_basis(COMPONENTS)
    details = [detail_of(component) for component in basis.project(decoded)]
    planes = []
    for number, errors in enumerate(basis.project(scaled - decoded)):
        inputs = filter_inputs(details[number], [details[n] for n in guides_of(number, len(details))], number == 0)
        cells = np.concatenate([inputs, to_cells(errors).astype(np.int16)]).transpose(1, 2, 0)
        # Codecs are compared by ratios of sizes, so an error counts for more in a small file.
        planes.append(Plane(torch.from_numpy(cells.copy()), (bits + 0.3) ** -0.7))
    return planes


def _draw_planes(crops: Crops, rng: np.random.Generator) -> list[Plane]:
    image = crops.draw(rng)
    if min(image.shape[1:]) < 2 * SIDE:
        return []
    octaves = rng.uniform(-4, 0) if len(image) > 32 else rng.uniform(-2.7, 2)
    image = image[:: len(image) // 48 + 1]
    detail = np.abs(analyse(image * 16)[1][0]).mean() / 16 + 0.2
    return coded_planes(image, max(detail * 2**octaves, 0.5))


def _batch(planes: list[Plane], chances: np.ndarray, rng: np.random.Generator) -> Tensor:
    patches = []
    for index in rng.choice(len(planes), PLANES, p=chances).repeat(2):
        top, left = (rng.integers(side - SIDE + 1) for side in planes[index].cells.shape[:2])
        patches.append(planes[index].cells[top : top + SIDE, left : left + SIDE])
    return torch.stack(patches)


def error_changes(network: PostFilterNetwork, batch: Tensor, planes: int) -> tuple[Tensor, Tensor]:
    """How the mean squared error changes, in steps²: by the first head, and by a mixture fitted to each plane."""
    signed = batch[..., :SIGNED_INPUTS].bfloat16() / 64
    unsigned = batch[..., SIGNED_INPUTS:-4].bfloat16() / 128
    heads = network(signed.permute(0, 3, 1, 2), unsigned.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
    heads = heads.reshape(planes, -1, HEADS, 4).transpose(1, 2).reshape(planes, HEADS, -1).float() / 4
    errors = batch[..., -4:].reshape(planes, 1, -1) / UNIT
    left = errors - heads[:, :1]
    with torch.no_grad():  # at a least-squares optimum, the mixture's own gradient is zero
        mixture = torch.linalg.solve(heads @ heads.mT + RIDGE * torch.eye(HEADS), heads @ left.mT)
    before = errors.square().mean()
    return left.square().mean() - before, (left - mixture.mT @ heads).square().mean() - before


def train(crops: Crops, output: Path) -> None:
    """Writes `output` and a checkpoint beside it after every round, and resumes from the checkpoint."""
    torch.manual_seed(0)
    network = PostFilterNetwork()
    checkpoint = output.with_suffix(".checkpoint")
    first = 0
    if checkpoint.exists():
        state = load_state(checkpoint)
        first = int(state.pop("round"))
        network.load_state_dict(state)
    optimisers = {
        torch.optim.Muon(network.weights, weight_decay=0.025, momentum=0.9): LEARNING_RATE,
        torch.optim.AdamW(network.biases, betas=(0.9, 0.99)): BIAS_RATE,
    }
    base = np.frombuffer(bytes.fromhex(LOSSY_MODELS["best"]), np.uint8)
    for number in range(first, ROUNDS):
        rng = np.random.default_rng(number)
        changes = []
        planes = [plane for _ in range(CROPS) for plane in _draw_planes(crops, rng)]
        chances = np.array([plane.chance for plane in planes])
        for step in range(STEPS):
            done = number + (step + 1) / STEPS
            alone, mixed = error_changes(network, _batch(planes, chances / chances.sum(), rng), PLANES)
            network.zero_grad()
            (0.3 * alone + 0.7 * mixed).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 0.05)
            for optimiser, rate in optimisers.items():
                optimiser.param_groups[0]["lr"] = rate * min(50 * done, 1, (ROUNDS - done) / DECAY_ROUNDS)
                optimiser.step()
            changes.append(mixed.item())
        save_file(network.integers() | {"base": base}, output)
        save_state(network.state_dict() | {"round": torch.tensor(number + 1)}, checkpoint)
        print(f"round {number + 1} of {ROUNDS}: the squared error changes by {np.mean(changes):.5f}", flush=True)


def main() -> None:
    """Train the filter on one thread."""
    parser = argparse.ArgumentParser(description="Train the bundled post-filter.")
    parser.add_argument("data", type=Path, help="a folder with MANIFEST.tsv and train/")
    parser.add_argument("--output", type=Path, required=True)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with threadpool_limits(1):
        train(Crops(allowed_scenes(arguments.data)), arguments.output)


if __name__ == "__main__":
    main()
