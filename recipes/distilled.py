"""The recipe of the bundled search model `search-2`.

python recipes/distilled.py DATA --output search-2.safetensors --cache FOLDER

The teacher is DINOv2-small (Oquab et al., 2023; Meta AI, Apache-2.0). Classes come from the training parts of EuroSAT
(Helber et al., 2019) and UC Merced (Yang and Newsam, 2010). The convolutions start from those of `search-1`.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from terrafold.backend.features.dinov2 import load_transformer
from terrafold.backend.features.hashing import STARTING_MODEL, load_network
from terrafold.backend.models.dinov2 import downloaded
from terrafold.backend.models.search import DISTILLED, DistilledConfig
from terrafold.backend.nn.device import torch_device
from terrafold.backend.nn.distilled import PART, DistilledNetwork
from terrafold.backend.nn.storing import network_bytes
from terrafold.backend.training.data.tiles import Tiles, class_names, labelled_tiles, scene_tiles, seasonal_tiles
from terrafold.backend.training.loop import printer, train
from terrafold.backend.training.tasks.distillation import DistillationTask, Stream, described, draw_views
from terrafold.backend.training.tasks.hash_layer import fitted_hash_layer

STEPS = 3000
SHARES = [0.25, 0.2, 0.35, 0.2]  # chosen on held-back EuroSAT patches, and on seasons and water in training scenes
VALIDATION = 400  # EuroSAT patches


def prepared_tiles(data: Path, cache: Path) -> dict[str, Tiles]:
    """The teacher runs once. What it saw is kept in `cache`."""
    teacher = load_transformer(downloaded(), torch_device("cpu"))
    labelled = data / "labelled"
    makers: dict[str, Callable[[], Tiles]] = {
        "eurosat": lambda: labelled_tiles(
            labelled / "eurosat_rgb" / "train", cells=32, level=0, teacher=teacher, side=8, taught=1000
        ),
        "eurosat_ms": lambda: labelled_tiles(
            labelled / "eurosat_ms" / "train", cells=32, level=0, teacher=teacher, side=8, taught=0
        ),
        "merced": lambda: labelled_tiles(
            labelled / "ucmerced" / "train", cells=32, level=2, teacher=teacher, side=16, taught=0
        ),
        "merced_close": lambda: labelled_tiles(
            labelled / "ucmerced" / "train", cells=64, level=1, teacher=teacher, side=16, taught=1000
        ),
        "scenes": lambda: scene_tiles(data, teacher),
        "seasons": lambda: seasonal_tiles(data, teacher),
    }
    cache.mkdir(parents=True, exist_ok=True)
    for name, make in makers.items():
        if not (cache / f"{name}.safetensors").exists():
            make().save(cache / f"{name}.safetensors")
    return {name: Tiles.load(cache / f"{name}.safetensors") for name in makers}


def _reduced(tiles: dict[str, Tiles]) -> dict[str, Tensor]:
    """The teacher's tokens on their principal components, half whitened.

    A labelled image is one subject, so its class token is added. What a token owes to its position is taken off.
    """
    grids = {}
    for name, own in tiles.items():
        if len(own.tokens):
            grid = own.tokens.float()
            if name != "seasons":
                grid = grid - grid.mean(0) + grid.mean((0, 2, 3))[:, None, None]
            summaries = own.summaries.float() - own.summaries.float().mean(0)
            grids[name] = grid if name in ("scenes", "seasons") else grid + summaries[..., None, None]
    means = torch.cat([torch.nn.functional.adaptive_avg_pool2d(grid, 2) for grid in grids.values()])
    rows = means.permute(0, 2, 3, 1).flatten(0, 2)
    variances, axes = torch.linalg.eigh(torch.cov(rows.T))
    basis = axes[:, -PART:] / variances[-PART:] ** 0.25
    return {name: torch.einsum("nchw,cd->ndhw", g - rows.mean(0)[:, None, None], basis) for name, g in grids.items()}


def streams_of(tiles: dict[str, Tiles], first_aerial: int) -> list[Stream]:
    """`first_aerial` is the number of UC Merced's first class."""
    targets = _reduced(tiles)

    def stream(name: str, batch: int, twice: int = 0) -> Stream:
        own = tiles[name]
        return Stream(own.images, own.lossy, targets.get(name, torch.empty(0)), batch=batch, twice=twice)

    aerial = tiles["merced"].groups + first_aerial
    scenes = replace(stream("scenes", 16, 16), season=1.5, askew=0.3)
    return [
        replace(stream("eurosat", 36, 4), labels=tiles["eurosat"].groups, light=0.15),
        replace(stream("eurosat_ms", 3, 1), labels=tiles["eurosat_ms"].groups, light=0.6),
        replace(stream("merced", 18), targets=targets["merced_close"], labels=aerial, light=0.5, askew=0.4),
        replace(stream("merced_close", 4, 4), labels=aerial, light=0.6, season=0.7, askew=0.3),
        scenes,
        replace(stream("seasons", 1, 1), places=tiles["seasons"].groups, light=0.4, season=0.5, askew=0.3),
        replace(scenes, batch=12, twice=12, side=32),
    ]


def _start_from_first_model(network: DistilledNetwork) -> None:
    """Every weight of `search-1` that has a place. The new input channels begin without effect."""
    start = load_network(STARTING_MODEL.read_bytes(), STARTING_MODEL.name).state_dict()
    weights = network.state_dict()
    weights["features.1.0.weight"].mul_(0.1)
    for name, value in start.items():
        own = weights.get(name.replace("heads.hash", "heads.kind"))
        if own is not None:
            shared = tuple(slice(min(sizes)) for sizes in zip(own.shape, value.shape))
            own[shared] = value[shared]


def fit_codes(network: DistilledNetwork, streams: list[Stream]) -> None:
    """On views of each kind of imagery, with the scenes as many as all labelled images."""
    torch.manual_seed(0)
    views = [
        draw_views(replace(stream, twice=0, batch=min(stream.batch, 16)))
        for stream in streams
        for _ in range(80 if stream.labels is None else 50)
    ]
    descriptors = torch.cat([described(network, view.subbands) for view in views])
    layer = fitted_hash_layer(descriptors, torch.cat([view.labels for view in views]), network.config.bits)
    network.heads["hash"] = layer


def trained(
    data: Path, tiles: dict[str, Tiles], checkpoint: Path, steps: int, left_out: Collection[str] = ()
) -> DistilledNetwork:
    """With classes of UC Merced `left_out`, it starts from scratch, since `search-1` has seen them."""
    ground, aerial = (class_names(data / "labelled" / name / "train") for name in ("eurosat_rgb", "ucmerced"))
    seen = torch.tensor([name not in left_out for name in aerial])
    eurosat = tiles["eurosat"]
    held = torch.arange(len(tiles["eurosat"].images)).flip(0) < VALIDATION
    tiles = tiles | {name: tiles[name].only(seen[tiles[name].groups]) for name in ("merced", "merced_close")}
    streams = streams_of(tiles | {"eurosat": eurosat.only(~held)}, len(ground))
    torch.manual_seed(0)
    network = DistilledNetwork(DistilledConfig(128, 64, ground + aerial, SHARES))
    if not left_out:
        _start_from_first_model(network)
    task = DistillationTask(network, streams, (eurosat.images[held], eurosat.groups[held]), 5e-3 if left_out else 3e-3)
    train(task, checkpoint, minutes=None, steps=steps, progress=printer())
    fit_codes(network.eval(), streams)
    return network


def main() -> None:
    """Train the model, going on from a checkpoint beside the output if there is one."""
    parser = argparse.ArgumentParser(description="Train the bundled search model search-2.")
    parser.add_argument("data", type=Path, help="a folder with MANIFEST.tsv and the files that it lists")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--cache", type=Path, required=True, help="a folder for the teacher's features: 1.5 GB")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--leave-out", nargs="+", default=(), metavar="CLASS", help="of UC Merced, for benchmarks")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.set_flush_denormal(True)
    tiles = prepared_tiles(arguments.data, arguments.cache)
    checkpoint = arguments.output.with_suffix(".checkpoint")
    network = trained(arguments.data, tiles, checkpoint, steps=arguments.steps, left_out=arguments.leave_out)
    arguments.output.write_bytes(network_bytes(DISTILLED, network))


if __name__ == "__main__":
    main()
