"""The grid of a field, and the order in which its points are stored."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .messages import FieldPlace, signed, unsigned

WESTWARD, NORTHWARD, BY_COLUMNS, ALTERNATING = 0x80, 0x40, 0x20, 0x10  # the flags of a scanning mode
# By the template of a grid in edition 2: the octet of its scanning mode.
_MODE_OCTETS = {0: 72, 1: 72, 10: 60, 12: 60, 20: 65, 30: 65, 31: 65, 40: 72, 41: 72, 90: 64, 110: 57, 140: 64}
_BY_LONGITUDE = {1: (0, 4), 2: (0, 40)}  # by edition: the templates whose columns are meridians


class Grid(NamedTuple):
    """A rectangle of points.

    Attributes:
        west: The longitude of its western column in degrees, if the columns are meridians.
        identity: Equal for fields that can be bands of one raster.
    """

    width: int
    height: int
    mode: int
    west: float | None
    identity: bytes


def grid_of(field: FieldPlace) -> Grid | None:
    """None for one that is no rectangle, or of an unknown kind."""
    data = field.grid
    if field.edition == 1 and len(data) >= 28:
        template = data[5]
        width, height = unsigned(data[6:8]), unsigned(data[8:10])
        mode = data[27]
        west = signed(data[20:23] if mode & WESTWARD else data[13:16]) / 1e3
        # Octets 4 and 5 and the list at the end are vertical coordinates; octet 17 says how winds are resolved.
        identity = data[5:16] + data[17 : data[4] - 1 if data[3] else None].rstrip(b"\0")
        is_rectangle = template < 50 and 0xFFFF not in (width, height)
    elif field.edition == 2 and len(data) >= _MODE_OCTETS.get(template := unsigned(data[12:14]), len(data) + 1):
        width, height = unsigned(data[30:34]), unsigned(data[34:38])
        mode = data[_MODE_OCTETS[template] - 1]
        west = signed(data[59:63] if mode & WESTWARD else data[50:54]) / 1e6
        identity = data
        is_rectangle = width * height == unsigned(data[6:10])
    else:
        return None
    if not is_rectangle or not width * height:
        return None
    return Grid(width, height, mode, west if template in _BY_LONGITUDE[field.edition] else None, identity)


def in_stored_order(plane: np.ndarray, mode: int, shift: int) -> np.ndarray:
    """The samples of a plane with north at the top. GDAL has moved its columns `shift` places to the left."""
    lines = np.roll(plane, shift, 1)[:: -1 if mode & NORTHWARD else 1, :: -1 if mode & WESTWARD else 1]
    lines = np.array(lines.T if mode & BY_COLUMNS else lines, np.float64, order="C")
    if mode & ALTERNATING:
        lines[1::2] = lines[1::2, ::-1].copy()
    return lines.ravel()
