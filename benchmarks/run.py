"""Measures the figures in docs/reference/benchmarks*.md, prints its tables, and draws in build/benchmarks.

python benchmarks/run.py DATA [NAME...]

DATA is any folder of rasters for those in ON_ANY_RASTERS. The others need the layout that docs/reference/data.md gives.
Files go into a temporary folder, or into TERRAFOLD_BENCHMARK_FOLDER, where later runs reuse rasters and models.
"""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path

import chunks
import classes
import contact_sheets
import desktop
import enhancement
import opening
import originals_cost
import products
import recipes
import regions
import retrieval
import seams
import sizes
import speed
import task_codecs
import transfer
import unseen
import untidy
from common import PICTURES

BENCHMARKS = {
    "lossy": sizes.lossy,
    "exact": sizes.exact,
    "untidy": untidy.peers,
    "repeats": untidy.repeats,
    "seams": seams.run,
    "regions": regions.run,
    "speed": speed.efforts,
    "lossless-speed": speed.lossless,
    "scaling": speed.scaling,
    "originals": originals_cost.verdicts,
    "zarr": chunks.run,
    "products": products.sizes,
    "product-memory": products.memory,
    "desktop": desktop.run,
    "view": opening.view,
    "remote": opening.remote,
    "transfer": transfer.scenes,
    "conditions": transfer.conditions,
    "left-out": transfer.left_out,
    "models": transfer.trained_classes,
    "sheets": contact_sheets.run,
    "precision": retrieval.precision,
    "code-lengths": retrieval.code_lengths,
    "own-place": retrieval.own_place,
    "search-speed": retrieval.speed,
    "search-scale": retrieval.scale,
    "recipes": recipes.codecs,
    "variants": recipes.variants,
    "adapt": recipes.adapt,
    "joint": recipes.joint,
    "classifier": classes.subbands,
    "classify-speed": classes.speed,
    "unseen": unseen.run,
    "examples": unseen.examples,
    "task-codecs": task_codecs.run,
    "enhancer": enhancement.run,
    "codebook": enhancement.codebook,
    "auto-region": regions.predicted,
}
ON_ANY_RASTERS = (
    "lossy",
    "exact",
    "originals",
    "seams",
    "regions",
    "speed",
    "lossless-speed",
    "scaling",
    "desktop",
    "view",
    "remote",
)


def main(data: str, *names: str) -> None:
    """Run the benchmarks with these names, or all that the data allows."""
    if unknown := set(names) - set(BENCHMARKS):
        raise SystemExit(f"There is no benchmark {unknown.pop()}. Choose from: {' '.join(BENCHMARKS)}")
    offered = BENCHMARKS if Path(data, "labelled").is_dir() else ON_ANY_RASTERS
    if unfit := set(names) - set(offered):
        raise SystemExit(f"{unfit.pop()} needs the labelled sets. On any rasters, choose from: {' '.join(offered)}")
    PICTURES.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary:
        folder = os.environ.get("TERRAFOLD_BENCHMARK_FOLDER", temporary)
        for name in names or offered:
            print(f"## {name}\n\n{BENCHMARKS[name](Path(data).resolve(), Path(folder))}\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
