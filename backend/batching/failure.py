"""A file that a job on many could not take."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Failure:
    """A file that was left out, and why."""

    source: str
    cause: str
