"""Classify the patches of an archive or a raster, and write them as a layer."""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from ...definitions.errors import OptionError, OutputError, RasterError
from ...definitions.options import ClassifyOptions
from ...definitions.options import Path as PathLike
from ..archive.opening import check_dataset, open_raster
from ..classification.layer import LandCover
from ..classification.pretrained import EncoderFeatures
from ..classification.recogniser import FeatureModel, archive_model
from ..classification.schemes import Scheme, by_attributes, by_examples, by_model
from ..features.hashing import STARTING_MODEL
from ..features.loading import encoder_for, named_model, names_encoder
from ..models.files import read_bytes
from ..nn.device import torch_threads
from ..output import checked_output
from ..parallel import Progress, thread_count
from ..raster.block import Raster
from .classify_result import ClassifyResult

RASTER_SUFFIXES = (".tif", ".tiff")
POLYGON_LIMIT = 2_000_000


def _targets(output: PathLike, options: ClassifyOptions, inputs: list[str]) -> tuple[Path | None, Path | None]:
    """The vector layer and the raster."""
    first = checked_output(output, inputs)
    second = options.raster_output
    if first.suffix.lower() not in (".gpkg", *RASTER_SUFFIXES):
        raise OutputError(f"{output} is to be a GeoPackage or a GeoTIFF. Give it a name that ends in .gpkg or .tif.")
    if second is None:
        return (first, None) if first.suffix.lower() == ".gpkg" else (None, first)
    raster = checked_output(second, inputs)
    if first.suffix.lower() != ".gpkg" or raster.suffix.lower() not in RASTER_SUFFIXES:
        raise OutputError("raster_output is a .tif that goes with a .gpkg output. Give the two such names.")
    if first.with_suffix("") == raster.with_suffix(""):
        raise OutputError("The layer and the raster would share one .qml style. Give them different names.")
    return first, raster


def _feature_model(raster: Raster, options: ClassifyOptions) -> FeatureModel | EncoderFeatures:
    if options.model is None and (own := archive_model(raster, options.device)):
        return own
    if options.model is None and options.examples is None:
        raise OptionError("There are no classes. Give examples, or a model from train classifier.")
    if names_encoder(options.model):
        if options.examples is None:
            raise OptionError(f"{options.model} has no classes of its own. Give examples too.")
        return EncoderFeatures(encoder_for(named_model(options.model), options.device))
    path = Path(options.model or STARTING_MODEL)
    return FeatureModel(read_bytes(path), path.name, options.device)


def _cover(raster: Raster, scheme: Scheme, threads: int, progress: Progress) -> LandCover:
    def best(values: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return torch.stack(scheme.scores(values).nan_to_num().softmax(1).max(1), 1).numpy()

    patches = scheme.patches
    labels = np.zeros(patches.shape, np.uint16)
    confidence = np.zeros(patches.shape, np.float32)
    groups = patches.grid()
    for done, read in enumerate(patches.map(best, groups, threads), 1):
        if read:
            columns, rows = (read.corners // patches.patch).T
            confidence[rows, columns] = read.values[:, 0]
            labels[rows, columns] = read.values[:, 1] + 1
        progress(done / len(groups), "Classifying")
    if not labels.any():
        raise RasterError(f"{raster.files[0]} has no patch that is at least half imagery. Choose a smaller patch.")
    return LandCover(raster.profile, patches.patch, scheme.classes, labels, confidence=confidence)


def classify(source: PathLike, output: PathLike, options: ClassifyOptions, progress: Progress) -> ClassifyResult:
    """Find the classes, give each patch the likeliest, and write polygons, a raster or both."""
    with open_raster(source, options) as raster, torch_threads(1):  # blocks already fill the cores
        check_dataset(raster, options)
        inputs = [*raster.files, *(os.fspath(p) for p in (options.examples, options.attributes, options.model) if p)]
        vector, grid = _targets(output, options, inputs)
        threads = thread_count(options.threads, 1 << 22)
        progress(0, "Classifying")
        model = _feature_model(raster, options)
        start = 0.3 if options.examples else 0
        if options.examples or isinstance(model, EncoderFeatures):
            scheme = by_examples(
                raster, model, options, threads, progress=lambda share, stage: progress(start * share, stage)
            )
        else:
            scheme = (by_attributes if options.attributes else by_model)(raster, model, options)
        if vector and (count := np.prod(scheme.patches.shape)) > POLYGON_LIMIT:
            raise OptionError(
                f"{count:,} patches are too many for polygons. Write only a .tif, or give a larger patch."
            )
        cover = _cover(raster, scheme, threads, lambda share, stage: progress(start + (0.97 - start) * share, stage))
    with ExitStack() as outputs:
        for target, write in ((vector, cover.as_vector), (grid, cover.as_raster)):
            if target:
                outputs.enter_context(write(target, inputs))
        progress(1, "Writing")
    counts = np.bincount(cover.labels.ravel(), minlength=len(cover.classes) + 1)[1:].tolist()
    second = os.fspath(options.raster_output) if options.raster_output else None
    return ClassifyResult(
        output=os.fspath(output),
        raster_output=second,
        patch=cover.patch,
        classes=cover.classes,
        counts=counts,
        accuracy=scheme.accuracy,
        notes=scheme.notes,
    )
