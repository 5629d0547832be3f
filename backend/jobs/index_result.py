"""The result of `index` and `reindex`."""

from __future__ import annotations

from dataclasses import dataclass

from ..batching.failure import Failure


@dataclass(frozen=True)
class IndexResult:
    """What `index` changed in a catalog.

    Attributes:
        added: Files that are new or changed.
        patches: In the whole catalog.
    """

    catalog: str
    added: int
    unchanged: int
    removed: int
    new_patches: int
    patches: int
    failed: list[Failure]
    notes: list[str]

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        return [
            f"{self.catalog}: {self.patches:,} patches, {self.new_patches:,} of them new. Files: {self.added} "
            f"added or updated, {self.unchanged} unchanged, {self.removed} removed, {len(self.failed)} failed."
        ]
