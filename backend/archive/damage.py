"""A tile that is lost."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Damage:
    """A tile that cannot be decoded.

    Attributes:
        window: Column, row, width and height.
    """

    tile: int
    window: tuple[int, int, int, int]
    cause: str
    dataset: str = ""
