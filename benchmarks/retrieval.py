"""Similarity search through the real `index` and `search`, with the bundled model."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import terrafold
from common import PICTURES, command, mosaic, read, table
from terrafold.backend.jobs.viewing import thumbnails
from terrafold.backend.parallel import no_progress
from terrafold.backend.raster.footprints import footprints
from terrafold.backend.search.catalog import Patches, open_catalog
from terrafold.backend.training.data.label_table import read_label_table
from terrafold.definitions.options import CODE_LENGTHS, RunOptions

SETS = {  # folder, patch, and the hits that are counted
    "EuroSAT RGB": ("eurosat_rgb", 64, 8),
    "EuroSAT 13-band": ("eurosat_ms", 64, 8),
    "UC Merced": ("ucmerced", 256, 4),
}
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
    rows = []
    for name, (subfolder, patch, k) in SETS.items():
        images, archives = data / "labelled" / subfolder / "test", folder / subfolder
        terrafold.batch(images, archives, ratio=10)
        plain = precision_of(rankings(images, folder / "set.gpkg", 100, patch=patch), k)
        packed = precision_of(rankings(archives, folder / "set.gpkg", k, patch=patch), k)[0]
        rows.append([name, str(len(list(images.glob("*/*")))), str(k), *(f"{v:.3f}" for v in (*plain, packed))])
    return table(["Test set", "Patches", "k", "Precision at k", "mAP of 100", "Precision from 10:1 archives"], rows)


def code_lengths(data: Path, folder: Path) -> str:
    merced, rows, catalog = data / "labelled" / "ucmerced", [], folder / "set.gpkg"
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


def _plot_hits(data: Path, catalog: Path) -> None:
    queries = (("l5_nanjing", 8, 72), ("l5_nanjing", 456, 40), ("s2_t33uub_10m", 200, 330))
    figure = Figure((10, 4.2), layout="constrained")
    for row, (name, x, y) in zip(figure.subplots(len(queries), 8), queries):
        query = str(data / "test" / f"{name}.tif"), (x, y, 64, 64)
        hits = terrafold.search(catalog, query=query[0], window=query[1], k=7).hits
        pictures = thumbnails([query, *((hit.source, hit.window) for hit in hits)], RunOptions(), no_progress)
        for axes, picture, title in zip(row, filter(None, pictures), ["Query", *(f"{h.distance:.2f}" for h in hits)]):
            axes.imshow(np.frombuffer(picture.rgb, np.uint8).reshape(picture.height, picture.width, 3))
            axes.set_title(title, fontsize=10)
            axes.set_axis_off()
    figure.savefig(PICTURES / "hits.jpg", dpi=90)


def own_place(data: Path, folder: Path) -> str:
    """One catalog holds all the scenes. Each window is moved 8 pixels right and 8 down."""
    scenes, catalog, rows = (
        sorted(p for p in (data / "test").iterdir() if p.name.startswith(OPTICAL)),
        folder / "c.gpkg",
        [],
    )
    terrafold.index(catalog, scenes)
    _plot_hits(data, catalog)
    everything: list[bool] = []
    for scene in scenes:
        found, (_, height, width) = [], read(scene).shape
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
    """Add copies of a catalog's patches, with a tenth of their bits flipped, until it has `count`."""
    rng = np.random.default_rng(0)
    with open_catalog(path) as catalog, terrafold.open_archive(source) as archive:
        (entry,), (numbers, codes) = catalog.entries().values(), catalog.codes()
        descriptors = catalog.descriptors(numbers.tolist())[1]
        windows = np.array([(n % 100 * 64, n // 100 * 64, 64, 64) for n in range(len(numbers))])

        def copy(number: int) -> Iterator[Patches]:
            bits = np.unpackbits(codes, axis=1) ^ (rng.random((len(codes), 64)) < 0.1)
            shapes = footprints(archive.profile, windows + np.array([number % 20, number // 20, 0, 0]) * 6400)
            yield Patches(windows, shapes, bits, descriptors + rng.normal(0, 0.02, descriptors.shape))

        for number in range(count // len(numbers)):
            with catalog.change():
                catalog.record(type(entry)(catalog.add(entry.path, copy(number))[0], entry.path, [], "", None))
        catalog.commit()


def speed(data: Path, folder: Path) -> str:
    source, archive, decoded = mosaic(data, folder / "scene.tif", 4096), folder / "scene.tfold", folder / "decoded.tif"
    terrafold.compress(source, archive)
    decoding = command("decompress", archive, decoded)
    runs = {"A GeoTIFF of 4,096 × 4,096 × 4": [decoded], "Its 10:1 archive": [archive], "Five such archives": []}
    for number in range(5):
        runs["Five such archives"].append(copy := folder / f"copy{number}.tfold")
        copy.write_bytes(archive.read_bytes())
    rows = []
    for old in folder.glob("speed?.gpkg"):
        old.unlink()
    for number, (name, files) in enumerate(runs.items()):
        cost = command("index", catalog := folder / f"speed{number}.gpkg", *files)
        with open_catalog(catalog) as opened:
            rows.append(
                [name, f"{cost.seconds:.1f} s", f"{opened.count() / cost.seconds:,.0f}", f"{cost.megabytes:.0f}"]
            )

    _grow(catalog := folder / "speed1.gpkg", archive, 1_000_000)
    cold, seconds = command("search", catalog, "--query", source, "--window", 900, 900, 64, 64).seconds, []
    for corner in range(100, 4000, 100):
        start = time.perf_counter()
        terrafold.search(catalog, query=source, window=(corner, corner, 64, 64))
        seconds.append(time.perf_counter() - start)
    with open_catalog(catalog) as opened:
        return (
            table(["Indexing", "Time", "Patches a second", "Peak memory (MB)"], rows)
            + f"\n\nDecompressing that archive takes {decoding.seconds:.1f} s. A query of {opened.count():,} patches "
            + f"takes {1000 * statistics.median(seconds):.0f} ms warm (median), and {cold:.1f} s as a new process. "
            + f"That catalog has {catalog.stat().st_size / 1e6:.0f} MB."
        )
