"""The three ways to say what the classes are: a model's own, a table of attributes, and examples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...definitions.errors import DataError, ModelError, OptionError
from ...definitions.options import PATCHES, ClassifyOptions
from ..nn.classifier import AttributeHead
from ..parallel import Progress
from ..raster.block import Raster, valid_samples
from ..raster.grid import Window
from .attributes import read_attributes
from .examples import read_examples
from .patches import Patches
from .pretrained import EncoderFeatures
from .prototypes import Prototypes, best_validation, statistics
from .recogniser import FeatureModel

STRANGE = 3  # spans; an attribute this far from those of training is on another scale


@dataclass
class Scheme:
    """How a raster's patches are scored. `accuracy` is that on examples left out in turn, if there are any."""

    classes: list[str]
    patches: Patches
    scores: Callable[[np.ndarray], Tensor]  # from patches, the logits (n, classes)
    notes: list[str] = field(default_factory=list)
    accuracy: float | None = None


def _patch(model: FeatureModel | EncoderFeatures, asked: int | None, trained: bool) -> int:
    patch = asked or model.patch
    if model.on_latents and patch != model.patch:
        raise OptionError(f"{model.name} takes only patches of {model.patch} pixels. Leave the patch out.")
    if trained and patch not in PATCHES:
        raise OptionError(f"A model takes patches of at least {PATCHES[0]} pixels. Smaller ones need examples.")
    return patch


def _model_patches(raster: Raster, model: FeatureModel, options: ClassifyOptions) -> tuple[Patches, list[str]]:
    patch = _patch(model, options.patch, trained=True)
    bands, note = model.bands_of(raster.profile, options.bands, raster.files[0])
    return Patches(raster.profile, model.reader(raster, bands, patch), patch), [note] if note else []


def by_model(raster: Raster, model: FeatureModel, options: ClassifyOptions) -> Scheme:
    """The classes that the model was trained on. Raises ModelError if it has none."""
    if model.recipe in ("few-shot", "zero-shot") or not model.config.classes:
        wanted = "a table of attributes" if model.recipe == "zero-shot" else "examples"
        raise ModelError(f"{model.name} has no classes of its own. Give {wanted} too.")
    head = model.head("classes")
    patches, notes = _model_patches(raster, model, options)
    return Scheme(model.config.classes, patches, lambda values: head(model.hidden(values)), notes)


def by_attributes(raster: Raster, model: FeatureModel, options: ClassifyOptions) -> Scheme:
    """The classes of the table `options.attributes`, by a zero-shot model. Raises DataError if they do not suit it."""
    head = model.head("attributes") if model.recipe == "zero-shot" else None
    if not isinstance(head, AttributeHead):
        raise ModelError(f"{model.name} knows no attributes. Give a file made by train zero-shot.")
    attributes = read_attributes(Path(options.attributes or ""))
    names = getattr(model.config, "attributes", [])
    table = torch.from_numpy(attributes.columns_of(names, model.name)).float()
    name = attributes.path
    strange = ((table - head.mean).abs() > STRANGE * head.span.max()).nonzero()
    if len(strange):
        row, column = strange[0].tolist()
        raise DataError(
            f"{name} does not match {model.name}: {attributes.classes[row]!r} has {table[row, column]:g} under "
            f"{names[column]!r}, where training had about {head.mean[column]:.3g}. Use the same scale."
        )
    if 0 < table.abs().max() < head.span.max() / 20:
        raise DataError(
            f"{name} does not match {model.name}: its values are far smaller than in training. Use the same scale."
        )
    directions = head.directions(table)
    alike = (torch.cdist(directions, directions) < 1e-3).triu(1).nonzero()
    if len(alike):
        first, second = (attributes.classes[row] for row in alike[0].tolist())
        raise DataError(f"In {name}, the model cannot tell {first!r} from {second!r}. Give them different attributes.")
    patches, notes = _model_patches(raster, model, options)
    return Scheme(
        attributes.classes, patches, lambda values: head(model.hidden(values), table), attributes.notes + notes
    )


def _all_bands(raster: Raster, near: np.ndarray) -> list[int]:
    """Those that hold imagery. A cube may have bands of nothing but nodata, which is looked for `near` some pixels."""
    profile = raster.profile
    bands = [n for n, band in enumerate(profile.bands) if band.role != "alpha" and not band.holds_classes]
    if len(bands) <= 32:
        return bands
    windows = (Window(int(x) - 8, int(y) - 8, 16, 16).overlap(profile.window) for x, y in near[:: len(near) // 3 + 1])
    used = np.any([valid_samples(profile, raster.read_block(window)).any((1, 2)) for window in windows], 0)
    return [band for band in bands if used[band]]


def by_examples(
    raster: Raster, model: FeatureModel | EncoderFeatures, options: ClassifyOptions, threads: int, progress: Progress
) -> Scheme:
    """The classes of the places in `options.examples`, by prototypes that are fitted to the patches there."""
    profile = raster.profile
    examples = read_examples(options, profile)
    shown, note = model.bands_of(profile, options.bands, raster.files[0])
    natural = None if model.on_latents else examples.natural_patch(model.patch)
    patch = _patch(model, options.patch or natural, trained=False)
    centres, owners = examples.centres(patch)
    bands = shown if model.on_latents else sorted({*shown, *_all_bands(raster, centres)})
    patches = Patches(profile, model.reader(raster, bands, patch), patch, model.patches_at_once)
    picked = [bands.index(band) for band in shown]

    def described(values: np.ndarray) -> list[Tensor]:
        if model.on_latents:
            return [model.hidden(values)]
        return [*map(torch.from_numpy, statistics(values)), model.hidden(np.ascontiguousarray(values[:, picked]))]

    found: dict[tuple[int, ...], np.ndarray] = {}
    corners = patches.around(centres)
    sizes = [] if model.on_latents else [len(bands), 2 * len(bands)]
    groups = patches.by_block(np.unique(corners, axis=0))
    for done, read in enumerate(patches.map(lambda values: torch.cat(described(values), 1).numpy(), groups, threads)):
        progress(0.7 * done / len(groups), "Reading examples")
        if read:
            found.update(zip(map(tuple, read.corners.tolist()), read.values))
    on_imagery = [(x, y, owner) for (x, y), owner in zip(corners.tolist(), owners.tolist()) if (x, y) in found]
    # Examples of a class that fall on one patch count once.
    kept = {(x, y, examples.labels[owner]): owner for x, y, owner in on_imagery}
    labels = np.array([label for _, _, label in kept], np.int64)
    examples.check_enough(labels)
    lost = len(set(owners.tolist()) - {owner for _, _, owner in on_imagery})
    if lost:
        examples.notes.append(f"{lost} example(s) lie on nodata, and were left out.")
    whole = torch.from_numpy(np.stack([found[x, y] for x, y, _ in kept]))
    count = len(examples.classes)
    parts = list(whole.split([*sizes, whole.shape[1] - sum(sizes)], 1))
    classes = torch.from_numpy(labels)
    mcr, accuracy, factor, _ = best_validation(
        parts,
        classes,
        owners=torch.tensor([*kept.values()]),
        classes=count,
        progress=lambda share: progress(0.7 + 0.3 * share, "Fitting"),
    )
    prototypes = Prototypes(parts, classes, count, mcr)
    notes = examples.notes + ([note] if note else [])
    return Scheme(
        classes=examples.classes,
        patches=patches,
        scores=lambda values: factor * prototypes.scores(described(values)),
        notes=notes,
        accuracy=accuracy,
    )
