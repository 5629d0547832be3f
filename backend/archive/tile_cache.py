"""Decoded tiles that were used last, up to a number of bytes."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import nullcontext

from ..codec.tile import TileData


class TileCache:
    """Safe across threads, and can serve many archives. A tile that several threads want is decoded once."""

    def __init__(self, room: int, decoders: int | None = None) -> None:
        """At most `decoders` tiles are decoded at a time, which bounds the memory of any number of readers."""
        self._room = room
        self._lock = threading.Lock()
        self._turn = threading.Semaphore(decoders) if decoders else nullcontext()
        self._tiles: OrderedDict[Hashable, TileData] = OrderedDict()
        self._coming: dict[Hashable, Future[TileData]] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._tiles or key in self._coming

    def get(self, key: Hashable, decode: Callable[[], TileData]) -> TileData:
        """The cached tile, or else what `decode` gives. An error reaches all who wait for it, and is not cached."""
        with self._lock:
            if key in self._tiles:
                self._tiles.move_to_end(key)
                return self._tiles[key]
            is_first = key not in self._coming
            future = self._coming.setdefault(key, Future())
        if not is_first:
            return future.result()
        try:
            with self._turn:
                decoded = decode()
            self._put(key, decoded)
            future.set_result(decoded)
            return decoded
        except BaseException as error:
            future.set_exception(error)
            raise
        finally:
            del self._coming[key]

    def _put(self, key: Hashable, decoded: TileData) -> None:
        with self._lock:
            self._tiles[key] = decoded
            self._room -= decoded.nbytes
            while self._room < 0:
                self._room += self._tiles.popitem(last=False)[1].nbytes
