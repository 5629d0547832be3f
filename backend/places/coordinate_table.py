"""Reads places from a CSV or TSV table, as spreadsheets save it."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from ...definitions.errors import OptionError
from ..raster.source import gdal_settings
from ..sheets import Row, decode_sheet, unclosed_quote
from .coordinates import angle, decimal_mark, number
from .table_columns import ParsedTable, find_table, words
from .zipped import read_beside, read_file

T = TypeVar("T")
COMMENT = "# "  # with the space: #12 is a name, and #DIV/0! a fault
HEMISPHERES = ("EW", "NS")
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|mean|average|mittelwert):?")
_SRID = re.compile(r"(?i)SRID=(\d+);")


def _parse_crs(text: str, where: str) -> CRS:
    try:
        with gdal_settings():
            return CRS.from_user_input(f"EPSG:{text}" if text.isdecimal() else text)
    except CRSError as error:
        raise OptionError(f"{where}: {text[:40]!r} is not a CRS. Give a code such as EPSG:32633, or WKT.") from error


def _geometry(cell: str) -> shapely.Geometry:
    parse = {"{": shapely.from_geojson, "0": shapely.from_wkb}.get(cell[0], shapely.from_wkt)
    try:
        shape = shapely.force_2d(parse(_SRID.sub("", cell)))
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise ValueError("is not a geometry. Write it as WKT in quotes, such as POINT (13.06 52.39)") from error
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise ValueError("has a coordinate that is not a number. Correct it, or remove the row")
    return shape


class CoordinateTable:
    """`shapes` and `fields` have an item for each row with a place. `crs` is None if the table does not state one."""

    def __init__(self, name: str, notes: list[str]) -> None:
        self._name = name
        self._notes = notes
        if (data := read_file(name)) is None:
            raise OptionError(f"Cannot read {name}: there is no such file, on disk or in a zip. Check the path.")
        text = decode_sheet(data, Path(name), notes)
        if (parsed := find_table(text)) is None:
            raise OptionError(
                f"{name} has no columns of coordinates. Give it a header with lon and lat, x and y, or WKT."
            )
        if line := unclosed_quote(text, parsed.delimiter):
            raise OptionError(f"{name}, line {line}: a quotation mark is never closed. Close it, or remove it.")
        self._delimiter = parsed.delimiter
        self._header = parsed.header
        self._used = set[int]()
        self._rows = self._aligned(parsed)
        self.crs = self._stated_crs()
        self.shapes = self._shapes(parsed)
        self.fields: dict[str, np.ndarray] = {}
        for column, title in enumerate(self._header):
            if column not in self._used and (title or any(self._cells(column))):
                key = title if title and title not in self.fields else f"{title} (column {column + 1})".strip()
                self.fields[key] = np.array(self._cells(column), object)

    def _aligned(self, parsed: ParsedTable) -> list[Row]:
        width = len(parsed.header)
        rows = []
        for line, cells in parsed.rows:
            if any(cells[width:]) and not cells[0].startswith(COMMENT):
                raise OptionError(
                    f"{self._name}, line {line}: {parsed.delimiter.join(cells)[:60]!r} has more cells than the header. "
                    f"Put values that hold {parsed.delimiter!r} in quotes, or give every column a title."
                )
            if cells != parsed.header and sorted(cells) == sorted(parsed.header):
                raise OptionError(f"{self._name}, line {line}: the header is repeated in another order. Keep to one.")
            if cells != parsed.header:
                rows.append((line, (cells + [""] * width)[:width]))
        return rows

    def _cells(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self._rows]

    def _parsed(self, column: int, cells: list[str], parse: Callable[[str], T]) -> list[T]:
        values = []
        for (line, _), cell in zip(self._rows, cells):
            try:
                values.append(parse(cell))
            except ValueError as error:
                place = f"{self._name}, line {line}: {cell[:60]!r} under {self._header[column]!r}"
                raise OptionError(f"{place} {error}.") from error
        return values

    def _stated_crs(self) -> CRS | None:
        """From a column, from extended WKT, or from the .prj."""
        titles = [set(words(title)) for title in self._header]
        columns = [c for c, title in enumerate(titles) if title - {"code"} in ({"epsg"}, {"srid"}, {"crs"})]
        self._used.update(columns)
        codes = {cells[c]: line for line, cells in self._rows for c in columns[:1] if re.search(r"\d", cells[c])}
        codes = codes or {m[1]: line for line, cells in self._rows for cell in cells if (m := _SRID.match(cell))}
        zones = {cells[c]: line for c, t in enumerate(titles) if t == {"utm", "zone"} for line, cells in self._rows}
        for found in (codes, {re.sub(r"\D", "", zone): line for zone, line in zones.items() if zone}):
            if len(found) > 1:
                (first, _), (other, line), *_ = found.items()
                raise OptionError(f"{self._name}, line {line}: the CRS is {other}, and {first} above. Use one CRS.")
        for code, line in codes.items():
            return _parse_crs(code, f"{self._name}, line {line}")
        prj = read_beside(self._name, ".prj")
        return _parse_crs(decode_sheet(prj, Path(self._name), []).strip(), f"The .prj of {self._name}") if prj else None

    def _keep_placed(self, columns: list[int]) -> None:
        """Leaves out rows that have no coordinates, comments, and a last row of sums."""
        kept = list[Row]()
        skipped = list[Row]()
        for row in self._rows:
            cells = row[1]
            is_text = len(columns) > 1 and sum(map(bool, cells)) == 1 and re.search(r"[^\W\d_]{3}", "".join(cells))
            is_comment = cells[0].startswith(COMMENT)
            is_summary = row is self._rows[-1] and any(
                _SUMMARY.fullmatch(cell) and self._cells(column).count(cell) == 1 for column, cell in enumerate(cells)
            )
            is_blank = not any(re.search(r"\d", cells[column]) for column in columns)
            (skipped if is_text or is_comment or is_summary or is_blank else kept).append(row)
        if skipped:
            self._notes.append(
                f"{len(skipped)} row(s) of {Path(self._name).name} hold no place, and were left out; "
                f"the first is line {skipped[0][0]}."
            )
        self._rows = kept
        self._used.update(columns)

    def _choose(self, *choices: list[int]) -> list[int]:
        columns = [found[0] for found in choices]
        if any(len(found) > 1 for found in choices):
            titles = " and ".join(repr(self._header[column]) for column in columns)
            self._notes.append(
                f"{Path(self._name).name} has several columns of coordinates, and {titles} gave the places. "
                "To use others, remove or rename these."
            )
        self._keep_placed(columns)
        self._note_split_decimals(columns)
        return columns

    def _note_split_decimals(self, columns: list[int]) -> None:
        """Between commas, 13,5,52,25 may be two numbers that have moved the cells after them."""
        first = min(columns)
        runs = [",".join(cells[first : first + 4]) for _, cells in self._rows]
        if self._delimiter == "," and runs and all(re.fullmatch(r"-?\d{1,3},\d+,-?\d{1,3},\d+", run) for run in runs):
            self._notes.append(
                f"{Path(self._name).name}, line {self._rows[0][0]}: {runs[0]!r} was read as four cells. "
                "If it is two numbers with decimal commas, put each in quotes."
            )

    def _shapes(self, parsed: ParsedTable) -> np.ndarray:
        self._used.update(parsed.geometry, *parsed.degrees)
        if parsed.geometry:
            (column,) = self._choose(parsed.geometry)
            return np.array(self._parsed(column, self._cells(column), _geometry), object)
        is_projected = bool(self.crs and not self.crs.is_geographic)
        if not parsed.degrees[0] or (is_projected and parsed.map_units[0]):
            return self._on_map(self._choose(*parsed.map_units))
        self._used.update(c for found in parsed.map_units for c in found if self._header[c].casefold() not in "en")
        columns = self._choose(*parsed.degrees)
        if is_projected and not self._are_angles(columns):
            return self._on_map(columns)
        if is_projected:
            self._notes.append(
                f"{Path(self._name).name} states a projection, but is in degrees. They were read as WGS 84."
            )
        if is_projected or not self.crs:
            self.crs = CRS.from_epsg(4326)
        return self._in_degrees(columns)

    def _are_angles(self, columns: list[int]) -> bool:
        try:
            for column, hemispheres in zip(columns, HEMISPHERES):
                for cell in self._cells(column):
                    angle(cell, hemispheres)
        except ValueError:
            return False
        return True

    def _on_map(self, columns: list[int]) -> np.ndarray:
        if not (self.crs and self.crs.is_projected) and self._are_angles(columns):
            return self._in_degrees(columns)
        axes = [[re.sub(r"(?<=\d) ?m? ?[EN]?$", "", cell) for cell in self._cells(column)] for column in columns]
        mark = decimal_mark(axes[0] + axes[1])
        x, y = (self._parsed(c, axis, lambda cell: number(cell, mark)) for c, axis in zip(columns, axes))
        return shapely.points(np.column_stack([x, y]))

    def _angle_columns(self, column: int, hemispheres: str) -> tuple[list[int], int | None]:
        """The columns of its degrees, minutes and seconds, and the one of hemisphere letters that follows them."""
        parts = [column]
        for unit in ({"min", "minutes"}, {"sec", "seconds"}):
            following = parts[-1] + 1
            is_whole = not any(re.search("[.,]", cell) for cell in self._cells(parts[-1]))
            if is_whole and following < len(self._header) and unit.intersection(words(self._header[following])):
                parts.append(following)
        following = parts[-1] + 1
        letters = {cell.upper() for cell in self._cells(following)} if following < len(self._header) else set()
        return parts, following if letters and letters <= set(hemispheres) else None

    def _in_degrees(self, columns: list[int]) -> np.ndarray:
        found = [self._angle_columns(column, letters) for column, letters in zip(columns, HEMISPHERES)]
        axes = []
        for (parts, letter_column), hemispheres in zip(found, HEMISPHERES):
            # One column of N and S, or of E and W, may as well hold classes.
            if letter_column is not None and all(other is not None for _, other in found):
                parts = [*parts, letter_column]
            self._used.update(parts)
            cells = [" ".join(filter(None, (row[part] for part in parts))) for _, row in self._rows]
            title = self._header[parts[0]]
            sides = {
                word[0].upper()
                for word in words(title)
                if word in ("e", "w", "n", "s", "east", "west", "north", "south")
            }
            if sides & set(hemispheres) == {hemispheres[1]} and not any(re.search("[-−a-zA-Z]", c) for c in cells):
                cells = [f"{cell} {hemispheres[1]}" for cell in cells]
                self._notes.append(f"The values under {title!r} were read as degrees {hemispheres[1]}, so as negative.")
            axes.append(self._parsed(parts[0], cells, partial(angle, hemispheres=hemispheres)))
        return shapely.points(np.column_stack(axes))
