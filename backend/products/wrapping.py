"""The zip, tar or gzip file that a source came in: stored without its members, and put together again."""

from __future__ import annotations

import gzip
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from ...definitions.errors import RasterError
from ...definitions.location import Location
from ..archive.contents import EQUIVALENT, IDENTICAL, MAIN, PACKS
from ..originals.belongings import Belongings, belongings_of
from ..originals.file_map import Fidelity
from ..originals.holding import Held
from ..originals.packs import INNER, member_view
from ..originals.planes import View
from ..originals.source_file import SourceFile
from ..originals.splitting import SplitFile, Workshop, reading, split_file
from ..raster.packs import PACK_ERRORS
from .tree import open_tree

TAR, PACK = PACKS


def _gunzip(pack: Path, target: Path) -> None:
    try:
        with gzip.open(pack) as packed, open(target, "xb") as file:
            shutil.copyfileobj(packed, file, 1 << 20)
    except PACK_ERRORS as error:
        raise RasterError(f"Cannot unpack {pack}: {error}. Check that it is whole, and that there is room.") from error


def _is_gzipped_tar(pack: Path) -> bool:
    with open(pack, "rb") as file:
        return Location(pack).pack == "tar" and file.read(2) == b"\x1f\x8b"


def _split_pack(path: Path, name: str, views: Mapping[str, View], fidelity: Fidelity, workshop: Workshop) -> SplitFile:
    with reading(path), SourceFile(path, path, views) as file:
        split = split_file(file, name, fidelity, workshop)
    assert split  # nosec B101
    return split if split.kind == IDENTICAL else split._replace(kind=EQUIVALENT)  # a member tells if it is lossy


def wrapped(held: Held, pack: Path, paths: Mapping[str, Path], fidelity: Fidelity, workshop: Workshop) -> Held:
    """`held` with the pack around it. `paths` has the unpacked members, by their names in `held`."""
    views = {name.lstrip("/"): member_view(path, held.files[name].kind == IDENTICAL) for name, path in paths.items()}
    files = dict(held.files)
    with tempfile.TemporaryDirectory(prefix=".terrafold-", dir=workshop.folder) as folder:
        if _is_gzipped_tar(pack):
            tar = Path(folder, "inner.tar")
            _gunzip(pack, tar)
            files[TAR] = _split_pack(tar, TAR, views, fidelity=fidelity, workshop=workshop)
            views = {INNER: member_view(tar, files[TAR].kind == IDENTICAL)}
        files[PACK] = _split_pack(pack, PACK, views, fidelity=fidelity, workshop=workshop)
    return held._replace(files=files)


@contextmanager
def unpacked_belongings(pack: Path, scratch: Path | None) -> Iterator[Belongings]:
    """Of a pack that holds one raster. Its members are named as if they lay beside it."""
    own = belongings_of(pack)
    beside = {name: path for name, path in own.files.items() if name != MAIN}
    if Location(pack).pack == "gzip":
        with tempfile.TemporaryDirectory(prefix=".terrafold-", dir=scratch) as folder:
            member = Path(folder, pack.stem)
            _gunzip(pack, member)
            yield Belongings(member, {f"/{member.name}": member}, others=beside, lacks=own.lacks, pack=own.source)
        return
    with open_tree(pack, scratch) as tree:
        yield Belongings(
            tree.root,
            {f"/{path}": tree.root / path for path in tree.files},
            others=beside,
            lacks=own.lacks,
            pack=own.source,
        )
