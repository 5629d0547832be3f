"""How a tile's levels are grouped into parts, which are stored and checked on their own."""

PARTS = 4
HINTED_SIZE = 200  # levels with fewer coarse samples are too small to repay side information


def part_of(level: int) -> int:
    """The part that holds the details between `level` + 1 and `level`. Part 0 is the coarsest."""
    return max(PARTS - 1 - level, 0)
