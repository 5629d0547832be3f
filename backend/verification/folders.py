"""Pairs the archives of one folder with the sources of another, and finds the files that no archive holds."""

from __future__ import annotations

import os
from itertools import chain
from pathlib import Path

from ...definitions.location import Location
from ..archive.contents import is_safe_path
from ..archive.journal import NAME, Journal
from ..batching.outputs import recorded_entries
from ..batching.sources import open_sources
from ..raster.finding import everything_in, rasters_in
from ..remote.folders import remote_folder
from .results import Verdict


def _real(path: Path) -> str:
    """A link to a folder is a thing of its own."""
    return str(path) if path.is_dir() else os.path.realpath(path)


class Pairing:
    """Of two folders on disk."""

    def __init__(self, folder: Path, sources: Path | None) -> None:
        self._folder = folder
        self._sources = sources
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
        stem = self._sources / name.with_suffix("")
        recorded = self._recorded.get(name.as_posix())
        if recorded and not os.path.isabs(recorded) and ".." not in Path(recorded).parts:
            return self._sources / recorded if (self._sources / recorded).exists() else None
        if stem.is_file() and stem in self._by_stem.get(stem.with_suffix(""), ()):  # a.jp2.tfold
            return stem
        unclaimed = (p for p in self._by_stem.get(stem, ()) if not archive.with_name(f"{p.name}.tfold").exists())
        products = (stem.with_name(stem.name + ending) for ending in ("", ".SAFE", ".zip", ".tar", ".tar.gz", ".tgz"))
        return next(chain(unclaimed, filter(Path.exists, products)), None)

    def left_out(self, verdicts: list[Verdict]) -> list[str]:
        """The paths among the sources that no verdict covers, other than the archives and a batch's journal."""
        if self._sources is None:
            return []
        held = {os.path.realpath(path) for path in (*map(str, self.archives), *(f for v in verdicts for f in v.files))}
        others = [path for path in everything_in(self._sources) if _real(path) not in held and path.name != NAME]
        return [str(path) for path in others]


class RemotePairing:
    """Where either folder is in a bucket. Only what a batch has recorded is paired, or else a raster of that name."""

    def __init__(self, folder: str, sources: str | None) -> None:
        if (url := Location(folder).url) and (listing := remote_folder(url)):
            paths = {name: listing.url_of(name) for name in listing.files}
            entries = recorded_entries(listing)
        else:
            paths = {path.relative_to(folder).as_posix(): str(path) for path in everything_in(Path(folder))}
            entries = Journal(Path(folder)).entries
        self._names = {path: name for name, path in paths.items() if name.lower().endswith(".tfold")}
        self._recorded = {entry.output: entry.source for entry in entries.values()}
        self.archives = list(self._names)
        self._sources = open_sources(sources, "", False) if sources else None
        rasters = (name for name in (self._sources.names if self._sources else ()) if not name.endswith(".tfold"))
        self._by_name = {f"{stem}.tfold": name for name in rasters for stem in (os.path.splitext(name)[0], name)}

    def source_of(self, archive: str) -> str | None:
        """Its path or URL; None if it has none, or if that is gone or lies outside the folder of sources."""
        name = self._recorded.get(self._names[archive]) or self._by_name.get(self._names[archive])
        is_inside = name and (name == "." or is_safe_path(name))
        return self._sources.path(name) if self._sources and name and is_inside and self._sources.state(name) else None

    def left_out(self, verdicts: list[Verdict]) -> list[str]:
        """The paths or URLs among the sources that no verdict covers, other than the archives and a journal."""
        if self._sources is None:
            return []
        held = {Location(path).url or os.path.realpath(path) for v in verdicts for path in v.files}
        paths = [self._sources.path(name) for name in self._sources.everything() if os.path.basename(name) != NAME]
        return [
            path for path in paths if (Location(path).url or _real(Path(path))) not in held and path not in self._names
        ]
