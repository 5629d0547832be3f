"""Search on imagery and classes that the models never saw, and on those that they did. Catalogs come from `index`."""

from __future__ import annotations

import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from itertools import permutations
from pathlib import Path

import numpy as np
import rasterio

import terrafold
from common import RECIPES, read, table
from terrafold.backend.features.edges import distance_factors, edges_of
from terrafold.backend.features.loading import encoder_for, named_model
from terrafold.backend.features.subbands import SubbandReader, padded
from terrafold.backend.raster.bands import choose_with_infrared
from terrafold.backend.raster.source import Source
from terrafold.backend.search.catalog import open_catalog

MODELS = ("search-1", "search-2")
LEFT_OUT_STEPS = 500
THIRDS = (1, 0)  # the first of every third class that runs A and B leave out. Settings are chosen on A alone.
MARKS = 10
ROUNDS = 2
Feedback = Callable[[list[int], list[int]], list[int]]  # from good and bad patches: all patches, best first


def indexed(catalog: Path, paths: Path | list[Path], **options: object) -> Path:
    """The path `catalog`, built anew from `paths`."""
    catalog.unlink(missing_ok=True)
    terrafold.index(catalog, paths, **options)
    return catalog


def _stored(catalog: Path) -> tuple[list[Path], np.ndarray, np.ndarray]:
    """The source, the window and the descriptor of each patch. That of row 0 has the number 1."""
    with open_catalog(catalog) as opened:
        entries = opened.entries()
        runs = opened.runs(opened.settings.patch)
        _, windows, _, descriptors = map(np.concatenate, zip(*(b for run in runs for b in opened.patches_of(run))))
    return [Path(entries[run.source].location) for run in runs for _ in range(run.patches)], windows, descriptors


def _edges(catalog: Path) -> np.ndarray:
    with open_catalog(catalog) as opened:
        return opened.edges(np.arange(opened.count()) + 1)


def _distances(catalog: Path) -> np.ndarray:
    return _between(_stored(catalog)[2], _edges(catalog))


def _between(descriptors: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The distances between all patches, as `search` has them; infinite from a patch to itself."""
    distances = (1 - descriptors @ descriptors.T) * distance_factors(edges @ edges.T)
    np.fill_diagonal(distances, np.inf)
    return distances


def _water(scene: Path, catalog: Path, **options: object) -> float:
    """Of the first five hits of each patch with over 30% water, the share with over 15%."""
    green, infrared = read(scene)[[1, 4]].astype(float)
    water = (green - infrared) / (green + infrared + 1e-9) > 0.35

    def share(window: tuple[int, ...]) -> float:
        x, y, width, height = window
        return float(water[y : y + height, x : x + width].mean())

    found = []
    for window in map(tuple, _stored(indexed(catalog, scene, patch=32, **options))[1].tolist()):
        if share(window) > 0.3:
            hits = terrafold.search(catalog, query=scene, window=window, k=6).hits
            found += [share(hit.window) > 0.15 for hit in hits if hit.window != window][:5]
    return float(np.mean(found))


def _seasons(data: Path, catalog: Path, **options: object) -> tuple[float, float]:
    """How often a patch's own place comes first: among all other patches, and in a catalog of one other season."""
    files = [file for file in sorted((data / "seasons").glob("*.tif")) if "site0121563" not in file.name]
    sources, windows, _ = _stored(indexed(catalog, files, **options))
    places = np.array([f"{source.stem.partition('_')[0]} {window}" for source, window in zip(sources, windows)])
    seasons = np.array([source.stem[-1] for source in sources])
    similarity = -_distances(catalog)  # `search` would count the seasons of one place as one hit
    pairs = [
        places[other][similarity[np.ix_(own, other)].argmax(1)] == places[own]
        for own, other in permutations(np.unique(seasons)[:, None] == seasons, 2)
    ]
    return float(np.mean(places[similarity.argmax(1)] == places)), float(np.concatenate(pairs).mean())


def scenes(data: Path, folder: Path) -> str:
    """How well each model finds water in one scene, and the same place in another season."""
    rows = []
    catalog = folder / "transfer.gpkg"
    for name, model, water_bands, season_bands in (
        ("`search-1`", "search-1", None, None),
        ("`search-2`", "search-2", None, None),
        ("`search-2`, without infrared", "search-2", (3, 2, 1), (4, 3, 2)),
    ):
        water = _water(data / "test" / "l5_nanjing.tif", catalog, model=model, bands=water_bands)
        figures = water, *_seasons(data, catalog, model=model, bands=season_bands)
        rows.append([name, *(f"{figure:.3f}" for figure in figures)])
    return table(["Model", "Water", "Same place, among all seasons", "Same place, in one other season"], rows)


def _hazy(image: np.ndarray) -> np.ndarray:
    return image + image[:3].mean() * np.array([0.3, 0.45, 0.7, 0.15])[: len(image), None, None]


CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Haze": _hazy,
    "Gains": lambda image: image * np.array([1.15, 1, 0.85, 0.9])[: len(image), None, None],
    "A quarter turn": lambda image: np.rot90(image, 1, (1, 2)),
    "No infrared": lambda image: image[:3],
    "An archive of 0.8 bits": lambda image: image,
}


def _patch_files(data: Path, folder: Path, change: Callable[[np.ndarray], np.ndarray]) -> list[Path]:
    """The middle 4 × 4 patches of each optical test scene that has so many, each changed by itself."""
    folder.mkdir(exist_ok=True)
    for scene in sorted((data / "test").glob("*.tif")):
        with closing(Source(str(scene))) as source:
            bands = choose_with_infrared(source.profile, None, scene.name)[0]
        image = read(scene)[bands].astype(np.float32)
        top, left = ((side - 256) // 2 for side in image.shape[1:])
        if len(set(bands)) >= 3 and min(top, left) >= 0:
            starts = range(0, 256, 64)
            patches = [[change(image[:, top + y :, left + x :][:, :64, :64]) for x in starts] for y in starts]
            changed = np.block(patches)
            with rasterio.open(folder / scene.name, "w", "GTiff", 256, 256, len(changed), dtype="float32") as target:
                target.write(changed)
                target.descriptions = ("red", "green", "blue", "nir")[: len(changed)]
    return sorted(folder.glob("*.tif"))


def conditions(data: Path, folder: Path) -> str:
    """How often a patch finds its original first, after each of CHANGES."""
    rows = {model: [f"`{model}`"] for model in MODELS}
    catalog = folder / "transfer.gpkg"
    originals = _patch_files(data, folder / "originals", lambda image: image)
    for name, change in CHANGES.items():
        files = _patch_files(data, folder / "changed", change)
        if "archive" in name:
            for file in files:
                terrafold.compress(file, file.with_suffix(".tfold"), bits=0.8)
            files = [file.with_suffix(".tfold") for file in files]
        for model, row in rows.items():
            distances = _distances(indexed(catalog, [*originals, *files], model=model))
            count = len(distances) // 2
            row.append(f"{np.mean(distances[count:, :count].argmin(1) == np.arange(count)):.3f}")
    return table([f"{count} patches", *CHANGES], list(rows.values()))


def _left_out_catalogs(data: Path, folder: Path, third: int) -> tuple[list[str], dict[str, Path]]:
    """A third of UC Merced's classes, and for each recipe a catalog of all images by a model that never saw those."""
    merced = data / "labelled" / "ucmerced"
    catalogs = {}
    classes = sorted(path.name for path in (merced / "train").iterdir())[third::3]
    for name, recipe, more in zip(MODELS, ("search", "distilled"), ([], ["--cache", folder / "teacher"])):
        model, catalog = (folder / f"left-out-{third}-{name}.{suffix}" for suffix in ("safetensors", "gpkg"))
        if not model.exists():
            arguments = [data, "--output", model, "--steps", LEFT_OUT_STEPS, *more, "--leave-out", *classes]
            script = RECIPES / f"{recipe}.py"
            subprocess.run([sys.executable, script, *map(str, arguments)], check=True, stdout=sys.stderr)
        catalogs[name] = indexed(catalog, [merced / "train", merced / "test"], model=model, patch=256)
    return classes, catalogs


def _distances_at(model: Path, images: list[Path], level: int) -> np.ndarray:
    """As if the model read its patches of 256 pixels at this wavelet level."""
    encoder = encoder_for(named_model(model), "cpu")
    patches = []
    side = 128 >> level
    for image in images:
        with closing(Source(str(image))) as source:
            cells = SubbandReader(source, [0, 1, 2], level).read(source.profile.window)
            patches.append(padded(cells, side).subbands[..., :side, :side])
    stacked = np.stack(patches)
    return _between(encoder.encode(stacked)[1], edges_of(stacked) * encoder.with_edges)


def _by_search(catalog: Path, count: int) -> Feedback:
    def ranked(good: list[int], bad: list[int]) -> list[int]:
        like, unlike = ([row + 1 for row in rows] for rows in (good, bad))
        return [hit.patch - 1 for hit in terrafold.search(catalog, like=like, unlike=unlike, k=count).hits]

    return ranked


def _by_average(descriptors: np.ndarray) -> Feedback:
    """The feedback of release 0.1.0: the mean of the good marks, and a penalty near the bad ones."""

    def ranked(good: list[int], bad: list[int]) -> list[int]:
        mean = descriptors[good].mean(0)
        distances = (1 - descriptors @ mean / np.linalg.norm(mean)).clip(0)
        if bad:
            distances += (1.5 * distances - (1 - descriptors @ descriptors[bad].T).min(1)).clip(0)
        return np.argsort(distances).tolist()

    return ranked


def _after_marks(query: int, labels: np.ndarray, feedback: Feedback) -> tuple[float, float]:
    """On the unmarked rest: precision at 10, and at the number of patches of the class that are left."""
    marks = [query]
    for _ in range(ROUNDS + 1):
        good, bad = ([row for row in marks if (labels[row] == labels[query]) == kind] for kind in (True, False))
        rest = [row for row in feedback(good, bad) if row not in marks]
        marks += rest[:MARKS]
    right = labels[rest] == labels[query]
    return float(right[:10].mean()), float(right[: np.sum(labels == labels[query]) - len(good)].mean())


def left_out(data: Path, folder: Path) -> str:
    """Precision on classes that training left out, by a plain query and after rounds of feedback."""
    plain: dict[tuple[str, str], list[str]] = defaultdict(list)
    marked: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    for third in THIRDS:
        classes, catalogs = _left_out_catalogs(data, folder, third)
        for name, catalog in catalogs.items():
            sources, _, descriptors = _stored(catalog)
            labels = np.array([source.parent.name for source in sources])
            recipe = f"That of `{name}`"
            unseen = np.isin(labels, classes)
            queries = np.flatnonzero(unseen)
            own, other = (2, 1) if name == "search-1" else (1, 2)
            trial = _distances_at(catalog.with_suffix(".safetensors"), sources, other)
            for side, distances in ((f"{256 >> own}, as in `index`", _distances(catalog)), (f"{256 >> other}", trial)):
                for excluded in (~unseen, 0):
                    nearest = np.argsort(distances[queries] + 9 * excluded, axis=1)[:, :8]
                    plain[recipe, side].append(f"{np.mean(labels[nearest] == labels[queries, None]):.3f}")
            for way, feedback in (("Average", _by_average(descriptors)), ("Classifier", _by_search(catalog, 60))):
                marked[recipe, way] += [_after_marks(query, labels, feedback) for query in queries.tolist()]
    columns = [column for run in "AB" for column in (f"{run}, among the left-out", f"{run}, among all")]
    after = [[*key, *(f"{figure:.3f}" for figure in np.mean(figures, 0))] for key, figures in marked.items()]
    return "\n\n".join(
        [
            table(["Recipe", "Pixels a side", *columns], [[*key, *figures] for key, figures in plain.items()]),
            table(["Recipe", "Feedback", "Precision at 10", "R-precision"], after),
        ]
    )


def trained_classes(data: Path, folder: Path) -> str:
    """Precision on the test images of the classes that the models were trained on."""

    def precision(model: str, name: str, patch: int, k: int) -> str:
        catalog = indexed(folder / "transfer.gpkg", data / "labelled" / name / "test", model=model, patch=patch)
        labels = np.array([source.parent.name for source in _stored(catalog)[0]])
        return f"{np.mean(labels[np.argsort(_distances(catalog), axis=1)[:, :k]] == labels[:, None]):.3f}"

    rows = [[f"`{m}`", precision(m, "eurosat_rgb", 64, 8), precision(m, "ucmerced", 256, 4)] for m in MODELS]
    rows.append(["`dinov2`", "", precision("dinov2", "ucmerced", 256, 4)])
    return table(["Model", "EuroSAT at 8", "UC Merced at 4"], rows)
