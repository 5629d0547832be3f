"""What the encoder knows of an archive's future. It is not stored, and no decoder needs it."""

from enum import Enum, auto


class Purpose(Enum):
    """For the last two, time counts more than the last bytes where the raster is small."""

    FILE = auto()
    ARRAY = auto()
    ZARR_CHUNK = auto()  # it is decoded and encoded again whenever a part of it changes
