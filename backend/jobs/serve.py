"""Serve archives as GeoTIFFs."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path as FilePath

from ...definitions.errors import OptionError, TerrafoldError
from ...definitions.fields import listed
from ...definitions.location import Location
from ...definitions.options import Path, ServeOptions
from ..archive.container import Container, is_archive
from ..parallel import Progress
from ..raster.finding import everything_in
from ..remote.folders import remote_folder
from ..view.server import Server


def _archives_in(path: str) -> list[str] | None:
    """None if it is no folder."""
    location = Location(path)
    if location.is_folder:
        return [str(file) for file in everything_in(FilePath(path)) if file.suffix.lower() == ".tfold"]
    if location.url and not is_archive(location) and (folder := remote_folder(location.url)):
        return [folder.url_of(name) for name in folder.files if name.lower().endswith(".tfold")]
    return None


def _datasets(path: str, options: ServeOptions) -> Iterator[ServeOptions]:
    """Every raster of a product, unless one is named."""
    with Container(path, dataset=options.dataset) as container:
        headers = container.contents.rasters if container.contents.rasters and not container.dataset else None
        for header in headers or [container.header]:
            yield replace(options, dataset=header.name or None)


def serve(paths: Path | Sequence[Path], options: ServeOptions, progress: Progress) -> Server:
    """A running server with a view of every raster. A bad archive is an error if named, and a note if in a folder."""
    server = Server(options.port or 0, options.threads)
    try:
        for path in [os.fspath(path) for path in listed(paths)]:
            found = _archives_in(path)
            for archive in [path] if found is None else found:
                progress(0, "Opening")
                try:
                    for chosen in _datasets(archive, options):
                        server.add(archive, chosen)
                except TerrafoldError as error:
                    if found is None:
                        raise
                    server.notes.append(f"Left out: {error}")
        if not server.urls:
            raise OptionError(" ".join(["There is no archive to serve. Give .tfold files.", *server.notes[:1]]))
    except BaseException:
        server.close()
        raise
    return server
