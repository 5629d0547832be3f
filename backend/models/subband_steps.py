"""A step of its own for each subband, as `train task-steps` learns them (Chamain, chapter 4). Archives hold them."""

from __future__ import annotations

from dataclasses import dataclass

FINEST = 256  # the gain of a subband that has the tile's own step
BAND_LIMIT = 32
LEVEL_LIMIT = 24


@dataclass(frozen=True)
class SubbandSteps:
    """A fixed transform across bands, and how finely each subband of each component is quantised."""

    axes: list[list[float]]  # (components, bands): samples are the sum of these rows, each times its component
    gains: list[list[int]]  # (levels, 3 × components), by orientation; finest first, and the last serves all the rest

    def fits(self, bands: int) -> bool:
        """Whether both tables have the shape for so many bands, and values in range."""
        return (
            len(self.axes) == bands <= BAND_LIMIT
            and all(len(row) == bands and all(abs(value) <= 1 for value in row) for row in self.axes)
            and 0 < len(self.gains) <= LEVEL_LIMIT
            and all(len(row) == 3 * bands and 0 < min(row) <= max(row) <= FINEST for row in self.gains)
        )
