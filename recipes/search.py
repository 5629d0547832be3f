"""The recipe of the first bundled search model, `search-1`.

python recipes/search.py DATA --output search-1.safetensors

Classes come from the training halves of EuroSAT (Helber et al., 2019) and UC Merced (Yang and Newsam, 2010).
The scenes that the manifest allows teach it, without labels, to tell one place from the next.
"""

from __future__ import annotations

import argparse
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from terrafold.backend.features.subbands import SubbandReader, transform
from terrafold.backend.nn.device import torch_device
from terrafold.backend.nn.hashing import HashingConfig, HashingNetwork
from terrafold.backend.nn.storing import network_bytes
from terrafold.backend.nn.wavelets import pixels
from terrafold.backend.raster.bands import choose_bands
from terrafold.backend.raster.source import Source
from terrafold.backend.training.data.degrading import through_codec
from terrafold.backend.training.data.examples import class_folders, cut, scattered
from terrafold.backend.training.data.pools import Pool
from terrafold.backend.training.data.scenes import allowed_scenes
from terrafold.backend.training.loop import printer, train
from terrafold.backend.training.tasks.hashing import HashingTask

CELLS = 32


def _labelled(folder: Path, cells: int, level: int, left_out: Collection[str] = ()) -> tuple[torch.Tensor, list[str]]:
    files = sorted(f for f in folder.glob("*/*") if f.parent.name not in left_out)
    examples = []
    names = []
    for file, name in zip(files, class_folders(folder, files)):
        with closing(Source(str(file))) as source:
            reader = SubbandReader(
                source, choose_bands(source.profile, wanted=3, rgb=True, given=None, name=file.name)[0], level
            )
            example = cut(reader, source.profile.width / 2, source.profile.height / 2, cells=cells, level=level)
        if example is not None:
            examples.append(example)
            names.append(name)
    return torch.from_numpy(np.stack(examples)), names


def _unlabelled(paths: list[Path]) -> torch.Tensor:
    examples: list[np.ndarray] = []
    for path in paths:
        with closing(Source(str(path))) as source:
            if min(source.profile.width, source.profile.height) >= 200:
                bands = choose_bands(source.profile, wanted=3, rgb=True, given=None, name=path.name)[0]
                examples += scattered(source, bands, cells=CELLS * 3 // 2, level=0, most=250)
    return torch.from_numpy(np.stack(examples))


def _compressed(examples: torch.Tensor, most_bits: float) -> torch.Tensor:
    """As the default codec leaves them at 0.3 to `most_bits` bits a sample, so that archives index like originals."""
    rng = np.random.default_rng(0)
    results = []
    for image in pixels(examples).double().numpy():
        decoded = through_codec(image, rng.uniform(0.3, most_bits))[0]
        results.append(transform(decoded, np.ones(image.shape[1:], bool), 0).subbands)
    return torch.from_numpy(np.stack(results))


def main() -> None:
    """Train the model, going on from a checkpoint beside the output if there is one."""
    parser = argparse.ArgumentParser(description="Train the bundled search model.")
    parser.add_argument("data", type=Path, help="a folder with MANIFEST.tsv, train/ and labelled/")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=7500)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--leave-out", nargs="+", default=(), metavar="CLASS", help="of UC Merced, for benchmarks")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)

    eurosat = _labelled(arguments.data / "labelled" / "eurosat_rgb" / "train", CELLS, 0)
    reflectances = _labelled(arguments.data / "labelled" / "eurosat_ms" / "train", CELLS, 0)
    merced = arguments.data / "labelled" / "ucmerced" / "train"
    whole = _labelled(merced, CELLS, 2, arguments.leave_out)
    closer = _labelled(merced, 2 * CELLS, 1, arguments.leave_out)
    classes = sorted({*eurosat[1], *whole[1]})

    def pool(examples: tuple[torch.Tensor, list[str]], batch: int, twice: int, colour: float) -> Pool:
        labels = torch.eye(len(classes))[[classes.index(name) for name in examples[1]]]
        return Pool(examples[0], labels=labels, batch=batch, twice=twice, colour=colour)

    scenes = Pool(_unlabelled(allowed_scenes(arguments.data)), labels=None, batch=18, twice=18, colour=0.1)
    pools = [
        replace(pool(eurosat, 64, 8, 0.015), lossy=_compressed(eurosat[0], 1.0)),
        pool(reflectances, 3, 0, 0.03),
        pool(whole, 16, 0, 0.05),
        pool(closer, 4, 4, 0.05),
        replace(scenes, lossy=_compressed(scenes.subbands, 1.8)),
    ]
    network = HashingNetwork(HashingConfig(3, 128, 2 * CELLS, classes, rgb=True))
    task = HashingTask(network, pools, CELLS, torch_device("auto"), validation=0.04)
    outcome = train(
        task, arguments.output.with_suffix(".checkpoint"), minutes=None, steps=arguments.steps, progress=printer()
    )
    arguments.output.write_bytes(network_bytes("hashing", network))
    print(f"validation precision {outcome.curve[-1][2]:.3f}")


if __name__ == "__main__":
    main()
