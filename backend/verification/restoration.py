"""Restores the original in a temporary folder, and holds what comes back against the source and the archive."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from ...definitions.errors import ArchiveError, RasterError
from ..archive.blocks import MALFORMED
from ..archive.container import Container
from ..archive.contents import IDENTICAL, PACKS
from ..archive.header import Header
from ..archive.packed_file import PackedFile
from ..originals.decoded import Decoded
from ..originals.formats import format_named
from ..originals.joining import JoinedFile, Joinery, sha256_of
from ..originals.splitting import reading
from ..output import writing
from ..parallel import Progress
from ..products.opening import find_product
from ..products.rebuilding import Pieces, Rebuilder
from ..products.stack import Stack
from ..raster.block import as_bands
from ..raster.source import Source

ROUNDING = 1e-3  # of a band's range, in formats that round lossy samples
JPEG_ROUNDING = 8  # counts


def is_same_file(packed: PackedFile, path: Path) -> bool:
    """Whether `path` has the bytes that the stored file was made from."""
    with reading(path), suppress(*MALFORMED):
        if path.stat().st_size != packed.entry.size:
            return False
        if packed.entry.is_blob:
            return packed.blob().sha256 == sha256_of(path)
        with open(path, "rb") as file:
            return all(file.read(len(piece)) == piece for piece in packed.pieces())
    return False


def _rounds(files: Mapping[str, PackedFile]) -> bool:
    file_maps = (JoinedFile(file.blob(), file.entry.size).file_map for file in files.values() if file.entry.is_blob)
    return any(format_named(file_map.format).rounds for file_map in file_maps if file_map.format)


@np.errstate(all="ignore")
def _count_differences(header: Header, decoded: Decoded, names: list[str], tiles: range, rounds: bool) -> int:
    """The samples that GDAL reads otherwise from the restored files than the archive has them.

    A lossy one may have been clipped to the bits of its file, or be exact there, which brings it closer to the source.
    """
    profile = header.profile
    count = 0
    reader = Stack(header.name, names, profile) if header.name else Source(names[0])
    with closing(reader):
        if (reader.profile.window, len(reader.profile.bands)) != (profile.window, len(profile.bands)):
            return profile.samples
        for tile, block in reader.read_tiles(header.grid, tiles):
            rows, columns = header.grid.window(tile).within(profile.window)
            own = decoded.samples.read(range(len(profile.bands)), rows, columns)
            restored = as_bands(reader.profile, block.planes)
            differs = (own != restored) & ((own == own) | (restored == restored))
            if not header.quality.lossless and differs.any():
                values = own[differs].astype(np.float64)
                rounding = max(ROUNDING * float(np.abs(values).max()), JPEG_ROUNDING if own.dtype == np.uint8 else 0)
                differs = ~(np.abs(values - restored[differs]) <= header.quality.max_error + rounding * rounds)
            count += int(np.count_nonzero(differs))
    return count


def _names(container: Container, header: Header, rebuilder: Rebuilder) -> list[str]:
    """GDAL's, for a raster among the restored files."""
    if container.contents.is_folder:
        return [str(rebuilder.place(member.path)) for member in header.members]
    if header.name:
        found = find_product(rebuilder.target)
        return [found.subdatasets[header.name]] if found and header.name in found.subdatasets else []
    return [str(rebuilder.target)]


def _faults(container: Container, rebuilder: Rebuilder, pieces_of: Callable[[Header], Pieces]) -> Iterator[str]:
    contents = container.contents
    files = container.all_files()
    is_identical = bool(contents.source and contents.source.kind == IDENTICAL)
    is_packed = False
    for header, decoded in rebuilder.rasters(pieces_of):
        if not contents.is_folder and not is_packed:
            rebuilder.pack()
            is_packed = True
        if not (names := _names(container, header, rebuilder)):
            yield f"the restored file lacks {header.name}"
            continue
        tiles = range(1 if is_identical else len(header.grid))  # one shows that no file is missing
        rounds = not header.quality.lossless and _rounds(files)
        if count := _count_differences(header, decoded, names, tiles=tiles, rounds=rounds):
            yield f"{count:,} samples of the restored {header.name or 'file'} are not the archive's"
    if not is_packed:
        rebuilder.pack()
    if PACKS[-1] in files and not is_identical and contents.is_folder:
        yield from _pack_faults(rebuilder)
    if not is_identical:
        return
    for name, packed in files.items():
        if name in PACKS[:-1]:  # an inner tar file lies nowhere
            continue
        place = rebuilder.target if name == PACKS[-1] else rebuilder.place(name)
        if packed.entry.is_blob and not JoinedFile(packed.blob(), packed.entry.size).file_map.identical:
            yield f"{place.name} does not come back with its own bytes"


def _pack_faults(rebuilder: Rebuilder) -> Iterator[str]:
    from ..products.tree import open_tree

    with open_tree(rebuilder.target, rebuilder.target.parent) as tree:
        for path in tree.files:
            if not rebuilder.place(path).is_file() or sha256_of(tree.root / path) != sha256_of(rebuilder.place(path)):
                yield f"the restored pack has another {path}"


def restoration_faults(
    container: Container, pieces_of: Callable[[Header], Pieces], threads: int, progress: Progress
) -> list[str]:
    """In words, how the original fails to come back. Files that are to be identical are held to their SHA-256."""
    assert container.contents.source  # nosec B101
    with tempfile.TemporaryDirectory(prefix="terrafold-") as temporary, writing(Path(temporary)):
        folder = Path(temporary)
        (folder / "restored").mkdir()
        target = folder / "restored" / container.contents.source.name
        joinery = Joinery(folder, threads, progress)
        rebuilder = Rebuilder(container, target, members=folder / "members", joinery=joinery, salvage=False)
        try:
            return list(_faults(container, rebuilder, pieces_of))
        except (ArchiveError, RasterError) as error:
            return [f"the original does not come back ({str(error).partition('. ')[0].replace(temporary, '')})"]
