"""The recipe of the bundled enhancer: red, green and blue of the scenes that the manifest allows.

python recipes/enhancer.py DATA --output enhancer-1.safetensors
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import torch

from terrafold.backend.nn.device import torch_device
from terrafold.backend.nn.enhancer import Enhancer, EnhancerConfig
from terrafold.backend.nn.storing import network_bytes
from terrafold.backend.training.data.scenes import Crops, allowed_scenes
from terrafold.backend.training.loop import printer, train
from terrafold.backend.training.tasks.enhancer import EnhancerTask
from terrafold.backend.training.tasks.perceptual import Perceptual

STEPS = 10_000
VALIDATION = ("s2_rio_10m", "s2_valencia_10m", "l7_taizhou")


def main() -> None:
    """Train the enhancer, going on from a checkpoint beside the output if there is one."""
    parser = argparse.ArgumentParser(description="Train the bundled enhancer.")
    parser.add_argument("data", type=Path, help="a folder with MANIFEST.tsv and train/")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--no-codebook", action="store_true", help="for comparison: stage III alone")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)

    scenes = allowed_scenes(arguments.data)
    rng = np.random.default_rng(0)
    crops = Crops([scene for scene in scenes if scene.stem not in VALIDATION], rgb=True)
    others = Crops([scene for scene in scenes if scene.stem in VALIDATION], rgb=True)
    network = Enhancer(EnhancerConfig(3, rgb=True, codebook=not arguments.no_codebook))
    validation = [others.draw(rng) for _ in range(12)]
    task = EnhancerTask(
        network,
        draw=lambda: crops.draw(rng),
        validation=validation,
        perceptual=Perceptual(None),
        device=torch_device("auto"),
    )
    outcome = train(
        task, arguments.output.with_suffix(".checkpoint"), minutes=None, steps=arguments.steps, progress=printer()
    )
    arguments.output.write_bytes(network_bytes("enhancer", network, compact=True))
    print(f"validation gain {outcome.curve[-1][2]:.3f} dB")


if __name__ == "__main__":
    main()
