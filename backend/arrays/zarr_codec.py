"""The array-to-bytes codec "terrafold" of Zarr 3, which zarr finds through an entry point."""

from __future__ import annotations

import asyncio
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.abc.codec import ArrayBytesCodec

from ...definitions.errors import ArchiveError, OptionError
from .settings import NAME, chunk_options, decode_chunk, encode_chunk, plain_settings


def _native_type(dtype: Any) -> np.dtype:
    """zarr has had types of its own since 3.1."""
    return np.dtype(dtype.to_native_dtype() if hasattr(dtype, "to_native_dtype") else dtype)


@dataclass(frozen=True)
class TerrafoldCodec(ArrayBytesCodec):
    """Each chunk is an archive. It takes the targets of `compress` as keywords, and is lossless without one."""

    is_fixed_size = False
    settings: str  # as JSON, so that the codec can be hashed

    def __init__(self, **settings: Any) -> None:
        object.__setattr__(self, "settings", json.dumps(plain_settings(settings), sort_keys=True))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> TerrafoldCodec:
        """From an entry of an array's metadata."""
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        """The entry of an array's metadata."""
        return {"name": NAME, "configuration": json.loads(self.settings)}

    def validate(self, *, shape: tuple[int, ...], dtype: Any, chunk_grid: Any) -> None:
        """Refuses an array that is not of numbers when it is made, not when it is first written."""
        if _native_type(dtype).kind not in "buifc":
            raise OptionError(f"The Zarr codec takes numbers, not {_native_type(dtype)}. Use another for this array.")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        """It depends on the values."""
        raise NotImplementedError

    async def _encode_single(self, chunk_array: Any, chunk_spec: Any) -> Any:
        options = chunk_options(json.loads(self.settings))
        data = await asyncio.to_thread(encode_chunk, chunk_array.as_numpy_array(), options)
        return chunk_spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        values = await asyncio.to_thread(decode_chunk, chunk_bytes.to_bytes())
        if values.shape != np.atleast_2d(np.broadcast_to(0, chunk_spec.shape)).shape:
            raise ArchiveError(f"A chunk has the shape {values.shape}, and its array says {chunk_spec.shape}.")
        values = values.reshape(chunk_spec.shape).astype(_native_type(chunk_spec.dtype), copy=False)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(values)
