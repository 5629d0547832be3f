"""Decodes the text of layers whose code page is missing or wrong."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable
from contextlib import suppress

from ..sheets import windows_text

# The dBASE header's language driver. Most programs write 0x57 whatever the text is, so that one says nothing.
LANGUAGE_DRIVERS = {
    **{0x01: 437, 0x02: 850, 0x03: 1252, 0x13: 932, 0x26: 866, 0x4D: 936, 0x4E: 949, 0x4F: 950, 0x50: 874},
    **{0x58: 1252, 0x59: 1252, 0x64: 852, 0x65: 866, 0x66: 865, 0x67: 861, 0x6A: 737, 0x6B: 857, 0x6C: 863},
    **{0x78: 950, 0x79: 949, 0x7A: 936, 0x7B: 932, 0x7C: 874, 0x86: 737, 0x87: 852, 0x88: 857, 0xC8: 1250},
    **{0xC9: 1251, 0xCA: 1254, 0xCB: 1253, 0xCC: 1257, 0x08: 865, 0x17: 865, 0x1C: 863, 0x24: 860, 0x25: 850},
    **dict.fromkeys((0x0A, 0x0E, 0x10, 0x12, 0x14, 0x16, 0x1A, 0x1D, 0x37), 850),
    **dict.fromkeys((0x0B, 0x0D, 0x0F, 0x11, 0x15, 0x18, 0x19, 0x1B), 437),
    **dict.fromkeys((0x1F, 0x22, 0x23, 0x40), 852),
}
_NOT_LATIN = re.compile("[\xa1-\xff]{4}")  # no word of a Western language has such a run


def declared_encoding(cpg: bytes | None, dbf: bytes | None) -> str | None:
    """Python's name for the code page that a shapefile's .cpg states, or else its .dbf."""
    name = (cpg or b"").decode("ascii", "ignore").replace("\0", "").strip()
    if not name and dbf and len(dbf) > 29:
        name = str(LANGUAGE_DRIVERS.get(dbf[29], ""))
    name = re.sub(r"(?i)^(?:iso)?[ _-]?8859[ _-]?", "iso8859-", name)
    name = re.sub(r"(?i)^(?:ansi|oem|windows)?[ _-]?(?=\d+$)", "cp", name)
    with suppress(LookupError, UnicodeError):
        b"text".decode(name)
        return codecs.lookup(name).name
    return None


def _decodes(texts: list[bytes], encoding: str) -> bool:
    """A field's width may cut a character short. That passes where another character is whole."""
    try:
        heads = [codecs.getincrementaldecoder(encoding)().decode(text) for text in texts]
    except UnicodeError:
        return False
    return not all(head.isascii() for head in heads)


def choose_decoder(texts: list[bytes], declared: str | None, name: str, notes: list[str]) -> Callable[[bytes], str]:
    """UTF-8 if all of `texts` are valid as such; else the `declared` code page; else Windows-1252, with a note."""
    texts = [text for text in texts if not text.isascii()]
    remedy = "If names look wrong, save it as UTF-8, or put a shapefile's code page, such as 1251, in its .cpg file."
    encoding = next((e for e in ("utf-8", declared) if e and _decodes(texts, e)), None)
    if encoding is None:
        if texts:
            stated = f"not {declared.upper()} as it states" if declared else "not UTF-8"
            notes.append(f"The text of {name} is {stated}, and was read as Windows-1252. {remedy}")
        return windows_text
    if declared and encoding != declared:
        notes.append(f"{name} states the code page {declared}, but is valid UTF-8, and was read as such.")
    elif encoding in ("cp1252", "iso8859-1") and any(_NOT_LATIN.search(text.decode("latin-1")) for text in texts):
        notes.append(f"{name} was read as {encoding}, as it states, but its text does not look like it. {remedy}")
    if any("\ufffd" in text.decode(encoding, "replace") for text in texts):
        notes.append(f"Some text of {name} has a broken character, which is shown as \ufffd.")
    return lambda text: text.decode(encoding, "replace")
