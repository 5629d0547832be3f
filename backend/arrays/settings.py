"""The options of the Zarr codec, which are stored in an array's metadata."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...definitions.errors import OptionError
from ...definitions.options import TARGETS, CompressOptions, RunOptions
from ..codec.purpose import Purpose

NAME = "terrafold"
KEYS = (*TARGETS, "effort", "nodata", "transform")  # none of them names a file
ONE_THREAD = RunOptions(threads=1)  # Zarr and Dask run chunks side by side


def plain_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """As JSON can hold them. Raises OptionError."""
    if unknown := sorted(set(settings) - set(KEYS)):
        raise OptionError(f"The Zarr codec has no option {unknown[0]!r}. It takes {', '.join(KEYS)}.")
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in settings.items()}
    if lists := [key for key, value in plain.items() if not isinstance(value, (int, float, str, type(None)))]:
        raise OptionError(f"The Zarr codec takes one value for {lists[0]}, since a chunk may have any of the bands.")
    chunk_options(plain)
    return plain


def chunk_options(settings: Mapping[str, Any]) -> CompressOptions:
    """Lossless, unless the settings have another target."""
    has_target = any(settings.get(name) is not None and settings[name] is not False for name in TARGETS)
    return CompressOptions(**{**settings, "threads": 1, **({} if has_target else {"lossless": True})})


def encode_chunk(chunk: np.ndarray, options: CompressOptions) -> bytes:
    """A chunk of one dimension, such as a coordinate's, is one row."""
    from .coding import encode_array

    return encode_array(np.atleast_2d(chunk), options, purpose=Purpose.ZARR_CHUNK)


def decode_chunk(data: bytes | bytearray | memoryview) -> np.ndarray:
    """The inverse of `encode_chunk`."""
    from .coding import decode_array

    return decode_array(data, ONE_THREAD)
