"""Mutates archives, repairs their checksums so that the damage reaches the parser, and expects only clean errors.

python benchmarks/fuzz.py MINUTES [SEED]
"""

from __future__ import annotations

import json
import resource
import shutil
import sys
import tempfile
import time
import zlib
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

import terrafold
from terrafold.backend.archive import container, index
from terrafold.backend.codec.parts import PARTS
from terrafold.backend.records import to_json
from terrafold.preamble import pack_header, unpack_header

GOLDEN = Path(__file__).resolve().parents[1] / "tests" / "golden"
MEMORY_CAP = 4 << 30  # of address space
KEYS = [
    *("mask", "nodata", "role", "bounds", "region", "scale", "colours", "ns", "epoch", "min_is_white"),
    *("kind", "fill", "groups", "log", "step", "relative", "band", "driver", "options", "parallax"),
    *("methods", "effort", "grids"),
    *("level", "overviews", "statistics"),
]
ODD_VALUES: list = [
    *(0, 1, -1, 2, 3, 16, 17, 63, 65, 255, 2048, 70000, 2**24, 2**31, 2**64, 10**400),
    *(0.5, -0.0, 1e-320, 1e308, float("nan"), float("inf"), None, True, [], {}, [[]], [0] * 7, [{}] * 5),
    *("", "x", "nan", "1e999", "-1", "\0", "\ud800", "../x", "<a>", "alpha", "band", "dataset", "palette"),
    *("uint8", "int64", "uint64", "float32", "float64", "complex64", "complex_int16", "0" * 16),
    *("classes", "measurement", ["0"], ["nan", "1e999"], ["x"], [0], [0.5], ".qml", "*.xml", "/.qml", "../.txt"),
    *("ENVI", "COG", "GTiff", "JP2OpenJPEG", "subdatasets", "a/b", "notes.txt", "16", "99999999", {"NBITS": "3"}),
]


def mutate_json(value: Any, random: np.random.Generator) -> None:
    """Delete, add, nudge or replace one value anywhere within `value`, in place."""
    places = []
    pending = [value]
    while pending:
        node = pending.pop()
        for key in node if isinstance(node, dict) else range(len(node)):
            places.append((node, key))
            if isinstance(node[key], (dict, list)):
                pending.append(node[key])
    if not places:
        return
    node, key = places[random.integers(len(places))]
    odd = json.loads(json.dumps(ODD_VALUES[random.integers(len(ODD_VALUES))]))
    action = random.integers(8)
    if action == 0:
        del node[key]
    elif action == 1 and isinstance(node, dict):
        node[str(random.choice(KEYS))] = odd
    elif action == 2 and type(node[key]) is int:
        node[key] += int(random.integers(-3, 4))
    else:
        node[key] = odd


def _mutate_bytes(data: bytes, random: np.random.Generator) -> bytes:
    at = int(random.integers(len(data) + 1) * random.choice([1, 0.1, 0.01]))
    action = random.integers(5)
    if action == 0:
        return data[: at // 4 * 4]
    if action == 1:
        return random.bytes(4 * int(random.integers(40)))
    patch = random.bytes(int(random.integers(1, 5))) if action < 4 else bytes([int(random.choice([0, 255]))]) * 8
    return data[:at] + patch + data[at + len(patch) :]


def mutant(path: Path, random: np.random.Generator) -> bytes:
    """The archive at `path`, damaged in its header, a tile, a stored file or its index, under valid checksums."""
    with closing(container.Container(str(path))) as archive:
        contents = archive.contents
        version = archive.version
        model = archive.model()
        packed = contents.to_bytes() if version > 1 else pack_header(to_json(archive.header))
        end = archive.size
    files = b""
    grids = []
    for header in contents.rasters:
        with closing(container.Container(str(path), dataset=header.name)) as archive:
            for grid, level in enumerate([header, *header.overviews]):
                grids.append([archive.parts(tile, PARTS, grid) for tile in range(len(level.grid))])
    tiles = [parts for grid in grids for parts in grid]
    if stored := sum(file.stored for file in contents.files):
        data = path.read_bytes()
        end -= int.from_bytes(data[-8:], "little") + 8 if contents.product else 0
        files = data[end - stored : end]
    target = random.choice(["json", "part", "deflate", "index"], p=[0.45, 0.45, 0.05, 0.05])
    if target == "json":
        header = unpack_header(packed)
        for _ in range(random.integers(1, 3)):
            mutate_json(header, random)
        packed = pack_header(header)
    elif target == "deflate":
        packed = _mutate_bytes(packed, random)
    elif target == "part" and files and random.random() < 0.3:
        files = _mutate_bytes(files, random)
    elif target == "part":
        parts = tiles[random.integers(len(tiles))]
        number = int(random.choice([0, 0, 0, 1, 2, 3]))
        parts[number] = _mutate_bytes(parts[number], random)
    head = index.with_crc32(container.PREAMBLE.pack(container.MAGIC, version, len(packed)) + packed)
    entries, body = laid_out(grids, head, version, len(model))
    start = head + index.with_crc32(_mutate_bytes(entries, random) if target == "index" else entries)
    return start + model + body + files + (start + index.SPARE.pack(len(start)) if contents.product else b"")


def laid_out(grids: list[list[list[bytes]]], head: bytes, version: int, model_bytes: int) -> tuple[bytes, bytes]:
    """The index, and the tiles with their checksums."""
    crc = zlib.crc32(head[:-4]) if version > 1 else 0
    entries = b""
    body = b""
    first = 0
    for grid in grids:
        tiles = [
            [index.with_crc32(part, index.part_seed(crc, tile, n)) if part else b"" for n, part in enumerate(parts)]
            for tile, parts in enumerate(grid, first)
        ]
        first += len(grid)
        body += b"".join(parts[0] for parts in tiles) if version > 1 else b""
        for parts in tiles:
            if version == 1:
                offset = len(head) + len(tiles) * index.entry_size(1) + 4 + model_bytes + len(body)
                entries += offset.to_bytes(8, "little")
            entries += index.ENTRY.pack(*map(len, parts))
            body += b"".join(parts[version > 1 :])
    return entries, body


def attempt(seed: int, folder: Path) -> str:
    """How one mutant ended: "decoded" or the name of a Terrafold error. Anything else is raised."""
    random = np.random.default_rng(seed)
    path = folder / "mutant.tfold"
    seeds = sorted(GOLDEN.glob({9: "trained/*.tfold", 8: "*-product.tfold"}.get(seed % 10, "*.tfold")))
    path.write_bytes(mutant(seeds[random.integers(len(seeds))], random))
    level = int(random.choice([0, 0, 1, 3, 5]))
    salvage = bool(random.random() < 0.15)
    try:
        if terrafold.info(path).product and not level:
            shutil.rmtree(folder / "product", ignore_errors=True)
            terrafold.decompress(path, folder / "product", salvage=salvage, threads=1)
        if level == 5:  # the only reader of stored overviews that also takes every other tile
            terrafold.verify(path, threads=1)
        for restored in folder.glob("mutant.*.*"):
            restored.unlink()
        terrafold.decompress(path, folder / "mutant.tif", level=level, salvage=salvage, threads=1)
    except terrafold.TerrafoldError as error:
        return type(error).__name__
    return "decoded"


def main(minutes: float, seed: int = 0) -> None:
    """Try mutants from `seed` on for so many minutes. The exit status is 1 if any ended in a fault."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    endings: Counter[str] = Counter()
    deadline = time.monotonic() + 60 * minutes
    slowest = 0.0
    with tempfile.TemporaryDirectory() as folder:
        while (start := time.monotonic()) < deadline:
            try:
                endings[attempt(seed, Path(folder))] += 1
            except Exception as error:
                endings["FAULT"] += 1
                print(f"seed {seed}: {error!r}", flush=True)
            slowest = max(slowest, time.monotonic() - start)
            seed = seed + 1
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"{endings.total()} mutants: {dict(endings)}; slowest {slowest:.1f} s; peak memory {peak} MB")
    sys.exit("FAULT" in endings)


if __name__ == "__main__":
    main(float(sys.argv[1]), *map(int, sys.argv[2:]))
