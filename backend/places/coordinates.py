"""Numbers and angles as people type them. A cell that cannot be read raises a ValueError that says what to do."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_SIGNS = str.maketrans("−–‐‑′’‘´″”“º˚", "----" + "'" * 4 + '"' * 3 + "°°")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:(?:[{group} ']\d{{3}})+|(?:,\d\d)+,\d{{3}})|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d{1,2})?"
    )
    for mark, group in (".,", ",.")
}
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(rf"""([+-]?) ?{_PART}(?:(?: ?[°d:] ?| ){_PART}(?:(?: ?[':] ?| ){_PART} ?(?:"|'')?| ?['m])?| ?°)?""")
_HEMISPHERE = re.compile(r"(?i)^[NSEWO]|[NSEWO]$")


def _plain(cell: str) -> str:
    """Without the marks that make a spreadsheet keep a number as text."""
    return re.sub(r"""^'|^="(.*)"$""", r"\1", unicodedata.normalize("NFKC", cell.translate(_SIGNS)))


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it."""
    text = _plain(cell)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(mark, "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the cells which can be read in only one way agree on."""
    marks = {mark for found in map(_readings, cells) if len(found) == 1 for mark in found}
    return marks.pop() if len(marks) == 1 else None


def number(cell: str, mark: str | None) -> float:
    """`mark` settles whether 1,234 is about one or about a thousand."""
    found = _readings(cell)
    if not found:
        raise ValueError("is not a number. Correct it, or remove the row")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if mark is None:
        small, large = sorted(found.values(), key=abs)
        raise ValueError(
            f"may be {small:g} or {large:.0f}. Write it without separators of thousands, or with 4 decimals"
        )
    return found[mark]


def angle(cell: str, hemispheres: str) -> float:
    """Degrees, perhaps with minutes, seconds and one of `hemispheres`: "EW" or "NS"."""
    text = re.sub(r"m ?([\d.,]+) ?s", r"'\1", _plain(cell))  # 13d 3m 20s is not in the south
    letter = "".join(_HEMISPHERE.findall(text)).upper()
    text = _HEMISPHERE.sub("", text).strip()
    if not re.search(r"\d", text):
        raise ValueError("is not a coordinate. Fill it in, or remove the row")
    if letter and letter not in list(hemispheres):
        raise ValueError(f"has {letter} where {' or '.join(hemispheres)} belongs. Correct it, or the columns' titles")
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", text):
        value = abs(float(text.replace(",", ".")))
        negative = text.startswith("-")
    elif match := _ANGLE.fullmatch(text):
        parts = [float(part.replace(",", ".")) for part in match.groups()[1:] if part]
        negative = match[1] == "-"
        if any(part >= 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
            raise ValueError("has minutes or seconds that cannot be. Correct it, or write decimal degrees")
        value = sum(part / 60**place for place, part in enumerate(parts))
    else:
        raise ValueError("is not an angle. Write it as 13.0625 or as 13°03'45\"E")
    if negative and letter == hemispheres[0]:
        raise ValueError(f"has both a minus and {letter}. Keep one of them")
    limit = 360 if hemispheres == "EW" else 90
    if value > limit:
        raise ValueError(
            f"is beyond {limit}°. Check whether the columns are swapped; for a projection, title them x and y"
        )
    return -value if negative or letter == hemispheres[1] else value
