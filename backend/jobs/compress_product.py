"""Compress a download whole, into one archive."""

from __future__ import annotations

import math
import os
import tempfile
from dataclasses import replace
from pathlib import Path as FilePath

from ...definitions.errors import OutputError
from ...definitions.options import CompressOptions, Path
from ..archive.contents import PACKS, Origin
from ..originals.belongings import belongings_of
from ..output import checked_archive, staged, writing
from ..parallel import Progress
from ..products.opening import Found, open_product, source_bytes
from ..products.packing import Coded, Packer
from ..products.sorting import Sorted
from .compress_result import CompressResult
from .compress_stored import BLIND_SLACK, StoredArchive, as_stored
from .datasets import DatasetQuality


def _quality(coded: Coded) -> DatasetQuality:
    profile = coded.header.profile
    quality = coded.header.quality
    return DatasetQuality(
        name=coded.header.name,
        width=profile.width,
        height=profile.height,
        type=profile.type,
        band_names=[band.name for band in profile.bands],
        files=[member.path for member in coded.header.members],
        bytes=coded.size,
        psnr=coded.psnr,
        max_error=quality.max_error,
        lossless=quality.lossless,
        bands=coded.bands,
    )


def _notes(packer: Packer, size: int) -> list[str]:
    notes = [
        *packer.notes,
        *packer.held.notes,
        *(f"{name}: {note}" for name, coded in packer.coded.items() for note in coded.notes),
    ]
    if packer.budget is not None and size > packer.budget:
        notes.append(
            f"The target of {int(packer.budget):,} bytes cannot be met: stored files, masks and exact layers leave too "
            f"little. The archive has {size:,}."
        )
    return notes


def _held_files(found: Found, contents: Sorted, packer: Packer) -> list[str]:
    if contents.belongings:
        return [str(path) for name, path in contents.belongings.files.items() if name in packer.held.files]
    return [str(found.path)] if contents.pack else [str(found.path / name) for name in packer.held.files]


def _as_it_is(found: Found, contents: Sorted, packer: Packer, before: int) -> StoredArchive | None:
    """A source that is one file, if its archive would be larger. In a folder, each dataset has had that choice."""
    if packer.size <= before + BLIND_SLACK or not (contents.belongings or contents.pack):
        return None
    stored = as_stored(contents.belongings or belongings_of(found.path), packer.workshop)
    return stored if stored.size < packer.size else None


def compress_product(found: Found, output: Path, options: CompressOptions, progress: Progress) -> CompressResult:
    """Code its rasters and store its other files; or store the source as it is, if that is smaller."""
    target = checked_archive(output, [str(found.path), os.fspath(options.roi or "")])
    if FilePath(found.path).resolve() in target.parents:
        raise OutputError(f"{output} lies within {found.path}, which is never changed. Choose another place.")
    with writing(target), tempfile.TemporaryFile(dir=target.parent) as spool:
        with open_product(found, target.parent, progress) as (product, contents):
            before = contents.belongings.size if contents.belongings else source_bytes(found.path)
            origin = Origin(FilePath(os.path.abspath(found.path)).name or product.name, size=before)
            packer = Packer(product, origin, contents, options, spool=spool, folder=target.parent, progress=progress)
            packer.run()
        files = _held_files(found, contents, packer)
        if (stored := _as_it_is(found, contents, packer, before)) is not None:
            with staged(target, stored.size) as path, open(path, "wb") as file:
                stored.write(file)
            note = "The source is stored as it is, without loss, because that is no larger than coding it."
            result = stored.result(output, packer.raw_bytes, packer.samples, [note])
            belongings = contents.belongings or belongings_of(found.path)
            return replace(result, files=list(map(str, belongings.files.values())))
        with staged(target, packer.size) as path, open(path, "wb") as file:
            size = packer.write(file)
    datasets = [_quality(coded) for coded in packer.coded.values()]
    inside, outside = next((coded.areas for coded in packer.coded.values() if coded.areas), (None, None))
    return CompressResult(
        output=os.fspath(output),
        bytes=size,
        ratio=packer.raw_bytes / size,
        bits=8 * size / max(packer.samples, 1),
        psnr=min((dataset.psnr for dataset in datasets), default=math.inf),
        max_error=max((dataset.max_error for dataset in datasets), default=0.0),
        lossless=all(dataset.lossless for dataset in datasets),
        target_met=size <= (packer.budget or size) and all(coded.is_target_met for coded in packer.coded.values()),
        inside=inside,
        outside=outside,
        notes=_notes(packer, size),
        bands=datasets[0].bands if datasets else [],
        source_bytes=before,
        datasets=datasets,
        stored_files=[name for name, file in packer.held.files.items() if not file.sample_bytes and name not in PACKS],
        kind=packer.kind,
        not_held=packer.held.lacks,
        files=files,
    )
