"""The encoders that can be predicted. A model is the number `preset + 64 * memory + 1024 * (15 − windowBits)`.

`memory` counts zlib's memLevel from its default on: 8, 9, 1, 2, … These numbers are part of the format.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

ZLIB, ZLIB_NG, LIBDEFLATE = range(3)
GREEDY, LAZY, MEDIUM, SCORED, SCORED_TWICE, OPTIMAL, RUNS = range(7)
MEMORY_STEP = 64
WINDOW_STEP = 1024
MEMORY_LEVELS = 9
WINDOW_SIZES = 7


class Preset(NamedTuple):
    """One level and strategy of an encoder."""

    family: int
    parser: int
    depth: int  # the candidates that a search visits
    nice: int  # a match of this length ends a search
    lazy: int = 0  # a match of this length is taken without a look at the next position
    good: int = 0  # after a match of this length, that look is shorter
    shortest: int = 3  # the least length of a match, or 0 if it follows the variety of the literals
    far: int = 32768  # the greatest distance of a match of three bytes
    indexed: int = 258  # the inside of a longer match stays out of the hash chains
    passes: int = 0  # of optimal parsing
    gain: int = 0  # the bits that a pass must save for another to follow. With 0, the last pass always stands.


_ZLIB_LAZY = {
    4: Preset(ZLIB, LAZY, depth=16, nice=16, lazy=4, good=4, far=4096),
    5: Preset(ZLIB, LAZY, depth=32, nice=32, lazy=16, good=8, far=4096),
    6: Preset(ZLIB, LAZY, depth=128, nice=128, lazy=16, good=8, far=4096),
    7: Preset(ZLIB, LAZY, depth=256, nice=128, lazy=32, good=8, far=4096),
    8: Preset(ZLIB, LAZY, depth=1024, nice=258, lazy=128, good=32, far=4096),
    9: Preset(ZLIB, LAZY, depth=4096, nice=258, lazy=258, good=32, far=4096),
}
PRESETS = {
    "Huffman only": Preset(ZLIB, GREEDY, depth=0, nice=258),
    "zlib 1": Preset(ZLIB, GREEDY, depth=4, nice=8, indexed=4),
    "zlib 2": Preset(ZLIB, GREEDY, depth=8, nice=16, indexed=5),
    "zlib 3": Preset(ZLIB, GREEDY, depth=32, nice=32, indexed=6),
    **{f"zlib {level}": preset for level, preset in _ZLIB_LAZY.items()},
    **{f"zlib {level} filtered": preset._replace(shortest=6) for level, preset in _ZLIB_LAZY.items()},
    "run lengths": Preset(ZLIB, RUNS, depth=0, nice=258),
    "zlib-ng 1": Preset(ZLIB_NG, GREEDY, depth=1, nice=258, shortest=4, indexed=0),
    "zlib-ng 2": Preset(ZLIB_NG, GREEDY, depth=4, nice=8, shortest=4, indexed=4),
    "zlib-ng 3": Preset(ZLIB_NG, GREEDY, depth=6, nice=16, shortest=4, indexed=96),
    "zlib-ng 4": Preset(ZLIB_NG, GREEDY, depth=24, nice=32, shortest=4, indexed=192),
    "zlib-ng 5": Preset(ZLIB_NG, MEDIUM, depth=32, nice=32, shortest=4, indexed=256),
    "zlib-ng 6": Preset(ZLIB_NG, MEDIUM, depth=128, nice=128, shortest=4, indexed=256),
    "zlib-ng 7": Preset(ZLIB_NG, LAZY, depth=256, nice=128, lazy=32, good=8, shortest=4),
    "zlib-ng 8": Preset(ZLIB_NG, LAZY, depth=1024, nice=258, lazy=128, good=32, shortest=4),
    "zlib-ng 9": Preset(ZLIB, LAZY, depth=4096, nice=258, lazy=258, good=32),  # which hashes as zlib does
    "zlib-ng 7 filtered": Preset(ZLIB_NG, LAZY, depth=256, nice=128, lazy=32, good=8, shortest=6),
    "zlib-ng 8 filtered": Preset(ZLIB_NG, LAZY, depth=1024, nice=258, lazy=128, good=32, shortest=6),
    "libdeflate 1": Preset(LIBDEFLATE, GREEDY, depth=2, nice=32, shortest=4),
    "libdeflate 2": Preset(LIBDEFLATE, GREEDY, depth=6, nice=10, shortest=0, far=4096),
    "libdeflate 3": Preset(LIBDEFLATE, GREEDY, depth=12, nice=14, shortest=0, far=4096),
    "libdeflate 4": Preset(LIBDEFLATE, GREEDY, depth=16, nice=30, shortest=0, far=4096),
    "libdeflate 5": Preset(LIBDEFLATE, SCORED, depth=16, nice=30, shortest=0, far=8192),
    "libdeflate 6": Preset(LIBDEFLATE, SCORED, depth=35, nice=65, shortest=0, far=8192),
    "libdeflate 7": Preset(LIBDEFLATE, SCORED, depth=100, nice=130, shortest=0, far=8192),
    "libdeflate 8": Preset(LIBDEFLATE, SCORED_TWICE, depth=300, nice=258, shortest=0, far=8192),
    "libdeflate 9": Preset(LIBDEFLATE, SCORED_TWICE, depth=600, nice=258, shortest=0, far=8192),
    "libdeflate 10": Preset(LIBDEFLATE, OPTIMAL, depth=35, nice=75, shortest=0, passes=2, gain=32),
    "libdeflate 11": Preset(LIBDEFLATE, OPTIMAL, depth=100, nice=150, shortest=0, passes=4, gain=16),
    "libdeflate 12": Preset(LIBDEFLATE, OPTIMAL, depth=300, nice=258, shortest=0, passes=10, gain=1),
    "old libdeflate 10": Preset(LIBDEFLATE, OPTIMAL, depth=35, nice=75, shortest=0, passes=2),
    "old libdeflate 11": Preset(LIBDEFLATE, OPTIMAL, depth=70, nice=150, shortest=0, passes=3),
    "old libdeflate 12": Preset(LIBDEFLATE, OPTIMAL, depth=150, nice=258, shortest=0, passes=4),
}
PRESET_NUMBERS = {name: number for number, name in enumerate(PRESETS)}
PRESET_TABLE = np.array(list(PRESETS.values()), [(field, np.int64) for field in Preset._fields])
