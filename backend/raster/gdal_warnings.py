"""Collects GDAL's warnings, which rasterio only logs."""

from __future__ import annotations

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ...definitions.location import scrubbed

WARNING_LIMIT = 8  # for one source
_THREAD = threading.local()


class _Collector(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        found = getattr(_THREAD, "warnings", None)
        if found is None or len(found) >= WARNING_LIMIT:
            return
        message = scrubbed(re.sub(r"^CPLE_\w+( in |:)", "", " ".join(record.getMessage().split()))).rstrip(". ")
        if re.sub(r"\d+", "", message) not in (re.sub(r"\d+", "", earlier) for earlier in found):
            found.append(message)


_COLLECTOR = _Collector(logging.WARNING)
for _name in ("rasterio._env", "rasterio._err"):
    logging.getLogger(_name).addHandler(_COLLECTOR)


@contextmanager
def collecting_warnings(found: list[str]) -> Iterator[None]:
    """Adds this thread's warnings to `found`. Those that differ only in their numbers count as one."""
    before = getattr(_THREAD, "warnings", None)
    _THREAD.warnings = found
    try:
        yield
    finally:
        _THREAD.warnings = before


def warning_notes(warnings: list[str]) -> list[str]:
    """For the user."""
    return [f"GDAL warns: {warning}." for warning in warnings]
