"""Similarity search through the real `index` and `search`, with the bundled model."""

from __future__ import annotations

import os
import statistics
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

import terrafold
from common import command, mosaic, read, table
from terrafold.backend.places.footprints import footprints
from terrafold.backend.raster.source import Source
from terrafold.backend.search.catalog import Entry, Patches, open_catalog
from terrafold.backend.training.data.label_table import read_label_table
from terrafold.definitions.location import Location
from terrafold.definitions.options import CODE_LENGTHS

SETS = {  # folder, patch, and the hits that are counted
    "EuroSAT RGB": ("eurosat_rgb", 64, 8),
    "EuroSAT 13-band": ("eurosat_ms", 64, 8),
    "UC Merced": ("ucmerced", 256, 4),
}
LARGE = 10_000_000
PLACED_EVERY = 50
_COPIES = (  # of the first scene's rows
    """INSERT INTO patches (fid, source, x, y, width, height, code)
    SELECT fid + :shift, source, x, y, width, height, code FROM patches WHERE fid <= :last""",
    """INSERT INTO terrafold_descriptors
    SELECT patch + :shift, :source, descriptor FROM terrafold_descriptors WHERE patch <= :last""",
    "INSERT INTO terrafold_layouts SELECT patch + :shift, layout FROM terrafold_layouts WHERE patch <= :last",
    "INSERT INTO terrafold_runs VALUES (1 + :shift, :source, :size, :last)",
)
OPTICAL = ("l5_", "l8_", "s2_", "wv3_", "spacenet_", "massachusetts_", "quebec_")


def rankings(images: Path, catalog: Path, k: int, codes_only: bool = False, **options: Any) -> dict[Path, list[Path]]:
    """For each image, the `k` others that a search with it finds."""
    catalog.unlink(missing_ok=True)
    terrafold.index(catalog, images, **options)
    found = {}
    for image in sorted(images.glob("*/*")):
        hits = terrafold.search(catalog, query=image, k=k + 1, codes_only=codes_only, model=options.get("model")).hits
        found[image] = [Path(hit.source) for hit in hits if Path(hit.source) != image][:k]
    return found


def precision_of(rankings: dict[Path, list[Path]], k: int) -> tuple[float, float]:
    """Of the first `k`, and the mean average precision over all hits."""
    good = [np.array([hit.parent == query.parent for hit in hits]) for query, hits in rankings.items()]
    averages = [(g.cumsum() / np.arange(1, len(g) + 1))[g].sum() / max(g.sum(), 1) for g in good]
    return float(np.mean([g[:k].sum() / k for g in good])), float(np.mean(averages))


def precision(data: Path, folder: Path) -> str:
    """How many hits share the query's class in each labelled test set, from originals and from archives."""
    rows = []
    for name, (subfolder, patch, k) in SETS.items():
        images = data / "labelled" / subfolder / "test"
        archives = folder / subfolder
        terrafold.batch(images, archives, ratio=10)
        plain = precision_of(rankings(images, folder / "set.gpkg", 100, patch=patch), k)
        packed = precision_of(rankings(archives, folder / "set.gpkg", k, patch=patch), k)[0]
        rows.append([name, str(len(list(images.glob("*/*")))), str(k), *(f"{v:.3f}" for v in (*plain, packed))])
    return table(["Test set", "Patches", "k", "Precision at k", "mAP of 100", "Precision from 10:1 archives"], rows)


def code_lengths(data: Path, folder: Path) -> str:
    """Precision by codes of each length alone, and with descriptors to rank them."""
    merced = data / "labelled" / "ucmerced"
    rows = []
    catalog = folder / "set.gpkg"
    listed = read_label_table(merced / "multilabels.tsv", sorted(merced.glob("test/*/*")), [])
    labels = {image: set(names) for image, names in listed.items()}
    for bits, codes_only in [*((bits, True) for bits in CODE_LENGTHS), (64, False)]:
        eurosat = rankings(data / "labelled" / "eurosat_rgb" / "test", catalog, 8, codes_only, bits=bits)
        aerial = rankings(merced / "test", catalog, 4, codes_only, bits=bits, patch=256)
        pairs = [(labels[query], labels[hit]) for query, hits in aerial.items() for hit in hits]
        shares = np.mean([(len(a & b) / len(b), len(a & b) / len(a)) for a, b in pairs], 0)
        figures = precision_of(eurosat, 8)[0], precision_of(aerial, 4)[0], *shares
        rows.append([f"{bits} bits{' alone' if codes_only else ' and descriptors'}", *(f"{v:.3f}" for v in figures)])
    return table(["Ranked by", "EuroSAT at 8", "UC Merced at 4", "Multi-label precision", "Multi-label recall"], rows)


def own_place(data: Path, folder: Path) -> str:
    """One catalog holds all the scenes. Each window is moved 8 pixels right and 8 down."""
    scenes = sorted(p for p in (data / "test").iterdir() if p.name.startswith(OPTICAL))
    catalog = folder / "c.gpkg"
    rows = []
    terrafold.index(catalog, scenes)
    everything: list[bool] = []
    for scene in scenes:
        found = []
        _, height, width = read(scene).shape
        for x, y in ((x, y) for y in range(0, height - 71, 64) for x in range(0, width - 71, 64)):
            hits = terrafold.search(catalog, query=scene, window=(x + 8, y + 8, 64, 64), k=5).hits
            found.append((str(scene), (x, y, 64, 64)) in [(hit.source, hit.window) for hit in hits])
        rows.append([scene.stem, str(len(found)), f"{np.mean(found):.1%}"])
        everything += found
    return table(
        ["Scene", "Windows", "In the top 5"],
        [*rows, ["**All**", str(len(everything)), f"**{np.mean(everything):.1%}**"]],
    )


def _grow(path: Path, source: Path, count: int) -> None:
    """Add copies of a catalog's first scene with a tenth of their bits flipped, until it has `count` patches.

    Only one copy in PLACED_EVERY has footprints. They take most of the time to write, and a query reads only its hits'.
    """
    rng = np.random.default_rng(0)
    with open_catalog(path) as catalog, closing(Source(str(source))) as scene:
        size = catalog.settings.patch
        run = catalog.runs(size)[0]
        execute = catalog._database.execute
        numbers, windows, _, descriptors = map(np.concatenate, zip(*catalog.patches_of(run)))
        bits = np.unpackbits(catalog.codes(run), axis=1)
        edges = catalog.edges(numbers)
        for number in range(-(-(count - catalog.count()) // run.patches)):
            name = Location(path.with_name(f"copy-{number}.tif"))
            flipped = bits ^ (rng.random(bits.shape) < 0.1)
            with catalog.change():
                if number % PLACED_EVERY == 0:
                    shapes = footprints(scene.profile, windows + np.array([number % 49, number // 49, 0, 0]) * 4096)
                    added = catalog.add(name, iter([Patches(windows, shapes, flipped, descriptors, edges, size)]))[0]
                else:
                    added = catalog.add(name, iter(()))[0]
                    shift = catalog.count()
                    for statement in _COPIES:
                        execute(statement, {"shift": shift, "source": added, "last": run.patches, "size": size})
                    execute("UPDATE sources SET codes = ? WHERE id = ?", (np.packbits(flipped).tobytes(), added))
                catalog.record(Entry(added, name, [], "", None))
        catalog.commit()


def _written() -> int:
    """The bytes that this process has written so far. Linux only."""
    return int(Path("/proc/self/io").read_text().split()[3])


def scale(data: Path, folder: Path) -> str:
    """The time and memory of a query among LARGE patches, and what adding a scene writes. Linux only."""
    source = mosaic(data, folder / "large.tif", 4096)
    catalog = folder / "large.gpkg"
    if not catalog.exists():
        terrafold.index(catalog, source)
    _grow(catalog, source, LARGE)
    query = ("search", catalog, "--query", source, "--window", 900, 900, 64, 64)
    seconds = []
    with catalog.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    from_disk = command(*query)
    fresh = sorted(command(*query) for _ in range(3))[1]
    for corner in 2 * [*range(100, 4000, 400)]:
        start = time.perf_counter()
        terrafold.search(catalog, query=source, window=(corner, corner, 64, 64))
        seconds.append(time.perf_counter() - start)
    scene = mosaic(data, folder / f"added-{time.time_ns()}.tif", 1098)
    before = _written()
    added = terrafold.index(catalog, scene)
    rows = [
        ["Warm (median)", f"{statistics.median(seconds[10:]):.3f} s", ""],
        ["Warm, but with its candidates read from the disk", f"{statistics.median(seconds[:10]):.3f} s", ""],
        ["A new process (median)", f"{fresh.seconds:.2f} s", f"{fresh.megabytes:.0f}"],
        [
            "The same, from the disk",
            f"{from_disk.seconds:.2f} s",
            f"{from_disk.megabytes:.0f}",
        ],
    ]
    return (
        table([f"A query of {added.patches:,} patches", "Time", "Peak memory (MB)"], rows)
        + f"\n\nThe catalog has {catalog.stat().st_size / 1e6:,.0f} MB. Adding a scene of {added.new_patches} patches "
        + f"writes {(_written() - before) / 1e6:.2f} MB."
    )


def speed(data: Path, folder: Path) -> str:
    """How fast a GeoTIFF and archives are indexed, beside the time to decompress one."""
    source = mosaic(data, folder / "scene.tif", 4096)
    archive = folder / "scene.tfold"
    decoded = folder / "decoded.tif"
    terrafold.compress(source, archive)
    decoding = command("decompress", archive, decoded)
    runs = {"A GeoTIFF of 4,096 × 4,096 × 4": [decoded], "Its 10:1 archive": [archive], "Five such archives": []}
    for number in range(5):
        copy = folder / f"copy{number}.tfold"
        runs["Five such archives"].append(copy)
        copy.write_bytes(archive.read_bytes())
    rows = []
    for old in folder.glob("speed?.gpkg"):
        old.unlink()
    for number, (name, files) in enumerate(runs.items()):
        catalog = folder / f"speed{number}.gpkg"
        cost = command("index", catalog, *files)
        with open_catalog(catalog) as opened:
            rows.append(
                [name, f"{cost.seconds:.1f} s", f"{opened.count() / cost.seconds:,.0f}", f"{cost.megabytes:.0f}"]
            )
    return (
        table(["Indexing", "Time", "Patches a second", "Peak memory (MB)"], rows)
        + f"\n\nDecompressing that archive takes {decoding.seconds:.1f} s."
    )
