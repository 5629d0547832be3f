"""The recipe of the bundled search model.

python -m terrafold.backend.training.search_recipe DATA --output search-1.safetensors

Classes come from the training halves of EuroSAT (Helber et al., 2019) and UC Merced (Yang and Newsam, 2010).
The scenes that the manifest allows teach it, without labels, to tell one place from the next.
"""

from __future__ import annotations

import argparse
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ..codec.parts import PARTS
from ..codec.wavelet import WaveletTile
from ..entropy.ans import Stream
from ..entropy.engine import make_engine
from ..entropy.layout import UNIT
from ..entropy.model import bundled_hash
from ..jobs.survey import Texture
from ..networks.device import torch_device
from ..networks.hashing import HashingConfig, HashingNetwork
from ..raster.source import Source
from ..search.bands import choose_bands
from ..search.encoder import network_bytes
from ..search.subbands import SubbandReader, transform
from .augment import pixels
from .examples import class_folders, cut, scattered
from .hashing_task import HashingTask, Pool
from .loop import train
from .scenes import allowed_scenes

CELLS = 32


def _labelled(folder: Path, cells: int, level: int) -> tuple[torch.Tensor, list[str]]:
    files, examples, names = sorted(folder.glob("*/*")), [], []
    for file, name in zip(files, class_folders(folder, files)):
        with closing(Source(str(file))) as source:
            reader = SubbandReader(source, choose_bands(source.profile, 3, True, None, file.name)[0], level)
            example = cut(reader, source.profile.width / 2, source.profile.height / 2, cells, level)
        if example is not None:
            examples.append(example)
            names.append(name)
    return torch.from_numpy(np.stack(examples)), names


def _unlabelled(paths: list[Path]) -> torch.Tensor:
    examples: list[np.ndarray] = []
    for path in paths:
        with closing(Source(str(path))) as source:
            if min(source.profile.width, source.profile.height) >= 200:
                bands = choose_bands(source.profile, 3, True, None, path.name)[0]
                examples += scattered(source, bands, CELLS * 3 // 2, 0, 250)
    return torch.from_numpy(np.stack(examples))


def _compressed(examples: torch.Tensor, most_bits: float) -> torch.Tensor:
    """As the default codec leaves them at 0.3 to `most_bits` bits a sample, so that archives index like originals."""
    engine, rng, results = make_engine(bundled_hash("wavelet-1").hex(), "cpu"), np.random.default_rng(0), []
    for image in pixels(examples).double().numpy():
        everywhere, size = np.ones(image.shape, bool), rng.uniform(0.3, most_bits) * image.size / 8
        texture, steps = Texture.of(image, everywhere, 128), np.ptp(image) * np.geomspace(1e-3, 1, 30)
        unit = next((step for step in steps if texture.bytes(step) < size), steps[-1]) / UNIT
        decoded = WaveletTile(engine, [Stream()] * PARTS, len(image), image.shape[1:]).encode(np.rint(image / unit))
        results.append(transform(decoded * unit, everywhere[0], 0).subbands)
    return torch.from_numpy(np.stack(results))


def main() -> None:
    parser = argparse.ArgumentParser(description="Train the bundled search model.")
    parser.add_argument("data", type=Path, help="a folder with MANIFEST.tsv, train/ and labelled/")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=7500)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)

    eurosat = _labelled(arguments.data / "labelled" / "eurosat_rgb" / "train", CELLS, 0)
    reflectances = _labelled(arguments.data / "labelled" / "eurosat_ms" / "train", CELLS, 0)
    merced = arguments.data / "labelled" / "ucmerced" / "train"
    whole, closer = _labelled(merced, CELLS, 2), _labelled(merced, 2 * CELLS, 1)
    classes = sorted({*eurosat[1], *whole[1]})

    def pool(examples: tuple[torch.Tensor, list[str]], batch: int, twice: int, colour: float) -> Pool:
        labels = torch.eye(len(classes))[[classes.index(name) for name in examples[1]]]
        return Pool(examples[0], labels, batch, twice, colour)

    scenes = Pool(_unlabelled(allowed_scenes(arguments.data)), None, 18, 18, 0.1)
    pools = [
        replace(pool(eurosat, 64, 8, 0.015), lossy=_compressed(eurosat[0], 1.0)),
        pool(reflectances, 3, 0, 0.03),
        pool(whole, 16, 0, 0.05),
        pool(closer, 4, 4, 0.05),
        replace(scenes, lossy=_compressed(scenes.subbands, 1.8)),
    ]
    network = HashingNetwork(HashingConfig(3, 128, 2 * CELLS, classes, rgb=True))
    task = HashingTask(network, pools, CELLS, torch_device("auto"), held_back=0.04)
    stages = [""]

    def progress(share: float, stage: str) -> None:
        if stage != stages[-1]:
            stages.append(stage)
            print(f"{share:.0%} {stage}", flush=True)

    outcome = train(task, arguments.output.with_suffix(".checkpoint"), None, arguments.steps, progress)
    arguments.output.write_bytes(network_bytes(network))
    print(f"validation precision {outcome.curve[-1][2]:.3f}")


if __name__ == "__main__":
    main()
