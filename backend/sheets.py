"""Reads the text of tables as spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from ..definitions.errors import DataError

DELIMITERS = "\t,;|"
YES = {"1", "true", "yes", "y", "x", "wahr", "vrai"}
NO = {"0", "false", "no", "n", "", "-", "falsch", "faux"}
Row = tuple[int, list[str]]  # its line, and its cells
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)}

csv.field_size_limit(2**31 - 1)  # a cell may hold a polygon


def sheet_text(path: Path, notes: list[str]) -> str:
    """The file as `decode_sheet` reads it. Raises DataError if it cannot be read."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return decode_sheet(data, path, notes)


def windows_text(data: bytes) -> str:
    """As Windows-1252. The five bytes that it lacks keep their numbers, so that different names stay different."""
    return data.decode("latin-1").translate(_WINDOWS_1252)


def decode_sheet(data: bytes, path: Path, notes: list[str]) -> str:
    """As UTF-8, -16 or -32, or else as Windows-1252 with a note. Raises DataError for a workbook."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{path} is a workbook. Save its sheet as CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if data[:200].count(0) > len(data[:200]) // 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        notes.append(f"{path.name} is not UTF-8, and was read as Windows-1252. Save it as UTF-8 if names look wrong.")
        return windows_text(data)


def clean(text: str) -> str:
    """In Unicode's NFC, without invisible marks, trimmed, and with each run of white space as one space."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x00\x1a]", "", text)).split())


def sheet_rows(text: str, delimiter: str) -> list[Row]:
    """The rows that are not blank, with cleaned cells; none if the text does not parse."""
    reader = csv.reader(io.StringIO(text.replace("\0", ""), newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, cells) for row in reader if any(cells := [clean(cell) for cell in row])]
    except csv.Error:
        return []


def unclosed_quote(text: str, delimiter: str) -> int | None:
    """The line of a row whose open quotation mark would swallow the rest of the table."""
    lines = [*io.StringIO(text.replace("\0", ""), newline=""), "\n"]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    *_, (end, _), (_, last) = [(0, []), *((reader.line_num, row) for row in reader)]
    return end + 1 if last else None


def flag(cell: str) -> bool | None:
    """Whether a cell says yes or no, as 1, x, true, wahr or a blank do; None if it says neither."""
    word = cell.casefold()
    with suppress(ValueError):
        word = f"{float(word.replace(',', '.')):g}"
    if word in YES:
        return True
    return False if word in NO else None
