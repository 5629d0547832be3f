"""The size of a query picks one of the catalog's patch sizes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...definitions.errors import OptionError
from .catalog import Catalog

POINT = 4  # pixels a side; anything smaller says nothing of the size of what it points at


def size_for(catalog: Catalog, sides: Sequence[float], asked: int | None) -> int:
    """`sides` are the roots of the areas of the query's parts, in pixels. Points get the catalog's main size."""
    sizes = catalog.settings.sizes
    if asked is not None:
        if asked not in sizes:
            listed = ", ".join(map(str, sizes))
            raise OptionError(f"{catalog.path} has patches of {listed} pixels, not {asked}. Choose one of those.")
        return asked
    if not (areas := [side for side in sides if side >= POINT]):
        return catalog.settings.patch
    side = float(np.median(areas))
    return min(sizes, key=lambda size: abs(math.log(size / side)))
