"""The codec "terrafold" of numcodecs, for Zarr's format 2. numcodecs finds it through an entry point."""

from __future__ import annotations

from typing import Any

import numpy as np
from numcodecs.abc import Codec
from numcodecs.compat import ensure_bytes, ensure_ndarray, ndarray_copy

from .settings import NAME, chunk_options, decode_chunk, encode_chunk, plain_settings


class Terrafold(Codec):
    """Each chunk is an archive. It takes the targets of `compress` as keywords, and is lossless without one."""

    codec_id = NAME

    def __init__(self, **settings: Any) -> None:
        self._settings = plain_settings(settings)
        self._options = chunk_options(self._settings)

    def encode(self, buf: Any) -> bytes:
        """Zarr takes what `decode` gives for the chunk's memory, so a chunk in Fortran order is transposed."""
        chunk = ensure_ndarray(buf)
        is_fortran = chunk.flags.f_contiguous and not chunk.flags.c_contiguous
        return encode_chunk(chunk.T if is_fortran else chunk, self._options)

    def decode(self, buf: Any, out: Any = None) -> Any:
        """In C order; into `out`, if that is given."""
        return ndarray_copy(np.ascontiguousarray(decode_chunk(ensure_bytes(buf))), out)

    def get_config(self) -> dict[str, Any]:
        """The entry of an array's metadata."""
        return {"id": NAME, **self._settings}

    def __repr__(self) -> str:
        return f"Terrafold({', '.join(f'{key}={value!r}' for key, value in self._settings.items())})"
