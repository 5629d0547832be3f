"""Writes the files of a source again, from an archive of version 3."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...definitions.errors import ArchiveError, OutputError
from ..archive.blocks import MALFORMED
from ..archive.container import RESTORE, Container
from ..archive.contents import PACKS, is_safe_path
from ..archive.header import Header, Member
from ..archive.packed_file import PackedFile
from ..archive.tiles import DamagedTile
from ..codec.tile import TileData
from ..originals.decoded import Decoded
from ..originals.joining import JoinedFile, Joinery
from ..originals.packs import INNER, member_view
from ..originals.planes import View
from ..raster.block import Block, hole
from ..raster.grid import Window
from ..raster.side_files import named_after
from .formats import member_writer

TAR, PACK = PACKS
Pieces = Iterable[tuple[Window, TileData | DamagedTile]]


def new_place(path: Path) -> Path:
    """`path`, once its folder is there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists():
        raise OutputError(f"Two of the files are named {path.name} on this disk, which ignores case. Use another.")
    return path


class Rebuilder:
    """`rasters` writes the files, and `pack` then the zip, tar or gzip file that they came in.

    Attributes:
        target: The source's own file or folder. Other files go beside it.
        members: Where the members of a pack go.
        notes: For the user.
    """

    def __init__(self, container: Container, target: Path, members: Path, joinery: Joinery, salvage: bool) -> None:
        self._container = container
        self._joinery = joinery
        self._salvage = salvage
        self._files = container.all_files()
        self.target = target
        self.members = members
        self.notes: list[str] = []

    def place(self, name: str) -> Path:
        """Of a stored file."""
        if self._container.contents.is_folder:
            return self.members / name
        if PACK in self._files and name.startswith("/"):
            return self.members / name[1:]
        return named_after(self.target, name)

    @contextmanager
    def _reading(self, name: str, path: Path | None = None) -> Iterator[None]:
        try:
            yield
        except MALFORMED as error:
            shown = self.target.name if name in PACKS else self.place(name).name
            if not self._salvage:
                raise ArchiveError(
                    f"{self._container.path} is damaged in its file {shown}: {error}. "
                    f"{RESTORE}, or decompress with the salvage option."
                ) from None
            if path:
                path.unlink(missing_ok=True)
            self.notes.append(f"{shown} is damaged, and was left out.")

    def _write(self, packed: PackedFile, path: Path, views: Mapping[str, View], has_holes: bool = False) -> None:
        with self._reading(packed.entry.name, new_place(path)):
            if packed.entry.is_blob:
                joined = JoinedFile(packed.blob(), packed.entry.size)
                self.notes += joined.write(path, views, self._joinery, has_holes)
            else:
                with open(path, "xb") as file:
                    file.writelines(packed.pieces())

    def _write_plain(self) -> list[PackedFile]:
        """Writes the files that need no samples, and returns the others."""
        waiting = []
        for name, packed in self._files.items():
            self._joinery.progress(0, "Restoring files")
            with self._reading(name):
                if name in PACKS:
                    continue
                if packed.entry.is_blob and JoinedFile(packed.blob(), packed.entry.size).rasters:
                    waiting.append(packed)
                else:
                    self._write(packed, self.place(name), {})
        return waiting

    def _decoded(self, header: Header, pieces: Pieces) -> Decoded:
        decoded = Decoded(header.profile, self._joinery.folder)
        try:
            for window, tile in pieces:
                if isinstance(tile, DamagedTile) and not self._salvage:
                    raise tile
                decoded.has_holes |= isinstance(tile, DamagedTile)
                decoded.add(window, hole(header.profile, window) if isinstance(tile, DamagedTile) else tile.block)
        except BaseException:
            decoded.close()
            raise
        return decoded

    def _write_by_gdal(self, header: Header, decoded: Decoded, member: Member, bands: slice) -> None:
        """A JPEG 2000 file whose records do not fit its salvaged samples. It gets the archive's georeferencing."""
        profile = replace(header.profile, bands=header.profile.bands[bands], mask="")
        member = replace(member, driver="JP2OpenJPEG", profile=profile)
        with (
            tempfile.TemporaryDirectory(dir=self._joinery.folder) as folder,
            member_writer(member, profile, new_place(self.place(member.path)), Path(folder)) as write,
        ):
            for window in map(header.grid.window, range(len(header.grid))):
                planes = decoded.samples.read(range(bands.start, bands.stop), *window.within(profile.window))
                write(window, Block(planes, np.empty((0, *window.shape), bool)))

    def rasters(self, pieces_of: Callable[[Header], Pieces]) -> Iterator[tuple[Header, Decoded]]:
        """Yields each raster that files are made of, once those are written. Its samples last until the next."""
        contents = self._container.contents
        waiting = {packed.entry.name: packed for packed in self._write_plain()}
        if contents.is_folder:
            for header in (own for own in contents.rasters if any(m.path in waiting for m in own.members)):
                with closing(self._decoded(header, pieces_of(header))) as decoded:
                    for member, bands in zip(header.members, header.member_bands()):
                        packed = waiting.pop(member.path, None)
                        if packed and decoded.has_holes and member.path.lower().endswith(".jp2"):
                            self._write_by_gdal(header, decoded, member, bands)
                        elif packed:
                            self._write(packed, self.place(member.path), {"": decoded.view(bands)}, decoded.has_holes)
                    yield header, decoded
            for name, packed in waiting.items():  # they fail, since they are no raster's members
                self._write(packed, self.place(name), {})
            return
        with ExitStack() as stack:
            headers = contents.rasters if waiting else []
            rasters = [stack.enter_context(closing(self._decoded(own, pieces_of(own)))) for own in headers]
            views = {header.name: decoded.view() for header, decoded in zip(headers, rasters)}
            for name, packed in waiting.items():
                self._write(packed, self.place(name), views, any(decoded.has_holes for decoded in rasters))
            yield from zip(headers, rasters)

    def pack(self, has_holes: bool = False) -> None:
        """Writes it as the target, if the source is one."""
        if PACK not in self._files:
            return
        names = [name for name in self._files if name not in PACKS and is_safe_path(name.lstrip("/"))]
        views = {name.lstrip("/"): member_view(self.place(name)) for name in names if self.place(name).is_file()}
        with tempfile.TemporaryDirectory(dir=self._joinery.folder) as folder:
            if TAR in self._files:
                tar = Path(folder, "inner.tar")
                self._write(self._files[TAR], tar, views, has_holes)
                views = {INNER: member_view(tar)} if tar.exists() else {}
            self._write(self._files[PACK], self.target, views, has_holes)
