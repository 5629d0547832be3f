"""Pixels for the screen: the views behind archive layers, and thumbnails of hits."""

from __future__ import annotations

import base64
import os
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import closing

import numpy as np

from ...definitions.errors import ArchiveError, RasterError
from ...definitions.location import Location, without_credentials
from ...definitions.options import RunOptions
from ...preamble import HEADER_LIMIT, MAGIC, PREAMBLE
from ..archive.byte_sources import open_bytes
from ..archive.opening import open_raster
from ..parallel import Progress
from ..raster.grid import Window
from ..raster.pictures import Picture, picture, shown_bands
from ..view.server import Server

CACHE_BYTES = 128 << 20
_servers: list[Server] = []  # the one of this process, once QGIS has made it the process for layers


def header_bytes(source: str, options: RunOptions, progress: Progress) -> bytes:
    """The start of a file, as far as the checksum of its header if it is an archive."""
    with closing(open_bytes(source)) as data:
        magic, _, length = PREAMBLE.unpack(data.read(0, PREAMBLE.size).ljust(PREAMBLE.size, b"\0"))
        return data.read(0, PREAMBLE.size + (min(length, HEADER_LIMIT) + 4 if magic == MAGIC else 0))


def process_id(options: RunOptions, progress: Progress) -> int:
    """That of the backend process which answers."""
    return os.getpid()


def _report(message: str) -> None:
    """The pause lets QGIS hear of a failure before the tool that meets it has ended."""
    print(f"terrafold: {' '.join(message.splitlines())}", file=sys.stderr, flush=True)
    time.sleep(0.03)


def serve_views(
    handle: int | str, secret: str, earlier: list[tuple[str, str, bool]], options: RunOptions, progress: Progress
) -> None:
    """`handle` gives QGIS's listening socket: it is what Windows shares, or a descriptor to receive it from.

    `earlier` has the URL and the arguments of each view of a process that has died. Their readers may be waiting.
    """
    if sys.platform == "win32":
        listener = socket.fromshare(base64.b64decode(str(handle)))
    else:
        with socket.socket(fileno=int(handle)) as channel:
            listener = socket.socket(fileno=socket.recv_fds(channel, 1, 1)[1][0])
    _servers.append(Server(threads=options.threads, secret=secret, on_error=_report, shared=listener))
    for url, source, overviews in earlier:
        _servers[0].expect(url, without_credentials(source), options, overviews)
    _servers[0].start()


def add_view(source: str, overviews: bool, ahead: bool, options: RunOptions, progress: Progress) -> dict[str, object]:
    """After `serve_views`: the view's "url" and "sidecars". With `ahead`, its first picture is decoded at once."""
    url = _servers[0].add(source, options, overviews)
    if ahead:
        _servers[0].decode_ahead(url)
    return {"url": url, "sidecars": _servers[0].sidecars(url)}


def thumbnails(
    places: Sequence[tuple[str, Sequence[int]]], options: RunOptions, progress: Progress
) -> list[Picture | None]:
    """None where the file is gone. They share one stretch for each file, so that like places look alike."""
    pictures: list[Picture | None] = [None] * len(places)
    for source in dict.fromkeys(source for source, _ in places if Location(source).file):
        progress(0, "Reading thumbnails")
        rows = [row for row, place in enumerate(places) if place[0] == source]
        try:
            with open_raster(source, options, CACHE_BYTES) as raster:
                blocks = [raster.read_block(Window(*places[row][1]).overlap(raster.profile.window)) for row in rows]
                images = [shown_bands(raster.profile, block) for block in blocks]
        except (ArchiveError, RasterError):
            continue
        like = np.concatenate([image.reshape(3, -1) for image in images], axis=1)
        if raster.profile.type == "uint8" and raster.profile.bands[0].role == "red":
            like = np.array([[0.0] * 9 + [255.0] * 9] * 3)
        for row, image in zip(rows, images):
            pictures[row] = picture(image, like) if image.size else None
    return pictures
