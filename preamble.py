"""How an archive begins. QGIS reads this much by itself, so it needs only the standard library of Python 3.9."""

from __future__ import annotations

import json
import re
import struct
import zlib
from typing import Any

MAGIC = b"\x89TFOLD\r\n"
VERSION = 3
PREAMBLE = struct.Struct("<8sHI")  # magic, version, bytes of header
HEADER_LIMIT = 64 << 20  # bytes of JSON

# Primes the deflate stream, which halves the header of a small file. It is part of the format.
# Deflate counts from its end, so a later version can add to its start.
DICTIONARY = (
    b'"grids":true"methods":{"effort":"},"methods":{}'
    b'"files":[{"name":"*.","size":,"stored":,"crc":"groups":[{"bands":[0,1,2],"step":,"log":true}]"relative":['
    b'"kind":"classes"},{"fill":["0"]},{"fill":["-9999"]}]}{"rasters":[{"profile":{"width":'
    b'"role":"red"},{"role":"green"},{"role":"blue"}"nodata":"tags":{"":{"AREA_OR_POINT":"Area"}},"transform":['
    b'"lossless":true"bounds":["exact_model":"float32"uint8"{"profile":{"width":,"height":,"type":"uint16",'
    b'"bands":[{},{},{}]},"tile":2048,"lossy":{"model":"","low":0.0,"high":.0},"quality":{"psnr":,"max_error":.0}}'
)


def pack_header(value: Any) -> bytes:
    text = json.dumps(value, separators=(",", ":")).encode()
    if len(text) > HEADER_LIMIT:
        raise ValueError(f"its metadata passes {HEADER_LIMIT >> 20} MiB")
    packer = zlib.compressobj(9, wbits=-15, zdict=DICTIONARY)
    return packer.compress(text) + packer.flush()


def unpack_header(data: bytes) -> Any:
    """Raises ValueError with the reason."""
    try:
        unpacker = zlib.decompressobj(-15, zdict=DICTIONARY)
        text = unpacker.decompress(data, HEADER_LIMIT)
        if not unpacker.eof:
            raise ValueError(f"its metadata is cut short or passes {HEADER_LIMIT >> 20} MiB")
        return json.loads(text)
    except (zlib.error, RecursionError, json.JSONDecodeError, UnicodeError):
        raise ValueError("its header cannot be parsed") from None


def dataset_name(path: str, dataset: str) -> str:
    """One raster of an archive, in the way that GDAL names subdatasets. It goes wherever an archive's path goes."""
    return f'TFOLD:"{path}":{dataset}' if dataset else path


def split_dataset(name: str) -> tuple[str, str]:
    """The inverse of `dataset_name`. The dataset is empty for a plain path."""
    match = re.fullmatch(r'TFOLD:"(.+)":([^":]+)', name, re.DOTALL)
    return (match[1], match[2]) if match else (name, "")
