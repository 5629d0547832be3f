"""Compress one raster: encode it, store the rest of its files, and write whichever archive serves better."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path as FilePath
from typing import NamedTuple

from ...definitions.errors import OptionError
from ...definitions.options import CompressOptions, DecompressOptions, Path
from ..archive.contents import EQUIVALENT, IDENTICAL, KEEP, LOSSY, Origin
from ..archive.opening import check_dataset, open_raster
from ..archive.packed_file import PackedFile
from ..archive.reader import Archive
from ..encoder.bands import with_nodata_option
from ..encoder.draft import INSIDE, OUTSIDE, Draft
from ..encoder.encode import Encoding, encode
from ..encoder.models import Models, sort_models
from ..encoder.plan import check_bands, lossless_header
from ..encoder.regions import write_region
from ..encoder.report import area_quality
from ..encoder.targets import budget_of
from ..originals.belongings import Belongings, belongings_of
from ..originals.file_map import Fidelity
from ..originals.holding import Held, affordable, hold
from ..originals.planes import view_of
from ..originals.splitting import Workshop, worst
from ..output import checked_archive, checked_geopackage, staged, writing
from ..parallel import Progress, SteadyProgress, no_progress, thread_count
from ..products.restoring import restore_original
from ..products.wrapping import unpacked_belongings, wrapped
from ..raster.arrays import ArrayRaster
from ..raster.block import Raster
from ..raster.describe import EXIF_NOTE, GEOLOCATION_NOTE
from ..raster.gdal_warnings import warning_notes
from ..raster.source import Source, read_through
from .compress_result import CompressResult
from .compress_stored import BLIND_SLACK, SLACK, StoredArchive, as_stored, is_mostly_jpeg

SMALL_SOURCE = 1 << 16  # bytes; it costs nothing to see how it would be stored


class _Files(NamedTuple):
    """A raster's files, and the reader whose samples are looked for in them."""

    belongings: Belongings
    source: Source
    kind: str = IDENTICAL  # the best that they can be, if they came out of an archive


@contextmanager
def _files_of(raster: Raster, scratch: FilePath) -> Iterator[_Files | None]:
    """None if it is no file on disk. An archive stands for the original that it holds."""
    origin = raster.container.contents.source if isinstance(raster, Archive) and not raster.datasets else None
    with ExitStack() as stack:
        if isinstance(raster, Archive) and origin and origin.kind in (IDENTICAL, EQUIVALENT):
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".terrafold-", dir=scratch))
            path = restore_original(raster.container, folder, DecompressOptions(), no_progress).output
            raster = stack.enter_context(closing(Source(str(path))))
        if not isinstance(raster, Source) or not os.path.exists(raster.files[0]):
            yield None
        elif raster.is_packed:
            yield _Files(stack.enter_context(unpacked_belongings(FilePath(raster.files[0]), scratch)), raster)
        else:
            belongings = belongings_of(FilePath(raster.files[0]), raster.needed, raster.files)
            yield _Files(belongings, raster, origin.kind if origin else IDENTICAL)


def _without_files(raster: Raster) -> tuple[list[PackedFile], Origin | None]:
    """The side files and the origin of a raster whose own files cannot be stored."""
    if isinstance(raster, ArrayRaster):
        return [], None
    if not isinstance(raster, Archive):
        return [], Origin("raster", KEEP, ["the rest of the file that the raster was read from"])
    origin = raster.container.contents.source
    files = [] if raster.datasets else raster.container.files()
    if not origin and not raster.datasets:
        return files, None
    lacks = ["the rest of the archive that the raster was read from"]
    return files, Origin(origin.name if origin else "raster", KEEP, lacks)


class _Compression:
    """One raster on its way into an archive."""

    def __init__(
        self, raster: Raster, files: _Files | None, models: Models, options: CompressOptions, workshop: Workshop
    ) -> None:
        self._raster = raster
        self._files = files
        self._models = models
        self._options = options
        self._workshop = workshop
        self._budget = budget_of(options, raster.profile)
        self._stored: StoredArchive | None = None
        self.held: Held | None = None

    def _hold(self, files: _Files, is_exact: bool, fidelity: Fidelity = Fidelity.IDENTICAL) -> Held:
        belongings = files.belongings
        held = hold(belongings, {"": view_of(files.source, is_exact)}, fidelity, self._workshop)
        if belongings.pack and belongings.data.keys() <= held.files.keys():
            return wrapped(held, belongings.pack, belongings.data, fidelity=fidelity, workshop=self._workshop)
        return held

    def _with(self, draft: Draft, files: _Files, held: Held) -> Draft:
        source = files.belongings.on_disk()
        origin = held.origin(source.source.name, source.size)
        kind = worst([origin.kind, files.kind, IDENTICAL if draft.lossless else LOSSY])
        return draft.enclosing(held.packed, replace(origin, kind=kind))

    def _settled(self, draft: Draft, files: _Files, first: Held) -> Held:
        """The files as they suit the tiles. `first` was made before those, for the target that was asked for."""
        if not draft.lossless:
            return first
        room = (self._budget or math.inf) - (self._with(draft, files, first).size - first.size) - 16
        exact = first if self._options.lossless else self._hold(files, True)
        held = affordable(exact, lambda fidelity: self._hold(files, True, fidelity), draft.size, room)
        return first if first.size <= room < held.size - 32 else held

    def encode(self, progress: Progress) -> Encoding:
        """With the codec."""
        raster = self._raster
        files = self._files
        spool = self._workshop.spool
        if files is None:
            packed, origin = _without_files(raster)
        else:
            first = self._hold(files, self._options.lossless)
            source = files.belongings.on_disk()
            packed = first.packed
            origin = first.origin(source.source.name, source.size)
        encoding = encode(raster, self._models, self._options, spool, progress=progress, files=packed, origin=origin)
        if files is None:
            return encoding
        self.held = self._settled(encoding.draft, files, first)
        return encoding._replace(draft=self._with(encoding.draft, files, self.held))

    def _as_stored(self, files: _Files) -> StoredArchive:
        if self._stored is None:
            profile = with_nodata_option(self._raster.profile, self._options.nodata)
            header = lossless_header(profile, self._models.codec.capabilities)
            header = replace(header, style=self._options.style, stored_as=files.source.driver)
            self._stored = as_stored(files.belongings, self._workshop, self._raster, header)
        return self._stored

    def transcoded(self) -> tuple[StoredArchive, str] | None:
        """The archive of a JPEG with its reason, unless a smaller one was asked for."""
        options = self._options
        files = self._files
        is_default = options.is_lossy and (options.ratio, options.bits, options.psnr) == (None, None, None)
        has_wishes = self._models.is_trained or options.codec or options.has_region
        if not files or has_wishes or not (options.lossless or self._budget) or not is_mostly_jpeg(files.belongings):
            return None
        check_bands(options, self._raster.profile)
        stored = self._as_stored(files)
        fits = stored.size <= (self._budget or math.inf)
        if not stored.contents.rasters or stored.held.lacks or not (fits or is_default):
            return None
        read_through(self._raster, self._workshop.progress)
        more = "" if fits else " A ratio makes it smaller, and adds errors to those that the JPEG has."
        return stored, f"The source's JPEG is transcoded without loss, and not coded again.{more}"

    def instead_of(self, draft: Draft) -> tuple[StoredArchive, str] | None:
        """The source stored as it is with the reason, if the draft is no better than that."""
        files = self._files
        origin = draft.context.origin
        if not files or not origin or self._models.is_trained or self._options.codec:
            return None
        before = files.belongings.on_disk().size
        is_larger = draft.size > before + SLACK
        may_be_better = draft.size > 0.7 * before or before < SMALL_SOURCE or before <= 1.3 * (self._budget or 0)
        if not is_larger and (origin.kind == IDENTICAL or self._options.has_region or not may_be_better):
            return None
        stored = self._as_stored(files)
        allowed = max(1.1 * draft.size + 1024, self._budget or 0) if origin.kind == KEEP else draft.size
        is_usable = bool(stored.contents.rasters) or draft.size > before + BLIND_SLACK
        if stored.size > allowed or stored.held.lacks or not is_usable:
            return None
        reason = "holds every byte of it" if stored.size > draft.size else "is no larger than coding it"
        return stored, f"The source is stored as it is, without loss, because that {reason}."


def _source_notes(raster: Raster, notes: list[str], is_held: bool) -> list[str]:
    """Without those on what only the raster lacks, if the file is held."""
    own = raster.page_notes if isinstance(raster, Source) else []
    kept = [note for note in notes if not is_held or note not in (*own, EXIF_NOTE, GEOLOCATION_NOTE)]
    if is_held and own:
        kept.append("The archive shows one raster of the file. The original option of decompress gives all of it back.")
    return kept + warning_notes(raster.warnings if isinstance(raster, Source) else [])


def _coded_result(encoding: Encoding, output: Path, options: CompressOptions, notes: list[str]) -> CompressResult:
    draft = encoding.draft
    origin = encoding.draft.context.origin
    profile = draft.plan.profile
    region = draft.context.region
    whole = area_quality(draft)
    lossy = draft.plan.lossy
    lacks = list(origin.lacks) if origin else []
    if lossy and lossy.no_picture:
        lacks.append("its pixels, since it holds no picture")
    if lacks:
        kind = KEEP
    elif origin:
        kind = origin.kind
    else:
        kind = EQUIVALENT if draft.lossless else LOSSY
    return CompressResult(
        output=os.fspath(output),
        bytes=draft.size,
        ratio=profile.raw_bytes / draft.size,
        bits=8 * draft.size / profile.samples,
        psnr=whole.psnr if whole.samples else math.inf,
        max_error=whole.max_error,
        lossless=draft.lossless,
        target_met=encoding.is_target_met,
        inside=area_quality(draft, INSIDE) if region else None,
        outside=area_quality(draft, OUTSIDE) if region else None,
        notes=notes,
        bands=encoding.bands,
        region_output=os.fspath(options.region_output) if region and options.region_output else None,
        kind=kind,
        not_held=lacks,
    )


def _with_files(result: CompressResult, raster: Raster, files: _Files | None, held: Held | None) -> CompressResult:
    """With the source's bytes on disk, the files that are held, and the notes on them."""
    if isinstance(raster, Archive):
        return replace(result, source_bytes=raster.container.size)
    if not files or not held:
        return result
    source = files.belongings.on_disk()
    paths = [
        path for name, path in source.files.items() if name in held.files or (files.belongings.pack and not held.lacks)
    ]
    notes = [*result.notes, *held.notes]
    if others := [path.name for path in paths if path != source.source and not source.source.is_dir()]:
        notes.append(f"The archive also holds {', '.join(others)}.")
    if result.bytes > source.size + SLACK:
        notes.append(f"The archive is larger than its source, {result.bytes:,} bytes against {source.size:,}.")
    return replace(result, notes=notes, source_bytes=source.size, files=list(map(str, paths)))


def _write(
    raster: Raster,
    output: Path,
    target: FilePath,
    layer: FilePath | None,
    models: Models,
    options: CompressOptions,
    progress: Progress,
) -> CompressResult:
    profile = raster.profile
    with writing(target), tempfile.TemporaryFile(dir=target.parent) as spool, ExitStack() as stack:
        files = None if options.raster_only else stack.enter_context(_files_of(raster, target.parent))
        steady = SteadyProgress(progress)
        workshop = Workshop(spool, target.parent, thread_count(options.threads, 1), steady.aside)
        compression = _Compression(raster, files, models=models, options=options, workshop=workshop)
        encoding = None
        choice = compression.transcoded()
        if not choice:
            encoding = compression.encode(steady)
            choice = compression.instead_of(encoding.draft)
        if choice:
            stored, reason = choice
            notes = _source_notes(raster, [*raster.notes, reason], not stored.held.lacks)
            result = _with_files(
                stored.result(output, profile.raw_bytes, profile.samples, notes), raster, files, stored.held
            )
            result = replace(result, target_met=result.bytes <= (budget_of(options, profile) or math.inf))
        elif encoding:
            notes = _source_notes(raster, encoding.notes, bool(compression.held and not compression.held.lacks))
            result = _with_files(_coded_result(encoding, output, options, notes), raster, files, compression.held)
        if encoding and (region := encoding.draft.context.region):
            if layer:
                write_region(region, encoding.draft.plan, stack.enter_context(staged(layer, named=True)), layer)
            if choice:
                inside, outside = (
                    replace(area_quality(encoding.draft, area), psnr=math.inf, max_error=0)
                    for area in (INSIDE, OUTSIDE)
                )
                result = replace(
                    result,
                    inside=inside,
                    outside=outside,
                    region_output=os.fspath(options.region_output) if options.region_output else None,
                )
        with open(stack.enter_context(staged(target, result.bytes)), "wb") as file:
            (choice[0] if choice else encoding.draft).write(file)  # type: ignore[union-attr]
        progress(1, "Writing")
    return result


def compress_raster(
    source: Path | ArrayRaster, output: Path, options: CompressOptions, progress: Progress
) -> CompressResult:
    """One raster, even if its file has more."""
    with closing(source) if isinstance(source, ArrayRaster) else open_raster(source, options) as raster:
        check_dataset(raster, options)
        product = raster.container.contents.product if isinstance(raster, Archive) else None
        if isinstance(raster, Archive) and product and product.kind == "folder" and not raster.container.dataset:
            raise OptionError(f"{source} holds a whole product. Name a dataset, or decompress it and compress that.")
        inputs = [*raster.files, *(os.fspath(path or "") for path in (options.roi, options.model, options.roi_model))]
        target = checked_archive(output, inputs)
        layer = checked_geopackage(options.region_output, inputs) if options.region_output else None
        if layer and layer in (target, options.catalog and FilePath(options.catalog).resolve()):
            raise OptionError("The region needs a name of its own.")
        models, options = sort_models(options)
        if options.catalog is not None:
            from . import index

            index.check_catalog(options.catalog, options, raster.profile, [*raster.files, str(target)])
        result = _write(raster, output, target=target, layer=layer, models=models, options=options, progress=progress)
    if options.catalog is None:
        return result
    return replace(result, notes=result.notes + index.add_archives(options.catalog, [target], options, progress))
