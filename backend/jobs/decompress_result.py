"""The result of `decompress`."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..archive.damage import Damage
from ..wording import size
from .datasets import KIND_WORDS


@dataclass(frozen=True)
class DecompressResult:
    """What `decompress` wrote.

    Attributes:
        enhanced: It holds invented texture.
        files: Those of a product, from its folder; or those of an original, from the folder that it is in.
        kind: How an original has come back: "identical", "equivalent" or "lossy", as in `Verdict`. Otherwise empty.
    """

    output: str
    bytes: int
    width: int
    height: int
    bands: int
    region_output: str | None
    damaged: list[Damage]
    notes: list[str]
    enhanced: bool = False
    files: list[str] = field(default_factory=list)
    kind: str = ""

    def summary(self) -> list[str]:
        """In words, for the command line and the Processing log."""
        if self.files:
            kind = f", {self.kind}" if self.kind in KIND_WORDS else ""
            return [f"{self.output}: {len(self.files)} file(s), {size(self.bytes)}{kind}"]
        line = f"{self.output}: {self.width} × {self.height} pixels, {self.bands} band(s), {size(self.bytes)}"
        region = [f"Region of interest: {self.region_output}"] if self.region_output else []
        return [f"{line}, enhanced" if self.enhanced else line, *region]
