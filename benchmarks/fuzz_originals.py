"""Mutates sources and stored files of every container format, and expects only clean errors and true claims.

python benchmarks/fuzz_originals.py MINUTES [SEED] [FORMAT …]

A mutated source is split against the samples of the sound one, so that GDAL is not what is tried. If it is called
identical, it has to come back. A mutated file map, remainder or record is joined.
"""

from __future__ import annotations

import faulthandler
import gzip
import io
import json
import resource
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fuzz import MEMORY_CAP, mutate_json
from fuzz_seeds import all_seeds
from terrafold import TerrafoldError
from terrafold.backend.archive.blob import Blob, BlobWriter
from terrafold.backend.archive.blocks import MALFORMED
from terrafold.backend.archive.varints import pack_varints
from terrafold.backend.originals.belongings import belongings_of
from terrafold.backend.originals.file_map import Fidelity
from terrafold.backend.originals.formats import datasets_of, format_named, formats_of
from terrafold.backend.originals.joining import JoinedFile, Joinery
from terrafold.backend.originals.packs import member_view
from terrafold.backend.originals.planes import View, view_of
from terrafold.backend.originals.source_file import SourceFile
from terrafold.backend.originals.splitting import SplitFile, Workshop, split_file
from terrafold.backend.parallel import no_progress
from terrafold.backend.products.opening import find_product
from terrafold.backend.raster.datasets import GDAL_ERRORS
from terrafold.backend.raster.source import Source

ODD_BYTES = [b"\0" * 8, b"\xff" * 8, b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\1\0", b"\0\1", b"\x80", b"9" * 12]


class Target(NamedTuple):
    """A sound file, with the samples that lie in it."""

    format: str
    path: Path
    source: Path
    views: dict[str, View]
    split: SplitFile


def _split(path: Path, source: Path, views: dict[str, View], fidelity: Fidelity) -> SplitFile | None:
    with SourceFile(path, source, views) as file:
        return split_file(file, "*", fidelity, Workshop(io.BytesIO(), None, 1, no_progress))


def _views(source: Path) -> dict[str, View]:
    if source.suffix in (".zip", ".gz"):
        return {"plain.tif": member_view(source.with_name("plain.tif"))}
    found = find_product(source)
    names = found.subdatasets if found else {"": str(source)}
    return {name: view_of(Source(own), source.suffix != ".jpg") for name, own in names.items()}


def targets(folder: Path) -> dict[str, list[Target]]:
    """By format."""
    found: dict[str, list[Target]] = {}
    for source in all_seeds(folder):
        views = _views(source)
        paths = list(belongings_of(source).data.values())
        if source.name.endswith(".tar.gz"):
            paths = [source.with_suffix("")]
            paths[0].write_bytes(gzip.decompress(source.read_bytes()))
        for path in paths:
            if (split := _split(path, source, views, Fidelity.IDENTICAL)) and split.sample_bytes:
                name = JoinedFile(split.packed.blob(), split.packed.entry.size).file_map.format
                found.setdefault(name, []).append(
                    Target(format=name, path=path, source=source, views=views, split=split)
                )
    return found


def _mutated(data: bytes, random: np.random.Generator) -> bytes:
    """Mostly near either end, where the structure is."""
    for _ in range(random.integers(1, 4)):
        at = int(random.integers(len(data) + 1) * random.choice([1, 0.2, 0.03]))
        at = len(data) - at if random.random() < 0.2 else at
        patch = (
            ODD_BYTES[random.integers(len(ODD_BYTES))]
            if random.random() < 0.4
            else random.bytes(int(random.integers(1, 4)))
        )
        action = random.integers(12)
        if action == 0:
            data = data[:at]
        elif action == 1:
            data = data[:at] + patch + data[at:]
        else:
            data = data[:at] + patch + data[at + len(patch) :]
    return data


def _join(blob: Blob, size: int, views: dict[str, View], folder: Path) -> None:
    output = folder / "joined"
    output.unlink(missing_ok=True)
    JoinedFile(blob, size).write(output, views, Joinery(folder, 1, no_progress))


def _source_mutant(target: Target, random: np.random.Generator, folder: Path) -> str:
    path = target.path.with_name(f"mutant{target.path.suffix}") if target.source.is_file() else target.path
    sound = target.path.read_bytes()
    path.write_bytes(_mutated(sound, random))
    try:
        source = target.source if target.source.is_dir() else path
        if target.format in ("grib", "zarr"):  # for the others, GDAL lists them
            datasets_of(source)
        split = _split(path, source, target.views, Fidelity(int(random.choice([1, 2, 2, 2]))))
        with SourceFile(path, source, target.views) as file, suppress(*MALFORMED, *GDAL_ERRORS, StopIteration):
            format_named(next(formats_of(file))).extras(file, [(0, file.size)])
    finally:
        path.write_bytes(sound)
    if split and split.kind == "identical":
        _join(split.packed.blob(), split.packed.entry.size, target.views, folder)
        return "identical"
    with suppress(*MALFORMED):  # verify would say keep
        _join(split.packed.blob(), split.packed.entry.size, target.views, folder)  # type: ignore[union-attr]
        return "encoded anew"
    return "not joined"


def _archive_mutant(target: Target, random: np.random.Generator, folder: Path) -> str:
    blob = target.split.packed.blob()
    text, start = blob.field_at(0, blob.size)
    file_map = json.loads(text)
    rest = blob.read(start, blob.size)
    if random.random() < 0.5:
        file_map.pop("identical", None)
    if random.random() < 0.5:
        mutate_json(file_map, random)
    else:
        rest = _mutated(rest[::-1], random)[::-1] if random.random() < 0.5 else _mutated(rest, random)
    text = json.dumps(file_map).encode()
    writer = BlobWriter(io.BytesIO())
    writer.write(pack_varints(len(text)) + text + rest)
    stored, read = writer.finish(blob.sha256, 0)
    try:
        _join(Blob(read, stored), target.split.packed.entry.size, target.views, folder)
    except MALFORMED:
        return "refused"
    return "joined"


def attempt(target: Target, seed: int, folder: Path) -> str:
    """How one mutant ended. A fault is raised."""
    try:
        return (_source_mutant if seed % 2 else _archive_mutant)(target, np.random.default_rng(seed), folder)
    except TerrafoldError:
        return "refused"


def main(minutes: float, seed: int = 0, *formats: str) -> None:
    """The minutes are of CPU time, and each format gets the same share."""
    faulthandler.enable()
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        by_format = {name: own for name, own in targets(folder).items() if name in formats or not formats}
        endings = {name: Counter[str]() for name in by_format}
        spent = dict.fromkeys(by_format, 0.0)
        slowest = dict.fromkeys(by_format, 0.0)
        while sum(spent.values()) < 60 * minutes:
            name = min(spent, key=spent.__getitem__)
            start = time.process_time()
            target = by_format[name][seed // 2 % len(by_format[name])]
            try:
                endings[name][attempt(target, seed, folder)] += 1
            except Exception:
                endings[name]["FAULT"] += 1
                print(f"seed {seed}, {target.path.name}: {''.join(traceback.format_exc(-2))}", flush=True)
            took = time.process_time() - start
            spent[name] += took
            slowest[name] = max(slowest[name], took)
            seed += 1
    for name, own in endings.items():
        print(f"{name}: {own.total()} mutants in {spent[name]:.0f} s: {dict(own)}; slowest {slowest[name]:.1f} s")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB")
    sys.exit(any("FAULT" in own for own in endings.values()))


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0, *sys.argv[3:])
