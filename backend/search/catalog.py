"""The catalog: a GeoPackage of patch footprints with their codes (docs/specification/format-search.md)."""

from __future__ import annotations

import json
import os
import re
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ...definitions.errors import CatalogError
from ...definitions.location import Location
from ...definitions.options import CODE_LENGTHS, OVERLAPS, PATCHES
from ..output import staged
from ..records import from_json

VERSION = 2
ROWS_AT_ONCE = 8192
_GEOMETRY_HEAD = struct.Struct("<2sBBi4d")  # magic, version, flags, CRS, then min x, max x, min y, max y
_TABLES = """
CREATE TABLE sources (id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, path TEXT NOT NULL, last_seen TEXT NOT NULL,
    files TEXT NOT NULL, digest TEXT NOT NULL, bands TEXT NOT NULL, first_patch INTEGER NOT NULL, codes BLOB NOT NULL);
CREATE INDEX sources_by_path ON sources (path);
INSERT INTO gpkg_contents (table_name, data_type, identifier) VALUES ('sources', 'attributes', 'sources');
CREATE TABLE terrafold_descriptors (patch INTEGER PRIMARY KEY, source INTEGER NOT NULL, descriptor BLOB NOT NULL);
CREATE TABLE terrafold_catalog (version INTEGER NOT NULL, settings TEXT NOT NULL, model BLOB);
"""
_RUNS = """CREATE TABLE IF NOT EXISTS main.terrafold_runs (first_patch INTEGER PRIMARY KEY, source INTEGER NOT NULL,
    size INTEGER NOT NULL, patches INTEGER NOT NULL)"""
_EDGES = "CREATE TABLE IF NOT EXISTS terrafold_layouts (patch INTEGER PRIMARY KEY, layout BLOB NOT NULL)"
# Version 1 has one size, so each source is one run.
_RUNS_OF_VERSION_1 = """CREATE TEMP VIEW terrafold_runs AS
    SELECT first_patch, id AS source, json_extract(settings, '$.patch') AS size,
    length(codes) * 8 / json_extract(settings, '$.bits') AS patches FROM sources, terrafold_catalog"""
_CODES = "SELECT substr(codes, 1 + (?1 - first_patch) * ?3, ?2 * ?3) FROM sources WHERE id = ?4"
_SIZES = """SELECT DISTINCT size FROM json_each(?) JOIN terrafold_runs
    ON first_patch = (SELECT max(first_patch) FROM terrafold_runs WHERE first_patch <= value AND patches > 0)
    WHERE value < first_patch + patches ORDER BY size"""
_BETWEEN = """SELECT fid, x, y, width, height, geom, descriptor FROM patches JOIN terrafold_descriptors ON patch = fid
    WHERE fid >= ? AND fid < ? ORDER BY fid"""
_FOLDER = "<catalog>"  # stands for the catalog's folder inside a GDAL name
_FOLDER_OR_ABOVE = re.compile(rf"{_FOLDER}((?:/\.\.(?=/))*)")
_AMONG_SOURCES = " WHERE id IN (SELECT value FROM json_each(?))"
_DESCRIPTORS = """SELECT patch, descriptor FROM terrafold_descriptors
    WHERE patch IN (SELECT value FROM json_each(?)) ORDER BY patch"""
_SOME_EDGES = "SELECT layout FROM terrafold_layouts WHERE patch IN (SELECT value FROM json_each(?)) ORDER BY patch"
_PATCH = """SELECT d.source, geom, x, y, width, height FROM patches JOIN terrafold_descriptors d ON patch = fid
    WHERE fid = ?"""
_NEAR = """SELECT id, (minx + maxx) / 2, (miny + maxy) / 2 FROM rtree_patches_geom
    WHERE maxx >= ? AND maxy >= ? AND minx <= ? AND miny <= ?"""
_GROW = """UPDATE gpkg_contents SET min_x = min(coalesce(min_x, ?1), ?1), min_y = min(coalesce(min_y, ?2), ?2),
    max_x = max(coalesce(max_x, ?3), ?3), max_y = max(coalesce(max_y, ?4), ?4) WHERE table_name = 'patches'"""


@dataclass(frozen=True)
class Settings:
    """What all patches of a catalog were made with. It is stored as JSON under these names."""

    model_hash: str
    model_name: str
    patch: int  # pixels a side; the size that a point is searched at
    bits: int
    sizes: list[int] = field(default_factory=list)  # all of them, ascending
    overlap: float = 0.0
    weights: str = ""  # where DINOv2's weights were, if the user gave them

    def is_sound(self) -> bool:
        """Whether the sizes, the code length and the overlap are ones that the options allow."""
        sizes = self.patch in self.sizes and all(size in PATCHES for size in self.sizes)
        return sizes and self.bits in CODE_LENGTHS and self.overlap in OVERLAPS


class Run(NamedTuple):
    """The patches of one size in one source. Their numbers are consecutive."""

    first: int
    patches: int
    source: int


@dataclass(frozen=True)
class Entry:
    """One indexed file."""

    id: int
    location: Location  # where it is now, or else where it should be
    files: list[tuple[str, int, int]]  # it and its sidecars: name relative to its folder, bytes, time in ns
    digest: str
    bands: list[int] | None  # as the user named them


class Patches(NamedTuple):
    """A batch of n encoded patches of one size."""

    windows: np.ndarray  # (n, 4)
    footprints: np.ndarray
    codes: np.ndarray  # bool (n, the model's bits)
    descriptors: np.ndarray
    edges: np.ndarray  # the edge descriptors; (n, 0) if the model has none
    size: int


def _blob(shape: shapely.Geometry | None) -> bytes | None:
    if shape is None:
        return None
    left, bottom, right, top = shape.bounds
    return _GEOMETRY_HEAD.pack(b"GP", 0, 3, 4326, left, right, bottom, top) + shape.wkb


def _wkb(blob: bytes | None) -> bytes | None:
    """What follows the header of a GeoPackage geometry, whose flags give the size of its envelope."""
    if not blob:
        return blob
    envelope_bytes = (0, 32, 48, 48, 64)[blob[3] >> 1 & 7]
    return blob[8 + envelope_bytes :]


def _as_bytes(vectors: np.ndarray) -> Iterator[bytes]:
    scaled = np.rint(127 * vectors / np.abs(vectors).max(1, keepdims=True).clip(1e-9))
    return (row.tobytes() for row in scaled.astype(np.int8))


def _unit_vectors(blobs: Sequence[bytes]) -> np.ndarray:
    values = np.frombuffer(b"".join(blobs), np.int8).reshape(len(blobs), -1 if blobs else 1).astype(np.float32)
    return values / np.linalg.norm(values, axis=1, keepdims=True).clip(1)


def create_catalog(path: Path, settings: Settings, model: bytes | None) -> None:
    """`model` is embedded, so that the catalog works wherever it is taken. A bundled one need not be."""
    from ..places.shapes import write_layer

    columns = {"source": object, "x": np.int32, "y": np.int32, "width": np.int32, "height": np.int32, "code": object}
    with staged(path, named=True) as partial:
        fields = {name: np.empty(0, kind) for name, kind in columns.items()}
        write_layer(partial, path, name="patches", shapes=np.empty(0, object), fields=fields, crs="EPSG:4326")
        with closing(sqlite3.connect(partial)) as database, database:
            database.executescript(";".join([_TABLES, _RUNS, _EDGES]))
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
    """An open catalog. Raises CatalogError if it is from a newer release, or its settings are damaged."""

    def __init__(self, path: Path, database: sqlite3.Connection) -> None:
        self.path = path
        self._database = database
        version, settings = database.execute("SELECT version, settings FROM terrafold_catalog").fetchone() or (0, "")
        if version > VERSION:
            raise CatalogError(f"{path} was made by a newer release. Upgrade Terrafold.")
        try:
            self.settings: Settings = from_json(Settings, json.loads(settings))
            self.settings = replace(self.settings, sizes=self.settings.sizes or [self.settings.patch])
            if not self.settings.is_sound():
                raise ValueError("they are out of range")
        except ValueError as error:
            raise CatalogError(f"{path} is damaged: its settings cannot be read. Build it again.") from error
        self._version = version
        self._is_rebuilding = False
        if version == 1:
            database.execute(_RUNS_OF_VERSION_1)
        # The standard's triggers keep the spatial index, and expect these from whoever writes.
        database.create_function("ST_IsEmpty", 1, lambda blob: False)
        for index, name in enumerate(("ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"), 4):
            database.create_function(name, 1, lambda blob, index=index: _GEOMETRY_HEAD.unpack_from(blob)[index])

    def model(self) -> bytes | None:
        """The file of the embedded model. None if the model is a bundled one."""
        return self._database.execute("SELECT model FROM terrafold_catalog").fetchone()[0]

    def _relative(self, location: Location) -> str:
        """A GDAL name stays whole, and only the file behind it is made relative."""
        if not location.is_path:
            name = location.absolute().text
            file = location.file
            return name.replace(str(file), f"{_FOLDER}/{self._relative(Location(file))}", 1) if file else name
        try:
            return Path(os.path.relpath(location, self.path.parent)).as_posix()
        except ValueError:  # on another drive
            return Path(location).as_posix()

    def _located(self, relative: str, last_seen: str) -> Location:
        """The inverse of `_relative`, unless the file is only where it was last seen."""
        folder = self.path.parent
        location = Location(os.path.normpath(folder / relative))
        if not os.path.exists(location) and not Location(relative).is_path:
            name = _FOLDER_OR_ABOVE.sub(lambda match: os.path.normpath(f"{folder}{match[1]}"), relative, count=1)
            location = Location(name).absolute()
        return Location(last_seen) if location.file is None and Location(last_seen).file else location

    def entries(self, ids: Sequence[int] | None = None) -> dict[int, Entry]:
        """A file is looked for relative to the catalog, then where it was last seen."""
        query = "SELECT id, path, last_seen, files, digest, bands FROM sources"
        if ids is None:
            rows = self._database.execute(query)
        else:
            rows = self._database.execute(query + _AMONG_SOURCES, [json.dumps(ids)])
        entries = {}
        for number, relative, seen, files, digest, bands in rows:
            states = [tuple(file) for file in json.loads(files)]
            location = self._located(relative, seen)
            entries[number] = Entry(id=number, location=location, files=states, digest=digest, bands=json.loads(bands))
        return entries

    def bands_of(self, location: Location) -> list[int] | None:
        """The bands that were named when `location` was indexed."""
        row = self._database.execute("SELECT bands FROM sources WHERE path = ?", [self._relative(location)]).fetchone()
        return row and json.loads(row[0])

    def count(self) -> int:
        """The patches of all sizes."""
        (size,) = self._database.execute("SELECT total(length(codes)) FROM sources").fetchone()
        return int(size) * 8 // self.settings.bits

    def runs(self, size: int) -> list[Run]:
        """Ascending."""
        query = "SELECT first_patch, patches, source FROM terrafold_runs WHERE size = ? AND patches > 0 ORDER BY 1"
        return [Run(*row) for row in self._database.execute(query, [size])]

    def sizes_of(self, numbers: Sequence[int]) -> list[int]:
        """The sizes that are among these patches."""
        if len(self.settings.sizes) == 1:
            return self.settings.sizes
        return [size for (size,) in self._database.execute(_SIZES, [json.dumps(numbers)])]

    def codes(self, run: Run) -> np.ndarray:
        """Packed, uint8 (n, bits / 8)."""
        width = self.settings.bits // 8
        row = self._database.execute(_CODES, (run.first, run.patches, width, run.source)).fetchone()
        if row is None or len(row[0] or b"") != run.patches * width:
            raise CatalogError(f"{self.path} is damaged: the codes of a file are missing. Run reindex.")
        return np.frombuffer(row[0], np.uint8).reshape(-1, width)

    def descriptors(self, numbers: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Those of the patches that exist, ascending, and their descriptors."""
        rows = self._database.execute(_DESCRIPTORS, [json.dumps(numbers)]).fetchall()
        return np.array([row[0] for row in rows], np.int64), _unit_vectors([row[1] for row in rows])

    def edges(self, numbers: np.ndarray) -> np.ndarray:
        """The edge descriptors of patches that exist, ascending: (n, length), or (n, 0) if the catalog has none."""
        rows = self._database.execute(_SOME_EDGES, [json.dumps(numbers.tolist())]) if self._version > 1 else []
        blobs = [blob for (blob,) in rows]
        return _unit_vectors(blobs) if blobs and len(blobs) == len(numbers) else np.empty((len(numbers), 0))

    def patches_of(self, run: Run) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """In batches: their numbers, windows, footprints and descriptors."""
        cursor = self._database.execute(_BETWEEN, (run.first, run.first + run.patches))
        while rows := cursor.fetchmany(ROWS_AT_ONCE):
            numbers, *window, shapes, descriptors = zip(*rows)
            footprints = shapely.from_wkb(np.array([_wkb(shape) for shape in shapes], object))
            yield np.array(numbers), np.array(window).T, footprints, _unit_vectors(descriptors)

    def has_footprints(self, run: Run) -> bool:
        """Whether any patch of the run has a place on Earth."""
        query = "SELECT 1 FROM patches WHERE fid >= ? AND fid < ? AND geom IS NOT NULL LIMIT 1"
        return self._database.execute(query, (run.first, run.first + run.patches)).fetchone() is not None

    def patch(self, number: int) -> tuple[int, tuple[int, int, int, int], shapely.Geometry | None] | None:
        """Its source's id, its window and its footprint; None if it was deleted from the layer."""
        row = self._database.execute(_PATCH, [number]).fetchone()
        return row and (row[0], row[2:], shapely.from_wkb(_wkb(row[1])))

    def near(self, shape: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The patches whose boxes touch the box of `shape`, and their centres (n, 2)."""
        rows = np.array(self._database.execute(_NEAR, shape.bounds).fetchall()).reshape(-1, 3)
        return rows[:, 0].astype(np.int64), rows[:, 1:]

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """What is read in the block is of one state, even if another process is adding files."""
        self._database.execute("SAVEPOINT snapshot")
        try:
            yield
        finally:
            self._database.execute("RELEASE snapshot")

    @contextmanager
    def rebuilding(self, settings: Settings, model: bytes | None) -> Iterator[None]:
        """The catalog is empty and has these settings. It is committed only if the block ends without error."""
        execute = self._database.execute
        with self.change():
            execute("DROP VIEW IF EXISTS temp.terrafold_runs")
            execute(_RUNS)
            execute(_EDGES)
            execute("DELETE FROM terrafold_layouts")
            execute("DELETE FROM patches")
            execute("DELETE FROM terrafold_descriptors")
            execute("DELETE FROM terrafold_runs")
            execute("DELETE FROM sources")
            row = VERSION, json.dumps(asdict(settings)), model
            execute("UPDATE terrafold_catalog SET version = ?, settings = ?, model = ?", row)
            self.settings = settings
            self._version = VERSION
            self._is_rebuilding = True
            yield
        self._is_rebuilding = False
        self.commit()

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
        """Puts the changes so far on disk. While `rebuilding`, that waits for its end."""
        if self._database.in_transaction and not self._is_rebuilding:
            self._database.execute("COMMIT")

    def remove(self, entry: Entry) -> None:
        """Forgets a file and all its patches."""
        query = "SELECT first_patch, first_patch + length(codes) * 8 / ? FROM sources WHERE id = ?"
        span = self._database.execute(query, (self.settings.bits, entry.id)).fetchone()
        self._database.execute("DELETE FROM patches WHERE fid >= ? AND fid < ?", span)
        self._database.execute("DELETE FROM terrafold_descriptors WHERE patch >= ? AND patch < ?", span)
        self._database.execute("DELETE FROM sources WHERE id = ?", [entry.id])
        if self._version > 1:
            self._database.execute("DELETE FROM terrafold_runs WHERE first_patch >= ? AND first_patch < ?", span)
            self._database.execute("DELETE FROM terrafold_layouts WHERE patch >= ? AND patch < ?", span)

    def record(self, entry: Entry) -> None:
        """Note a file's present place and state."""
        files = json.dumps(entry.files)
        bands = json.dumps(entry.bands)
        values = self._relative(entry.location), entry.location.absolute().text, files, entry.digest, bands
        query = "UPDATE sources SET path = ?, last_seen = ?, files = ?, digest = ?, bands = ? WHERE id = ?"
        self._database.execute(query, (*values, entry.id))

    def add(self, location: Location, batches: Iterator[Patches]) -> tuple[int, int]:
        """Returns the new source's id, for `record`, and the number of its patches. Batches come size by size."""
        runs: dict[int, list[int]] = {}  # by size: the first patch, and how many
        execute = self._database.execute
        name = self._relative(location)
        codes = bytearray()
        (last,) = execute("SELECT total(seq) FROM sqlite_sequence WHERE name = 'patches'").fetchone()
        first = number = int(last) + 1
        source = execute("INSERT INTO sources VALUES (NULL, '', '', '', '', '', ?, x'')", [first]).lastrowid or 0
        for batch in batches:
            packed = np.packbits(batch.codes[:, : self.settings.bits], axis=1)
            numbers = range(number, number + len(batch.codes))
            rows = zip(numbers, map(_blob, batch.footprints), batch.windows.tolist(), packed)
            self._database.executemany(
                "INSERT INTO patches (fid, geom, source, x, y, width, height, code) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                ((fid, blob, name, *window, code.tobytes().hex()) for fid, blob, window, code in rows),
            )
            self._database.executemany(
                "INSERT INTO terrafold_descriptors VALUES (?, ?, ?)",
                ((fid, source, blob) for fid, blob in zip(numbers, _as_bytes(batch.descriptors))),
            )
            if batch.edges.size and self._version > 1:
                edges = zip(numbers, _as_bytes(batch.edges))
                self._database.executemany("INSERT INTO terrafold_layouts VALUES (?, ?)", edges)
            self._grow_extent(batch.footprints)
            codes += packed.tobytes()
            runs.setdefault(batch.size, [number, 0])[1] += len(numbers)
            number = numbers.stop
        if self._version > 1:
            rows_of_runs = [(start, source, size, count) for size, (start, count) in runs.items()]
            self._database.executemany("INSERT INTO terrafold_runs VALUES (?, ?, ?, ?)", rows_of_runs)
        execute("UPDATE sources SET codes = ? WHERE id = ?", (bytes(codes), source))
        return source, number - first

    def _grow_extent(self, shapes: np.ndarray) -> None:
        if not shapely.is_missing(shapes).all():
            self._database.execute(_GROW, shapely.total_bounds(shapes).tolist())
