"""What the files of the newer search models say about them. This needs no torch.

See docs/specification/format-search.md.
"""

from __future__ import annotations

from dataclasses import dataclass

from ...definitions.options import CODE_LENGTHS, PATCHES

# The recipes that such files name.
DISTILLED = "distilled-hashing"
DINOV2_HEAD = "dinov2-head"


@dataclass(frozen=True)
class DistilledConfig:
    """The settings of a network that was distilled from DINOv2, such as the bundled search model."""

    bits: int  # every shorter length down to 16 is a prefix
    patch: int  # pixels; the default for catalogs
    classes: list[str]  # those that it was trained on
    shares: list[float]  # of a descriptor's squared length: kind, scene, place and cover

    def is_sound(self) -> bool:
        """Whether the code length and the patch are on offer, and each of the four parts has a share."""
        return self.bits in CODE_LENGTHS and self.patch in PATCHES and len(self.shares) == 4 and min(self.shares) >= 0


@dataclass(frozen=True)
class HeadConfig:
    """The settings of a linear projection and a hash layer on top of DINOv2's own features."""

    bits: int
    patch: int
    weights: str  # the SHA-256 of the DINOv2 file that the head belongs to
    lengths: list[int]  # of the parts of a descriptor
    shares: list[float]  # of its squared length, for each part

    def is_sound(self) -> bool:
        """Whether the code length and the patch are on offer, and each part has a length and a share."""
        parts = len(self.lengths) == len(self.shares) > 0 and min(self.lengths) > 0 and min(self.shares) >= 0
        return self.bits in CODE_LENGTHS and self.patch in PATCHES and parts
