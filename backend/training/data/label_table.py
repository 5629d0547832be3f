"""Reads a table of labels as spreadsheets save it.

One column names the image. The others are either one for each label, holding 0 and 1, or hold the labels' names.
"""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import TypeVar

from ....definitions.errors import DataError
from ....definitions.location import Location
from ...sheets import DELIMITERS, Row, clean, flag, sheet_rows, sheet_text

LABEL_TITLES = re.compile(r"labels?|class(es)?|tags?|categor(y|ies)")
Image = TypeVar("Image", bound=Path | Location)


def _key(name: str) -> str:
    return clean(name).replace("\\", "/").removeprefix("./").casefold()


def _images_by_name(images: list[Image]) -> dict[str, set[Image]]:
    """Under every tail of its path, with and without its suffix."""
    found: dict[str, set[Image]] = {}
    for image in images:
        for path in (Path(image), Path(image).with_suffix("")):
            for start in range(len(path.parts)):
                found.setdefault(_key(Path(*path.parts[start:]).as_posix()), set()).add(image)
    return found


def _names_in(cells: list[str]) -> list[str]:
    """A cell may hold several, between semicolons or bars."""
    names = (part.strip() for cell in cells for part in re.split("[;|]", cell))
    return [name for name in names if name]


def _labels(path: Path, header: list[str], rows: list[Row], columns: list[int], notes: list[str]) -> list[list[str]]:
    """The labels of each row. Rows are as long as `header`."""
    titled = [column for column in columns if LABEL_TITLES.fullmatch(header[column].casefold())]
    flags = [c for c in columns if sum(flag(cells[c]) is not None for _, cells in rows) > len(rows) / 2]
    if titled or not any(flag(cells[column]) for _, cells in rows for column in flags):
        cells_of = ([cells[column] for column in titled or columns] for _, cells in rows)
        return [_names_in(cells) for cells in cells_of]
    for line, cells in rows:
        for column in flags:
            if flag(cells[column]) is None:
                raise DataError(f"{path}, line {line}: {cells[column]!r} under {header[column]!r} should be 0 or 1.")
    if ignored := [header[column] or f"column {column + 1}" for column in columns if column not in flags]:
        notes.append(f"These columns of {path.name} do not hold 0 and 1, and were ignored: {', '.join(ignored)}.")
    names = {column: header[column] or f"column {column + 1}" for column in flags}
    return [[name for column, name in names.items() if flag(cells[column])] for _, cells in rows]


def names_images(path: Path, images: list[Image]) -> bool:
    """Whether any cell of the table is the name of one of `images`."""
    text = sheet_text(path, [])
    known = _images_by_name(images)
    return any(_key(cell) in known for mark in DELIMITERS for _, cells in sheet_rows(text, mark) for cell in cells)


def read_label_table(path: Path, images: list[Image], notes: list[str]) -> dict[Image, list[str]]:
    """The labels of each of `images` that the table gives any."""
    text = sheet_text(path, notes)
    known = _images_by_name(images)
    # The right delimiter and column are those under which the most images are found.
    tables = {delimiter: sheet_rows(text, delimiter) for delimiter in DELIMITERS}
    matches = Counter(
        (delimiter, column)
        for delimiter, rows in tables.items()
        for _, cells in rows
        for column, cell in enumerate(cells)
        if len(cells) > 1 and _key(cell) in known
    )
    if not matches:
        raise DataError(
            f"No row of {path} names one of the images and its labels. Give the folder that holds them too."
        )
    delimiter, column = max(matches, key=lambda pair: (matches[pair], sum(len(cells) for _, cells in tables[pair[0]])))
    width = max(len(cells) for _, cells in tables[delimiter])
    table = [(line, cells + [""] * (width - len(cells))) for line, cells in tables[delimiter]]
    rows = [row for row in table if _key(row[1][column]) in known]
    # The header is the fullest line above the first image's that is not itself a row of 0 and 1.
    above = [row for row in table if row[0] < rows[0][0] and not any(map(flag, row[1][:column] + row[1][column + 1 :]))]
    start, header = max(above, key=lambda row: sum(map(bool, row[1])), default=(0, [""] * width))
    if missing := [row for row in table if row[0] > start and _key(row[1][column]) not in known and row[1] != header]:
        line, cells = missing[0]
        notes.append(
            f"{len(missing)} row(s) of {path.name} name no image that was given; line {line} has {cells[column]!r}."
        )
    result: dict[Image, list[str]] = {}
    spellings: dict[str, str] = {}
    labels = _labels(path, header, rows, columns=[c for c in range(width) if c != column], notes=notes)
    for (line, cells), names in zip(rows, labels):
        image, *others = known[_key(cells[column])]
        if others:
            raise DataError(f"{path}, line {line}: several images are called {cells[column]!r}. Add their folders.")
        for name in (spellings.setdefault(name.casefold(), name) for name in names):
            result[image] = sorted({*result.get(image, ()), name})
    return result
