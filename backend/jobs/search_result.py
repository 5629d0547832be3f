"""The result of `search`."""

from __future__ import annotations

from dataclasses import dataclass

from ..search.hit import Hit


@dataclass(frozen=True)
class SearchResult:
    """The hits of a search, best first.

    Attributes:
        patch_size: That of the patches that were searched, in pixels.
        threshold: With a map or polygons: the one that was given, or else one that suits the map.
        areas: The number of polygons.
    """

    hits: list[Hit]
    output: str | None
    notes: list[str]
    patch_size: int = 0
    map: str | None = None
    polygons: str | None = None
    threshold: float | None = None
    areas: int | None = None

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        lines = []
        for hit in self.hits:
            window = " ".join(map(str, hit.window))
            lines.append(f"{hit.rank:>3}  {hit.distance:.4f}  {hit.source}  window {window}  patch {hit.patch}")
        if not self.hits:
            lines.append("No patch matches.")
        if self.map:
            lines.append(f"{self.map}: the similarity map.")
        if self.polygons:
            lines.append(f"{self.polygons}: {self.areas:,} area(s) with a similarity of {self.threshold:g} or more.")
        return lines
