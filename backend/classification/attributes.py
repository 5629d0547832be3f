"""Reads a table of classes by attributes: a header that names the attributes, then a row for each class."""

from __future__ import annotations

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...definitions.errors import DataError
from ..sheets import DELIMITERS, Row, clean, flag, sheet_rows, sheet_text

CLASS_TITLES = re.compile(r"(class|label|category)([ _]?name)?|name")
SUM_TITLES = re.compile(r"(grand )?total|sum|mean|average")


def name_key(name: str) -> str:
    """What names of classes and attributes are matched by, whatever their case and stray spaces."""
    return clean(name).casefold()


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:6])) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


@dataclass(frozen=True)
class Attributes:
    """The table as it was understood. `names` are those of the attributes, and `notes` say what was ignored."""

    path: Path
    classes: list[str]
    names: list[str]
    values: np.ndarray  # (classes, attributes)
    notes: list[str]

    def rows_of(self, classes: list[str]) -> np.ndarray:
        """The values (classes, attributes) of these classes, in their order. Raises DataError if one is missing."""
        rows = {name_key(name): row for row, name in enumerate(self.classes)}
        if missing := [name for name in classes if name_key(name) not in rows]:
            raise DataError(f"{self.path} does not match the examples: it has no row for {_listed(missing)}. Add them.")
        return self.values[[rows[name_key(name)] for name in classes]]

    def columns_of(self, names: list[str], model: str) -> np.ndarray:
        """The values with a model's attributes in its order. Raises DataError unless the table has just those."""
        columns = {name_key(name): column for column, name in enumerate(self.names)}
        missing = [name for name in names if name_key(name) not in columns]
        extra = [name for name in self.names if name_key(name) not in set(map(name_key, names))]
        faults = [f"it lacks {_listed(missing)}"] if missing else []
        if extra:
            faults.append(f"the model does not know {_listed(extra)}")
        if faults:
            raise DataError(
                f"{self.path} does not match {model}: {', and '.join(faults)}. Use the columns of its training."
            )
        return self.values[:, [columns[name_key(name)] for name in names]]


def _number(cell: str) -> float | None:
    with suppress(ValueError):
        value = float(cell.replace(",", ".").replace("−", "-").rstrip("% ")) / (100 if cell.endswith("%") else 1)
        return value if math.isfinite(value) and abs(value) < 1e30 else None
    said = flag(cell)
    return None if said is None else float(said)


def _is_attribute(title: str) -> bool:
    """Of an empty column, which then holds zeros."""
    return bool(title) and not CLASS_TITLES.fullmatch(title.casefold())


def _count_numbers(rows: list[Row]) -> int:
    return sum(bool(cell) and _number(cell) is not None for _, cells in rows for cell in cells)


def _table(text: str) -> list[Row]:
    """Under the delimiter that gives the most numbers, from the header on."""
    tables = [sheet_rows(text, delimiter) for delimiter in DELIMITERS]
    rows = max(tables, key=_count_numbers)
    rows = [row for row in rows if not row[1][0].startswith(("#", "sep="))]
    start = next((n for n, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1), len(rows))  # after any title
    width = max((len(cells) for _, cells in rows[start:]), default=0)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows[start:]]
    used = [
        column
        for column in range(width)
        if any(cells[column] for _, cells in rows[1:]) or _is_attribute(rows[0][1][column])
    ]
    return [(line, [cells[column] for column in used]) for line, cells in rows]


def read_attributes(path: Path) -> Attributes:
    """Read a table as spreadsheets save it, under any delimiter. Raises DataError, with the line that is at fault."""
    notes: list[str] = []
    table = _table(sheet_text(path, notes))
    header = table[0][1] if table else []
    rows = [row for row in table[1:] if row[1] != table[0][1]]
    if sums := [line for line, cells in rows if SUM_TITLES.fullmatch(cells[0].casefold())]:
        notes.append(f"Line {sums[0]} of {path.name} was taken for a sum, and not for a class.")
        rows = [row for row in rows if row[0] not in sums]
    if len(header) < 2 or len(rows) < 2:
        raise DataError(f"{path} describes {len(rows)} class(es). Give a header, and a row for each of at least two.")
    titled = [column for column, title in enumerate(header) if CLASS_TITLES.fullmatch(title.casefold())]
    worded = [c for c in range(len(header)) if all(_number(cells[c]) is None for _, cells in rows)]
    key = (titled or worded or [0])[0]
    # An untitled first column is a spreadsheet's row numbers.
    columns = [c for c in range(len(header)) if c != key and c not in worded and (c or header[c])]
    if not columns or all(_number(header[column]) is not None for column in columns):
        raise DataError(f"{path} has no attributes. Name them in its first row, and give numbers under them.")
    if ignored := [header[column] for column in worded if column != key]:
        notes.append(f"These columns of {path.name} hold no numbers, and were ignored: {', '.join(ignored)}.")
    for line, cells in rows:
        if not cells[key]:
            raise DataError(f"{path}, line {line} names no class. Keep to one header row, then a row for each class.")
        if not any(cells[column] for column in columns):
            raise DataError(f"{path}, line {line}: {cells[key]!r} has no attributes. Fill them in, or remove the line.")
        for column in columns:
            if _number(cells[column]) is None:
                raise DataError(f"{path}, line {line}: {cells[column]!r} under {header[column]!r} should be a number.")
    classes = [cells[key] for _, cells in rows]
    names = [header[column] for column in columns]
    for kind, own in (("class", classes), ("attribute", names)):
        name, count = Counter(map(name_key, own)).most_common(1)[0]
        if count > 1 or not all(own):
            fault = f"has the {kind} {name!r} twice" if all(own) else "has a column without a title"
            raise DataError(f"{path} {fault}. It needs a column of class names, and a title for each attribute.")
    values = np.array([[_number(cells[column]) for column in columns] for _, cells in rows], np.float64)
    return Attributes(path=path, classes=classes, names=names, values=values, notes=notes)
