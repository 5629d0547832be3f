"""Compress a download whole, into one archive."""

from __future__ import annotations

import math
import os
import tempfile
from pathlib import Path as FilePath

from ...definitions.errors import OutputError
from ...definitions.options import CompressOptions, Path
from ..output import checked_archive, staged, writing
from ..parallel import Progress
from ..products.opening import Found, open_product, source_bytes
from ..products.packing import Coded, Packer
from ..results import CompressResult, DatasetQuality


def _quality(coded: Coded) -> DatasetQuality:
    profile, quality = coded.header.profile, coded.header.quality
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


def _notes(packer: Packer, size: int, before: int) -> list[str]:
    notes = [*packer.notes, *(f"{name}: {note}" for name, coded in packer.coded.items() for note in coded.notes)]
    if packer.budget is not None and size > packer.budget:
        notes.append(
            f"The target of {int(packer.budget):,} bytes cannot be met: stored files, masks and exact layers leave too "
            f"little. The archive has {size:,}."
        )
    if size > before:
        notes.append(f"The archive is larger than its source, {size:,} bytes against {before:,}. Keep the source.")
    return notes


def compress_product(found: Found, output: Path, options: CompressOptions, progress: Progress) -> CompressResult:
    target = checked_archive(output, [str(found.path), os.fspath(options.roi or "")])
    if FilePath(found.path).resolve() in target.parents:
        raise OutputError(f"{output} lies within {found.path}, which is never changed. Choose another place.")
    with writing(target), tempfile.TemporaryFile(dir=target.parent) as spool:
        with open_product(found, target.parent, progress) as (product, contents):
            packer = Packer(product, contents, options, spool, progress)
            packer.run()
        with staged(target, packer.size) as path, open(path, "wb") as file:
            size = packer.write(file)
    datasets, before = [_quality(coded) for coded in packer.coded.values()], source_bytes(found.path)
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
        notes=_notes(packer, size, before),
        bands=datasets[0].bands if datasets else [],
        source_bytes=before,
        datasets=datasets,
        stored_files=[file.entry.name for file in packer.files],
    )
