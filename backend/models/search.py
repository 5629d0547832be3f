"""What the files of the newer search models say about them (docs/format-search.md). This needs no torch."""

from __future__ import annotations

from dataclasses import dataclass

from ...definitions.options import CODE_LENGTHS, PATCHES

DISTILLED, DINOV2_HEAD = "distilled-hashing", "dinov2-head"  # recipes


@dataclass(frozen=True)
class DistilledConfig:
    bits: int  # every shorter length down to 16 is a prefix
    patch: int  # pixels; the default for catalogs
    classes: list[str]  # those that it was trained on
    shares: list[float]  # of a descriptor's squared length: kind, scene, place and cover

    def is_sound(self) -> bool:
        return self.bits in CODE_LENGTHS and self.patch in PATCHES and len(self.shares) == 4 and min(self.shares) >= 0


@dataclass(frozen=True)
class HeadConfig:
    bits: int
    patch: int
    weights: str  # the SHA-256 of the DINOv2 file that the head belongs to
    lengths: list[int]  # of the parts of a descriptor
    shares: list[float]  # of its squared length, for each part

    def is_sound(self) -> bool:
        parts = len(self.lengths) == len(self.shares) > 0 and min(self.lengths) > 0 and min(self.shares) >= 0
        return self.bits in CODE_LENGTHS and self.patch in PATCHES and parts
