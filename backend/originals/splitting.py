"""Stores one file: its file map, its remainder and the records of its chunks."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...definitions.errors import RasterError
from ..archive.blob import BlobWriter
from ..archive.blocks import MALFORMED
from ..archive.contents import EQUIVALENT, IDENTICAL, KINDS, LOSSY, StoredFile
from ..archive.packed_file import PackedFile
from ..archive.varints import pack_varints
from ..parallel import Progress
from .explaining import NOTHING, Explanation, explain
from .file_map import Fidelity
from .formats import format_named, formats_of
from .layers import corrections
from .source_file import SourceFile
from .transcoding import transcoded

RECORDS_IN_MEMORY = 8 << 20


class Workshop(NamedTuple):
    """What splitting works with. `spool` gets the stored files, and larger temporary files lie in `folder`."""

    spool: BinaryIO
    folder: Path | None
    threads: int
    progress: Progress


class SplitFile(NamedTuple):
    """A file that is stored.

    Attributes:
        kind: How it comes back: one of KINDS.
        sample_bytes: Those of its bytes that follow from samples.
        record_bytes: Of its chunks' records before they are compressed. A lower fidelity cannot save more.
    """

    packed: PackedFile
    kind: str
    sample_bytes: int = 0
    record_bytes: int = 0


def worst(kinds: Iterable[str]) -> str:
    """The kind of a whole, from those of its parts."""
    return max(kinds, key=KINDS.index, default=IDENTICAL)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Names `path` if it cannot be read. Errors of temporary files have no name, and pass."""
    try:
        yield
    except OSError as error:
        if error.filename is None:
            raise
        raise RasterError(f"Cannot read {path}: {error.strerror}.") from error


def digest_of(file: SourceFile, progress: Progress) -> bytes:
    """Its SHA-256."""
    digest = hashlib.sha256()
    for piece in file.span(0, file.size).pieces():
        progress(0, "Reading the file's structure")
        digest.update(piece)
    return digest.digest()


def jpeg_streams(file: SourceFile) -> list[tuple[int, int, bytes]]:
    """See `Format.jpegs`."""
    found: list[tuple[int, int, bytes]] = []
    for name in formats_of(file):
        with suppress(*MALFORMED):
            found += format_named(name).jpegs(file)
        break
    return found


def _copy(file: SourceFile, start: int, end: int, blanks: list[tuple[int, int]], writer: BlobWriter) -> None:
    """`blanks` are by falling offset, and are used up."""
    for piece in file.span(start, end - start).pieces():
        data = bytearray(piece)
        while blanks and blanks[-1][0] < start + len(data):
            offset, length = blanks.pop()
            first, last = (min(max(own - start, 0), len(data)) for own in (offset, offset + length))
            data[first:last] = bytes(last - first)
            if offset + length > start + len(data):
                blanks.append((start + len(data), offset + length - start - len(data)))
        writer.write(bytes(data))
        start += len(data)
    if start != end:
        raise RasterError(f"{file.path} changed while it was read. Try again once nothing writes to it.")


def _write_remainder(file: SourceFile, explanation: Explanation, writer: BlobWriter, workshop: Workshop) -> None:
    file_map = explanation.file_map
    ranges = explanation.remainder(file.size)
    blanks = format_named(file_map.format).blanks(file, file_map, explanation.chunks) if file_map.format else ()
    blanks = sorted(blanks, reverse=True)
    jpegs = transcoded(file, jpeg_streams(file), ranges, workshop.threads)
    jpeg = next(jpegs, None)
    for start, length in ranges:
        end = start + length
        while jpeg and jpeg.offset < end:
            workshop.progress(jpeg.offset / file.size, "Transcoding JPEG")
            _copy(file, start, jpeg.offset, blanks, writer)
            writer.write_block(jpeg.block)
            start = jpeg.offset + jpeg.block.size
            jpeg = next(jpegs, None)
        for first in range(start, end, 16 << 20):
            workshop.progress(first / file.size, "Storing files")
            _copy(file, first, min(first + (16 << 20), end), blanks, writer)


def _records(file: SourceFile, explanation: Explanation, spooled: BinaryIO) -> Iterator[bytes]:
    for layer, (_, planes) in zip(explanation.file_map.layers, file.layers):
        if layer.is_corrected:
            yield from corrections(layer, file.planes(layer.raster, layer.parent), planes)
    for offset, length in explanation.records.tolist():
        spooled.seek(offset)
        yield spooled.read(length)


def _write_records(records: Iterable[bytes], writer: BlobWriter) -> None:
    """Empty ones at the end are left out."""
    empty = 0
    for record in records:
        if record:
            writer.write(bytes(empty) + pack_varints(len(record)) + record)
        empty = 0 if record else empty + 1


def split_file(
    file: SourceFile, name: str, fidelity: Fidelity, workshop: Workshop, samples_only: bool = False
) -> SplitFile | None:
    """Stores `file` under `name`. With `samples_only`, None if no samples are found in it."""
    folder = str(workshop.folder) if workshop.folder else None
    with tempfile.SpooledTemporaryFile(RECORDS_IN_MEMORY, dir=folder) as records:
        explanation = explain(file, fidelity, records, workshop.threads, workshop.progress)  # type: ignore[arg-type]
        if samples_only and explanation is NOTHING:
            return None
        writer = BlobWriter(workshop.spool)
        arrays = [file.grid(array).shortened() for array in explanation.file_map.arrays]
        file_map = replace(explanation.file_map, arrays=arrays).to_bytes(file.size)
        writer.write(pack_varints(len(file_map)) + file_map)
        _write_remainder(file, explanation, writer, workshop)
        _write_records(_records(file, explanation, records), writer)  # type: ignore[arg-type]
    stored, read = writer.finish(digest_of(file, workshop.progress), file.time)
    return SplitFile(
        packed=PackedFile(StoredFile(name, file.size, stored), read),
        kind=IDENTICAL if explanation.file_map.identical else EQUIVALENT if explanation.is_exact else LOSSY,
        sample_bytes=sum(length for _, length, _ in explanation.file_map.extents),
        record_bytes=int(explanation.records[:, 1].sum()),
    )


def store_file(path: Path, name: str, workshop: Workshop) -> SplitFile:
    """Stores a file as it is, but for its JPEG, which is transcoded."""
    with reading(path), SourceFile(path, path, {}) as file:
        stored = split_file(file, name, Fidelity.IDENTICAL, workshop)
    assert stored  # nosec B101
    return stored
