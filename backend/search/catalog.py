"""The catalog: a GeoPackage of patch footprints with their codes (docs/search.md)."""

from __future__ import annotations

import json
import os
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ...definitions.errors import CatalogError
from ..output import staged
from ..raster.names import absolute_name, file_behind, is_gdal_name
from ..records import from_json

VERSION = 1
_GEOMETRY_HEAD = struct.Struct("<2sBBi4d")  # magic, version, flags, CRS, then min x, max x, min y, max y
_TABLES = """
CREATE TABLE sources (id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, path TEXT NOT NULL, last_seen TEXT NOT NULL,
    files TEXT NOT NULL, digest TEXT NOT NULL, bands TEXT NOT NULL, first_patch INTEGER NOT NULL, codes BLOB NOT NULL);
CREATE INDEX sources_by_path ON sources (path);
INSERT INTO gpkg_contents (table_name, data_type, identifier) VALUES ('sources', 'attributes', 'sources');
CREATE TABLE terrafold_descriptors (patch INTEGER PRIMARY KEY, source INTEGER NOT NULL, descriptor BLOB NOT NULL);
CREATE TABLE terrafold_catalog (version INTEGER NOT NULL, settings TEXT NOT NULL, model BLOB);
"""
_FOLDER = "<catalog>"  # stands for the catalog's folder inside a GDAL name
_AMONG_SOURCES = " WHERE id IN (SELECT value FROM json_each(?))"
_DESCRIPTORS = """SELECT patch, descriptor FROM terrafold_descriptors
    WHERE patch IN (SELECT value FROM json_each(?)) ORDER BY patch"""
_PATCH = """SELECT d.source, geom, x, y, width, height FROM patches JOIN terrafold_descriptors d ON patch = fid
    WHERE fid = ?"""
_NEAR = """SELECT id, (minx + maxx) / 2, (miny + maxy) / 2 FROM rtree_patches_geom
    WHERE maxx >= ? AND maxy >= ? AND minx <= ? AND miny <= ?"""
_GROW = """UPDATE gpkg_contents SET min_x = min(coalesce(min_x, ?1), ?1), min_y = min(coalesce(min_y, ?2), ?2),
    max_x = max(coalesce(max_x, ?3), ?3), max_y = max(coalesce(max_y, ?4), ?4) WHERE table_name = 'patches'"""


@dataclass(frozen=True)
class Settings:
    model_hash: str
    model_name: str
    patch: int
    bits: int


@dataclass(frozen=True)
class Entry:
    """One indexed file."""

    id: int
    path: Path  # where it is now, or else where it should be
    files: list[tuple[str, int, int]]  # it and its sidecars: name relative to its folder, bytes, time in ns
    digest: str
    bands: list[int] | None  # as the user named them


class Patches(NamedTuple):
    windows: np.ndarray  # (n, 4)
    footprints: np.ndarray
    codes: np.ndarray  # bool (n, the model's bits)
    descriptors: np.ndarray


def _blob(shape: shapely.Geometry | None) -> bytes | None:
    if shape is None:
        return None
    left, bottom, right, top = shape.bounds
    return _GEOMETRY_HEAD.pack(b"GP", 0, 3, 4326, left, right, bottom, top) + shape.wkb


def _shape(blob: bytes | None) -> shapely.Geometry | None:
    return blob and shapely.from_wkb(blob[8 + (0, 32, 48, 48, 64)[blob[3] >> 1 & 7] :])


def create_catalog(path: Path, settings: Settings, model: bytes | None) -> None:
    """`model` is embedded, so that the catalog works wherever it is taken. A bundled one need not be."""
    from ..raster.shapes import write_layer

    columns = {"source": object, "x": np.int32, "y": np.int32, "width": np.int32, "height": np.int32, "code": object}
    with staged(path, named=True) as partial:
        fields = {name: np.empty(0, kind) for name, kind in columns.items()}
        write_layer(partial, path, "patches", np.empty(0, object), fields, "EPSG:4326")
        with closing(sqlite3.connect(partial)) as database, database:
            database.executescript(_TABLES)
            row = VERSION, json.dumps(asdict(settings)), model
            database.execute("INSERT INTO terrafold_catalog VALUES (?, ?, ?)", row)


@contextmanager
def open_catalog(path: Path) -> Iterator[Catalog]:
    """Changes that were not committed are dropped at the end."""
    if not path.is_file():
        raise CatalogError(f"The catalog {path} does not exist. Build it with index first.")
    try:
        with closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as database:
            yield Catalog(path, database)
    except sqlite3.Error as error:
        if "no such table: terrafold" in str(error) or "not a database" in str(error):
            raise CatalogError(
                f"{path} is not a Terrafold catalog. Give one that index made, or a new name."
            ) from error
        remedy = "Wait for the other run to end" if "locked" in str(error) else "Check the disk, or build it again"
        raise CatalogError(f"Cannot use the catalog {path}: {error}. {remedy}.") from error


class Catalog:
    def __init__(self, path: Path, database: sqlite3.Connection) -> None:
        self.path, self._database = path, database
        version, settings = database.execute("SELECT version, settings FROM terrafold_catalog").fetchone() or (0, "")
        if version > VERSION:
            raise CatalogError(f"{path} was made by a newer release. Upgrade Terrafold.")
        try:
            self.settings: Settings = from_json(Settings, json.loads(settings))
        except ValueError as error:
            raise CatalogError(f"{path} is damaged: its settings cannot be read. Build it again.") from error
        # The standard's triggers keep the spatial index, and expect these from whoever writes.
        database.create_function("ST_IsEmpty", 1, lambda blob: False)
        for index, name in enumerate(("ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"), 4):
            database.create_function(name, 1, lambda blob, index=index: _GEOMETRY_HEAD.unpack_from(blob)[index])

    def model(self) -> bytes | None:
        return self._database.execute("SELECT model FROM terrafold_catalog").fetchone()[0]

    def _relative(self, path: Path) -> str:
        """A GDAL name stays whole, and only the file behind it is made relative."""
        if is_gdal_name(path):
            name, file = absolute_name(path), file_behind(path)
            return name.replace(str(file), f"{_FOLDER}/{self._relative(file)}", 1) if file else name
        try:
            return Path(os.path.relpath(path, self.path.parent)).as_posix()
        except ValueError:  # on another drive
            return path.as_posix()

    def _located(self, relative: str, seen: str) -> Path:
        path = Path(os.path.normpath(self.path.parent / relative))
        if not path.exists() and is_gdal_name(relative):
            path = Path(absolute_name(relative.replace(_FOLDER, str(self.path.parent), 1)))
        return Path(seen) if file_behind(path) is None and file_behind(seen) else path

    def entries(self, ids: Sequence[int] | None = None) -> dict[int, Entry]:
        """A file is looked for relative to the catalog, then where it was last seen."""
        query, entries = "SELECT id, path, last_seen, files, digest, bands FROM sources", {}
        query += "" if ids is None else _AMONG_SOURCES
        rows = self._database.execute(query, [] if ids is None else [json.dumps(ids)])
        for number, relative, seen, files, digest, bands in rows:
            states = [tuple(file) for file in json.loads(files)]
            entries[number] = Entry(number, self._located(relative, seen), states, digest, json.loads(bands))
        return entries

    def bands_of(self, path: Path) -> list[int] | None:
        """The bands that were named when `path` was indexed."""
        row = self._database.execute("SELECT bands FROM sources WHERE path = ?", [self._relative(path)]).fetchone()
        return row and json.loads(row[0])

    def count(self) -> int:
        (size,) = self._database.execute("SELECT total(length(codes)) FROM sources").fetchone()
        return int(size) * 8 // self.settings.bits

    def codes(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of every patch, ascending, and its packed code."""
        width = self.settings.bits // 8
        rows = self._database.execute("SELECT first_patch, codes FROM sources ORDER BY first_patch").fetchall()
        numbers = [np.arange(first, first + len(codes) // width) for first, codes in rows]
        packed = np.frombuffer(b"".join(codes for _, codes in rows), np.uint8)
        return np.concatenate([np.empty(0, np.int64), *numbers]), packed.reshape(-1, width)

    def descriptors(self, numbers: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Those of the patches that exist, ascending, and their descriptors."""
        rows = self._database.execute(_DESCRIPTORS, [json.dumps(numbers)]).fetchall()
        values = np.frombuffer(b"".join(row[1] for row in rows), np.int8).reshape(len(rows), -1 if rows else 1)
        lengths = np.linalg.norm(values, axis=1, keepdims=True).clip(1)
        return np.array([row[0] for row in rows], np.int64), values / lengths

    def patch(self, number: int) -> tuple[int, tuple[int, int, int, int], shapely.Geometry | None] | None:
        """Its source's id, its window and its footprint; None if it was deleted from the layer."""
        row = self._database.execute(_PATCH, [number]).fetchone()
        return row and (row[0], row[2:], _shape(row[1]))

    def near(self, shape: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The patches whose boxes touch the box of `shape`, and their centres (n, 2)."""
        rows = np.array(self._database.execute(_NEAR, shape.bounds).fetchall()).reshape(-1, 3)
        return rows[:, 0].astype(np.int64), rows[:, 1:]

    @contextmanager
    def change(self) -> Iterator[None]:
        """What is done in the block is kept whole or not at all. It is on disk after the next `commit`."""
        if not self._database.in_transaction:
            self._database.execute("BEGIN IMMEDIATE")
        self._database.execute("SAVEPOINT change")
        try:
            yield
        except BaseException:
            if self._database.in_transaction:
                self._database.execute("ROLLBACK TO change")
            raise
        self._database.execute("RELEASE change")

    def commit(self) -> None:
        if self._database.in_transaction:
            self._database.execute("COMMIT")

    def remove(self, entry: Entry) -> None:
        query = "SELECT first_patch, first_patch + length(codes) * 8 / ? FROM sources WHERE id = ?"
        span = self._database.execute(query, (self.settings.bits, entry.id)).fetchone()
        self._database.execute("DELETE FROM patches WHERE fid >= ? AND fid < ?", span)
        self._database.execute("DELETE FROM terrafold_descriptors WHERE patch >= ? AND patch < ?", span)
        self._database.execute("DELETE FROM sources WHERE id = ?", [entry.id])

    def record(self, entry: Entry) -> None:
        """Note a file's present place and state."""
        files, bands = json.dumps(entry.files), json.dumps(entry.bands)
        values = self._relative(entry.path), absolute_name(entry.path), files, entry.digest, bands
        query = "UPDATE sources SET path = ?, last_seen = ?, files = ?, digest = ?, bands = ? WHERE id = ?"
        self._database.execute(query, (*values, entry.id))

    def add(self, path: Path, batches: Iterator[Patches]) -> tuple[int, int]:
        """Returns the new source's id, for `record`, and the number of its patches."""
        execute, name, codes = self._database.execute, self._relative(path), bytearray()
        first = number = 1 + int(execute("SELECT total(seq) FROM sqlite_sequence WHERE name = 'patches'").fetchone()[0])
        source = execute("INSERT INTO sources VALUES (NULL, '', '', '', '', '', ?, x'')", [first]).lastrowid or 0
        for batch in batches:
            packed = np.packbits(batch.codes[:, : self.settings.bits], axis=1)
            numbers = range(number, number + len(batch.codes))
            scaled = np.rint(127 * batch.descriptors / np.abs(batch.descriptors).max(1, keepdims=True).clip(1e-9))
            rows = zip(numbers, map(_blob, batch.footprints), batch.windows.tolist(), packed)
            self._database.executemany(
                "INSERT INTO patches (fid, geom, source, x, y, width, height, code) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                ((fid, blob, name, *window, code.tobytes().hex()) for fid, blob, window, code in rows),
            )
            self._database.executemany(
                "INSERT INTO terrafold_descriptors VALUES (?, ?, ?)",
                ((fid, source, row.tobytes()) for fid, row in zip(numbers, scaled.astype(np.int8))),
            )
            self._grow_extent(batch.footprints)
            codes += packed.tobytes()
            number = numbers.stop
        execute("UPDATE sources SET codes = ? WHERE id = ?", (bytes(codes), source))
        return source, number - first

    def _grow_extent(self, shapes: np.ndarray) -> None:
        if not shapely.is_missing(shapes).all():
            self._database.execute(_GROW, shapely.total_bounds(shapes).tolist())
