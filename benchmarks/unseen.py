"""Five-shot and zero-shot accuracy on classes that no part of the model has been trained on."""

from __future__ import annotations

import csv
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from classes import trained
from common import table
from terrafold.backend.classification.attributes import Attributes, read_attributes
from terrafold.backend.classification.prototypes import MCR, Prototypes, best_validation, closeness, means, statistics
from terrafold.backend.classification.recogniser import FeatureModel
from terrafold.backend.raster.source import Source
from terrafold.backend.training.data.label_table import read_label_table

STEPS = 1000
EPISODES = 200
WAYS = 5  # classes in an episode
SHOTS = 5  # examples of each
QUERIES = 15  # images of each that are classified
Episode = Callable[[Tensor, Tensor, Tensor], Tensor]  # from the classes, support rows and query rows: the scores


def _seen(images: Path, unseen: list[str], folder: Path) -> Path:
    for file in images.glob("train/*/*"):
        link = folder / file.parent.name / file.name
        if file.parent.name not in unseen and not link.exists():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file)
    return folder


def _described(model: FeatureModel, files: list[Path]) -> list[Tensor]:
    """As `classify` describes a patch."""
    patches = []
    for file in files:
        with closing(Source(str(file))) as source:
            cells = model.reader(source, [0, 1, 2], model.config.patch).read(source.profile.window).subbands
        patches.append(np.pad(cells, [(0, 0), (0, 0), (0, 8), (0, 8)], "symmetric")[..., :32, :32])
    return [*map(torch.from_numpy, statistics(np.stack(patches))), model.hidden(np.stack(patches))]


def _episodes(labels: np.ndarray, episode: Episode) -> str:
    """The same for every model. The mean, and its 95% interval over episodes."""
    rng = np.random.default_rng(0)
    results = []
    wanted = torch.arange(WAYS).repeat_interleave(QUERIES)
    for _ in range(EPISODES):
        classes = rng.permutation(labels.max() + 1)[:WAYS]
        rows = torch.tensor(
            np.array([rng.permutation(np.flatnonzero(labels == c))[: SHOTS + QUERIES] for c in classes])
        )
        scores = episode(torch.tensor(classes), rows[:, :SHOTS].flatten(), rows[:, SHOTS:].flatten())
        results.append(float((scores.argmax(1) == wanted).float().mean()))
    return f"{np.mean(results):.3f} ± {1.96 * np.std(results) / EPISODES**0.5:.3f}"


def _attribute_table(merced: Path, path: Path) -> Path:
    """For each class, the share of its training images with each of the labels of Chaudhuri et al."""
    labels = read_label_table(merced / "multilabels.tsv", sorted(merced.glob("train/*/*")), [])
    names = sorted({name for own in labels.values() for name in own})
    with path.open("w", newline="") as file:
        csv.writer(file).writerow(["class", *names])
        for folder in sorted({image.parent for image in labels}):
            shares = np.mean([[n in own for n in names] for image, own in labels.items() if image.parent == folder], 0)
            csv.writer(file).writerow([folder.name, *shares.round(3)])
    return path


def _five_shot(model: FeatureModel, files: list[Path], labels: np.ndarray) -> str:
    """By the network's prototypes alone."""
    features = _described(model, files)[-1]
    membership = torch.eye(WAYS).repeat_interleave(SHOTS, 0)
    return _episodes(
        labels, lambda _, support, queries: closeness(features[queries], means(features[support], membership))
    )


def _by_examples(model: FeatureModel, files: list[Path], labels: np.ndarray) -> list[str]:
    """With a map that is fitted to the examples: without MCR², with it, and as `classify` chooses."""
    parts = _described(model, files)
    classes = torch.arange(WAYS).repeat_interleave(SHOTS)
    chosen = []

    def fitted(mcr: float | None, _: Tensor, support: Tensor, queries: Tensor) -> Tensor:
        examples = [part[support] for part in parts]
        if mcr is None:
            mcr = best_validation(
                examples, classes, owners=torch.arange(len(classes)), classes=WAYS, progress=lambda share: None
            ).mcr
            chosen.append(mcr > 0)
        return Prototypes(examples, classes, WAYS, mcr).scores([part[queries] for part in parts])

    return [*(_episodes(labels, partial(fitted, mcr)) for mcr in (0, MCR, None)), f"{np.mean(chosen):.0%}"]


def _zero_shot(model: FeatureModel, files: list[Path], labels: np.ndarray, described: np.ndarray) -> str:
    scores = model.head("attributes")(_described(model, files)[-1], torch.from_numpy(described).float())
    return _episodes(labels, lambda classes, _, queries: scores[queries][:, classes])


def _describable(attributes: Attributes, count: int) -> list[str]:
    """The first classes whose main attributes are also main ones of a class that stays in training."""
    main = attributes.values >= 0.5
    out = np.zeros(len(attributes.classes), bool)
    for row in range(len(out)):
        out[row] = True
        out[row] = out.sum() <= count and (main[out].any(0) <= main[~out].any(0)).all()
    return [name for name, left_out in zip(attributes.classes, out) if left_out]


class Split(NamedTuple):
    """A labelled set, divided into the classes that are trained on and those that are tested."""

    stem: str  # of its models' names
    seen: Path  # the training images
    attributes: Path
    unseen: list[str]
    files: list[Path]  # of the unseen classes
    labels: np.ndarray


def _splits(data: Path, folder: Path) -> dict[str, Split]:
    eurosat = data / "labelled" / "eurosat_rgb"
    merced = data / "labelled" / "ucmerced"
    tables = {eurosat: Path(__file__).with_name("eurosat_attributes.csv"), merced: folder / "attributes.csv"}
    shares = read_attributes(_attribute_table(merced, tables[merced]))

    def split(images: Path, unseen: list[str], half: str, stem: str) -> Split:
        files = [file for file in sorted(images.glob(f"{half}/*/*")) if file.parent.name in unseen]
        labels = np.array([unseen.index(file.parent.name) for file in files])
        return Split(
            stem=stem,
            seen=_seen(images, unseen, folder / f"seen-{stem}"),
            attributes=tables[images],
            unseen=unseen,
            files=files,
            labels=labels,
        )

    return {  # UC Merced has six test images a class, so all those of its unseen classes are used
        "EuroSAT": split(eurosat, read_attributes(tables[eurosat]).classes[1::2], "test", "eurosat_rgb"),
        "UC Merced": split(merced, shares.classes[1::3], "*", "ucmerced"),
        "UC Merced, describable": split(merced, _describable(shares, 7), "*", "describable"),
    }


def _model(recipe: str, split: Split, mcr: bool, folder: Path) -> FeatureModel:
    torch.set_num_threads(1)
    path = folder / f"{recipe}-{split.stem}-{mcr}.safetensors"
    options = {"attributes": split.attributes} if recipe == "zero-shot" else {}
    trained(path, recipe, split.seen, steps=STEPS, from_scratch=True, mcr=None if mcr else 0, **options)
    return FeatureModel(path.read_bytes(), path.name, "cpu")


def run(data: Path, folder: Path) -> str:
    """MCR² in the training of a network."""
    rows: dict[str, list[str]] = {}
    for (name, split), mcr in product(_splits(data, folder).items(), (False, True)):
        if split.stem != "describable":
            result = _five_shot(_model("few-shot", split, mcr, folder), split.files, split.labels)
            rows.setdefault(f"{name}: five-shot, the network's prototypes alone", []).append(result)
        described = read_attributes(split.attributes).rows_of(split.unseen)
        result = _zero_shot(_model("zero-shot", split, mcr, folder), split.files, split.labels, described)
        rows.setdefault(f"{name}: zero-shot", []).append(result)
    return table(["Five ways", "Without MCR²", "With MCR²"], [[name, *cells] for name, cells in rows.items()])


def examples(data: Path, folder: Path) -> str:
    """MCR² in the map that `classify` fits to examples."""
    rows = [
        [name, *_by_examples(_model("few-shot", split, True, folder), split.files, split.labels)]
        for name, split in _splits(data, folder).items()
        if split.stem != "describable"
    ]
    return table(["Five ways, five shots", "Never MCR²", "Always", "As `classify` chooses", "It chose MCR² in"], rows)
