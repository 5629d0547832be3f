"""Windows, and the grid of tiles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Window(NamedTuple):
    """A rectangle of pixels, from the column and the row of its upper left one."""

    x: int
    y: int
    width: int
    height: int

    def overlap(self, other: Window) -> Window:
        """What the two share. Its width or height is 0 if that is nothing."""
        x, y = max(self.x, other.x), max(self.y, other.y)
        right = min(self.x + self.width, other.x + other.width)
        bottom = min(self.y + self.height, other.y + other.height)
        return Window(x, y, max(right - x, 0), max(bottom - y, 0))

    def within(self, outer: Window) -> tuple[slice, slice]:
        """The rows and columns of this window in an array that covers `outer`."""
        top, left = self.y - outer.y, self.x - outer.x
        return slice(top, top + self.height), slice(left, left + self.width)

    def at_level(self, level: int) -> Window:
        """The pixels of an overview that cover this window."""
        x, y = self.x >> level, self.y >> level
        return Window(x, y, -(-(self.x + self.width) >> level) - x, -(-(self.y + self.height) >> level) - y)

    def grown(self, margin: int, multiple: int) -> Window:
        """By at least `margin`, until every edge lies on a multiple."""
        x, y = ((start - margin) // multiple * multiple for start in (self.x, self.y))
        right = -(-(self.x + self.width + margin) // multiple) * multiple
        bottom = -(-(self.y + self.height + margin) // multiple) * multiple
        return Window(x, y, right - x, bottom - y)

    @property
    def shape(self) -> tuple[int, int]:
        """Height and width, as of an array."""
        return self.height, self.width


@dataclass(frozen=True)
class TileGrid:
    """Square tiles, numbered row by row. Those on the right and bottom edges are cut short."""

    width: int
    height: int
    side: int

    @property
    def columns(self) -> int:
        """The tiles in a row."""
        return -(-self.width // self.side)

    def __len__(self) -> int:
        return self.columns * -(-self.height // self.side)

    def window(self, tile: int) -> Window:
        """The pixels of the tile of that number."""
        y, x = (n * self.side for n in divmod(tile, self.columns))
        return Window(x, y, min(self.side, self.width - x), min(self.side, self.height - y))

    def touching(self, window: Window) -> list[int]:
        """The numbers of the tiles that hold a part of `window`, ascending."""
        rows = range(window.y // self.side, (window.y + window.height - 1) // self.side + 1)
        columns = range(window.x // self.side, (window.x + window.width - 1) // self.side + 1)
        return [row * self.columns + column for row in rows for column in columns]
