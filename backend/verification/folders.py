"""Pairs the archives of one folder with the sources of another, and finds the files that no archive holds."""

from __future__ import annotations

import os
from itertools import chain
from pathlib import Path

from ..archive.journal import NAME, Journal
from ..raster.finding import everything_in, rasters_in
from ..results import Verdict


def _real(path: Path) -> str:
    """A link to a folder is a thing of its own."""
    return str(path) if path.is_dir() else os.path.realpath(path)


class Pairing:
    def __init__(self, folder: Path, sources: Path | None) -> None:
        self._folder, self._sources = folder, sources
        self.archives = [path for path in everything_in(folder) if path.suffix.lower() == ".tfold"]
        self._recorded = {entry.output: entry.source for entry in Journal(folder).entries.values()} if sources else {}
        self._by_stem: dict[Path, list[Path]] = {}
        for raster in rasters_in(sources) if sources else ():
            if raster.suffix.lower() != ".tfold":
                self._by_stem.setdefault(raster.with_suffix(""), []).append(raster)

    def source_of(self, archive: Path) -> Path | None:
        """As the batch recorded it, or else by name."""
        if self._sources is None:
            return None
        name = archive.relative_to(self._folder)
        stem, recorded = self._sources / name.with_suffix(""), self._recorded.get(name.as_posix())
        if recorded and not os.path.isabs(recorded) and ".." not in Path(recorded).parts:
            return self._sources / recorded if (self._sources / recorded).exists() else None
        if stem.is_file() and stem in self._by_stem.get(stem.with_suffix(""), ()):  # a.jp2.tfold
            return stem
        unclaimed = (p for p in self._by_stem.get(stem, ()) if not archive.with_name(f"{p.name}.tfold").exists())
        products = (stem.with_name(stem.name + ending) for ending in ("", ".SAFE", ".zip", ".tar", ".tar.gz", ".tgz"))
        return next(chain(unclaimed, filter(Path.exists, products)), None)

    def left_out(self, verdicts: list[Verdict]) -> list[str]:
        if self._sources is None:
            return []
        held = {os.path.realpath(path) for path in (*map(str, self.archives), *(f for v in verdicts for f in v.files))}
        others = [path for path in everything_in(self._sources) if _real(path) not in held and path.name != NAME]
        return [str(path) for path in others]
