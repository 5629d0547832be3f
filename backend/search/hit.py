"""A place that a search has found."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Hit:
    """A place that a search found.

    Attributes:
        window: Column, row, width and height in the source.
        distance: 0 to 2, between descriptors; or the Hamming distance, if only codes were asked for.
        patch: Its number in the catalog.
        footprint: WKT, in longitude and latitude.
        chip: Its GeoTIFF, if chips were asked for.
    """

    source: str
    window: tuple[int, int, int, int]
    distance: float
    rank: int
    hamming: int
    patch: int
    footprint: str | None
    chip: str | None = None
