"""The recipe of `search-dinov2-1`, a linear head on frozen DINOv2-small (Oquab et al., 2023; Meta AI, Apache-2.0).

python recipes/dinov2_head.py DATA --output search-dinov2-1.safetensors --cache FOLDER

One part of its descriptor is the principal components of the transformer's features. The other is their ridge
regression on the classes of EuroSAT (Helber et al., 2019) and UC Merced (Yang and Newsam, 2010),
from their training parts.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import torch

from distilled import prepared_tiles
from terrafold.backend.features.dinov2 import head_descriptors
from terrafold.backend.models.dinov2 import SHA256
from terrafold.backend.models.files import model_bytes
from terrafold.backend.models.search import DINOV2_HEAD, HeadConfig
from terrafold.backend.training.data.tiles import Tiles
from terrafold.backend.training.tasks.hash_layer import fitted_hash_layer

# Chosen by cross-validation on UC Merced's training part.
COMPONENTS = 160
RIDGE = 0.3
SHARES = [0.3, 0.7]


def teacher_features(tiles: dict[str, Tiles]) -> tuple[np.ndarray, np.ndarray]:
    """As `features_of` gives them, and their classes; −1 for the scenes."""
    ground, aerial, scenes = (tiles[name] for name in ("eurosat", "merced_close", "scenes"))
    features = [torch.cat([own.summaries, own.tokens.float().mean((2, 3))], 1) for own in (ground, aerial, scenes)]
    first_aerial = ground.groups.max() + 1
    unknown = torch.full_like(scenes.groups, -1)
    labels = ground.groups[: len(ground.tokens)], first_aerial + aerial.groups, unknown
    return torch.cat(features).numpy(), torch.cat(labels).numpy()


def fitted_head(features: np.ndarray, labels: np.ndarray) -> bytes:
    """The model file, from features (n, width) and their classes, which are −1 where there is none."""
    centre = features.mean(0)
    known = labels >= 0
    variances, axes = np.linalg.eigh(np.cov(features.T))
    components = axes[:, -COMPONENTS:] / variances[-COMPONENTS:] ** 0.25  # half whitened
    classes = np.eye(labels.max() + 1)[labels[known]]
    labelled = features[known] - centre
    weighted = labelled.T / (classes @ classes.sum(0)) / classes.shape[1]  # so that every class counts alike
    ridge = RIDGE * variances.mean() * np.eye(len(centre))
    regression = np.linalg.solve(weighted @ labelled + ridge, weighted @ classes)
    config = HeadConfig(bits=128, patch=64, weights=SHA256, lengths=[COMPONENTS, classes.shape[1]], shares=SHARES)
    tensors = {"centre": centre, "projection": np.concatenate([components, regression], 1).astype(np.float32)}
    descriptors = torch.from_numpy(head_descriptors(features, tensors, config))
    layer = fitted_hash_layer(descriptors, torch.from_numpy(labels), config.bits)
    tensors |= {f"hash.{name}": value.numpy() for name, value in layer.state_dict().items()}
    return model_bytes(DINOV2_HEAD, config, tensors)


def main() -> None:
    """Fit the head to the teacher's features, which are computed first unless the cache has them."""
    parser = argparse.ArgumentParser(description="Fit the bundled head on DINOv2.")
    parser.add_argument("data", type=Path, help="a folder with MANIFEST.tsv and the files that it lists")
    parser.add_argument("--cache", type=Path, required=True, help="as for the recipe of search-2")
    parser.add_argument("--output", type=Path, required=True)
    arguments = parser.parse_args()
    arguments.output.write_bytes(fitted_head(*teacher_features(prepared_tiles(arguments.data, arguments.cache))))


if __name__ == "__main__":
    main()
