"""Measures the figures in docs/benchmarks.md, prints them as its tables, and redraws the pictures in docs/images.

python benchmarks/run.py DATA [NAME...]

Files go into a temporary folder, or into TERRAFOLD_BENCHMARK_FOLDER, where later runs reuse rasters and models.
"""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path

import classes
import desktop
import enhancement
import recipes
import regions
import retrieval
import seams
import sizes
import speed
import task_codecs
import unseen

BENCHMARKS = {
    "lossy": sizes.lossy,
    "exact": sizes.exact,
    "seams": seams.run,
    "regions": regions.run,
    "speed": speed.efforts,
    "lossless-speed": speed.lossless,
    "scaling": speed.scaling,
    "desktop": desktop.run,
    "precision": retrieval.precision,
    "code-lengths": retrieval.code_lengths,
    "own-place": retrieval.own_place,
    "search-speed": retrieval.speed,
    "recipes": recipes.codecs,
    "adapt": recipes.adapt,
    "joint": recipes.joint,
    "classifier": classes.subbands,
    "classify-speed": classes.speed,
    "unseen": unseen.run,
    "task-codecs": task_codecs.run,
    "enhancer": enhancement.run,
    "auto-region": regions.predicted,
}


def main(data: str, *names: str) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        raise SystemExit(f"There is no benchmark {unknown.pop()}. Choose from: {' '.join(BENCHMARKS)}")
    if not Path(data, "peers.json").is_file():
        raise SystemExit(f"{data} has no peers.json. Name the data folder: make benchmark DATA=FOLDER")
    with tempfile.TemporaryDirectory() as temporary:
        folder = os.environ.get("TERRAFOLD_BENCHMARK_FOLDER", temporary)
        for name in names or BENCHMARKS:
            print(f"## {name}\n\n{BENCHMARKS[name](Path(data).resolve(), Path(folder))}\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
