"""Finds the header of a table of places, and the columns that say where they are."""

from __future__ import annotations

import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..sheets import DELIMITERS, Row, sheet_rows

TITLE_ROWS = 200  # at most, above the header
_DEGREES = (
    re.compile("lon|long|lng|longitud[e]?|longitudine|la?e?nge(ngrad)?|lengtegraad|долгота|经度|経度"),
    re.compile("lat|latitud[e]?|latitudine|breite(ngrad)?|breedtegraad|широта|纬度|緯度"),
)
_MAP_UNITS = (
    re.compile("x|xcoord|coordx|east(ings?)?|e|rechtswert|ostwert|este"),
    re.compile("y|ycoord|coordy|north(ings?)?|n|hochwert|nordwert|norte"),
)
_GEOMETRY = re.compile("wkt|ewkt|wkb|geom|geometry|geo|shape")
_GEOMETRY_CELL = re.compile(r"(?i)(SRID=\d+;)? ?(MULTI|POINT|LINE|POLY|GEOMETRY)[A-Z ]*(\(|EMPTY)|\{|0[01][0-9A-F]{40}")
_FILLERS = {"decimal", "dd", "deg", "degrees", "dms", "gps", "wgs", "coord", "coordinate", "point", "utm", "m", "the"}


class ParsedTable(NamedTuple):
    """A table's cells, and the columns that may hold its places. Pairs are of those for x, and those for y."""

    delimiter: str
    line: int  # of the header
    header: list[str]
    rows: list[Row]  # those below the header
    geometry: list[int]  # in each of these three, the likeliest column is first
    degrees: tuple[list[int], list[int]]
    map_units: tuple[list[int], list[int]]


def words(title: str) -> list[str]:
    """Those of decimalLongitude, POINT_X or Länge (°), in lower case and without accents."""
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", title) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", unaccented).casefold())


def _titled(header: list[str], pattern: re.Pattern[str]) -> list[int]:
    """The columns whose titles say just that; failing those, the ones that say it among other words."""
    exact = []
    loose = []
    for column, title in enumerate(header):
        core = [word for word in words(re.sub(r"\(.*\)|\[.*\]", "", title)) if word not in _FILLERS]
        if len(core) == 1 and pattern.fullmatch(core[0]):
            exact.append(column)
        elif any(pattern.fullmatch(word) for word in words(title) if word not in ("e", "n")):
            loose.append(column)
    return exact or loose


def _pair(header: list[str], patterns: tuple[re.Pattern[str], re.Pattern[str]]) -> tuple[list[int], list[int]]:
    across, up = (_titled(header, pattern) for pattern in patterns)
    across, up = [c for c in across if c not in up], [c for c in up if c not in across]
    if patterns is _MAP_UNITS:  # e and n are as often something else
        across, up = (sorted(found, key=lambda c: words(header[c]) in (["e"], ["n"])) for found in (across, up))
    return (across, up) if across and up else ([], [])


def _readings(text: str) -> Iterator[tuple[tuple[bool, int, bool], ParsedTable]]:
    """Every line that may be the header, with its merit: whether coordinates follow, and how its width fits."""
    for delimiter in DELIMITERS + " ":
        rows = sheet_rows(text, delimiter)
        for index, (line, header) in enumerate(rows[:TITLE_ROWS]):
            below = [cells + [""] * len(header) for _, cells in rows[index + 1 : index + 21]]
            geometry = [c for c in _titled(header, _GEOMETRY) if any(_GEOMETRY_CELL.match(row[c]) for row in below)]
            degrees = _pair(header, _DEGREES)
            map_units = _pair(header, _MAP_UNITS)
            across, up = degrees if degrees[0] else map_units
            if not (geometry or across):
                continue
            filled = bool(geometry) or any(all(re.search(r"\d", row[c[0]]) for c in (across, up)) for row in below)
            fitting = sum(len(row) == 2 * len(header) for row in below) / max(len(below), 1)
            merit = filled, round(4 * fitting) + (delimiter != " "), len(header) > 1
            table = ParsedTable(
                delimiter=delimiter,
                line=line,
                header=header,
                rows=rows[index + 1 :],
                geometry=geometry,
                degrees=degrees,
                map_units=map_units,
            )
            yield merit, table


def find_table(text: str) -> ParsedTable | None:
    """None if no line has titles of coordinates. Of two that are as good, the upper one is a title or a repeat."""
    found = list(_readings("".join(islice(io.StringIO(text, newline=""), 4 * TITLE_ROWS))))
    if not found:
        return None
    top = max(merit for merit, _ in found)
    best = [parsed for merit, parsed in found if merit == top]
    if len(best) > 1 and best[1].header != best[0].header and best[1].rows == best[0].rows[1:]:
        del best[0]
    return best[0]._replace(rows=[row for row in sheet_rows(text, best[0].delimiter) if row[0] > best[0].line])
