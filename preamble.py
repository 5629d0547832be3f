"""How an archive begins. QGIS reads this much by itself, so it needs only the standard library of Python 3.9."""

from __future__ import annotations

import json
import struct
import zlib
from typing import Any

MAGIC = b"\x89TFOLD\r\n"
VERSION = 3
PREAMBLE = struct.Struct("<8sHI")  # magic, version, bytes of header
KINDS = ("identical", "equivalent", "lossy", "keep")  # how a source comes back, from best to worst
HEADER_LIMIT = 64 << 20  # bytes of JSON

_DEGREE = 'ANGLEUNIT["degree",0.0174532925199433]'
_METRE = 'LENGTHUNIT["metre",1]'
_WGS_84 = f'"WGS 84",DATUM["World Geodetic System 1984",ELLIPSOID["WGS 84",6378137,298.257223563,{_METRE}]]'
_CRS_PHRASES = (
    f'"NAD83",DATUM["North American Datum 1983",ELLIPSOID["GRS 1980",6378137,298.257222101,{_METRE}]]'
    f'GEOGCRS[{_WGS_84},PRIMEM["Greenwich",0,{_DEGREE}],CS[ellipsoidal,2],'
    f'AXIS["geodetic latitude (Lat)",north,ORDER[1],{_DEGREE}],'
    f'AXIS["geodetic longitude (Lon)",east,ORDER[2],{_DEGREE}],ID["EPSG",4326]]'
    f'PROJCRS["WGS 84 / UTM zone 33N",BASEGEOGCRS[{_WGS_84},PRIMEM["Greenwich",0,{_DEGREE}],ID["EPSG",4326]],'
    'CONVERSION["UTM zone 33N",METHOD["Transverse Mercator",ID["EPSG",9807]],'
    f'PARAMETER["Latitude of natural origin",0,{_DEGREE},ID["EPSG",8801]],'
    f'PARAMETER["Longitude of natural origin",15,{_DEGREE},ID["EPSG",8802]],'
    'PARAMETER["Scale factor at natural origin",0.9996,SCALEUNIT["unity",1],ID["EPSG",8805]],'
    f'PARAMETER["False easting",500000,{_METRE},ID["EPSG",8806]],'
    f'PARAMETER["False northing",0,{_METRE},ID["EPSG",8807]]],CS[Cartesian,2],'
    f'AXIS["easting",east,ORDER[1],{_METRE}],AXIS["northing",north,ORDER[2],{_METRE}],ID["EPSG",32633]]'
)

# Primes the deflate stream, which halves the header of a small file. It is part of the format.
# Deflate counts from its end, so a later version can add to its start.
DICTIONARY = (
    json.dumps(_CRS_PHRASES).encode()
    + b'"sensor":"product":{"name":"","kind":"folder"}"kind":"subdatasets""members":[{"path":".tif","band":'
    b'"statistics":[{"samples":,"minimum":,"maximum":,"mean":,"deviation":"overviews":[{"level":"checksum":'
    b'"mask":"dataset""scale":"offset":"unit":"colours":[[0,0,0,255],"role":"gray""role":"alpha""stored_as":"GTiff"'
    b'{"name":"*.aux.xml","size":{"name":".hdr","kind":"equivalent"}}"kind":"keep","lacks":["'
    b'0.0,0.0],"exact_model":"e503fa8b38f5317c","methods":{},"quality":{"lossless":true}}],"files"'
    b'.tif","kind":"identical"}}"model":"10c67e90ece03de0","low":"model":"bb28bd8d28775ad4","low":'
    b'{"rasters":[{"profile":{"width":,"type":"uint8","bands":[{},{},{},{}]},"tile":2048,"lossy":{"model":'
    b'"ad1894e4ed33772b","low":0.0,"high":.0}}],"files":[{"name":"*","size":}],"source":{"name":".tif"}}'
    b'"grids":true"methods":{"effort":"},"methods":{}'
    b'"files":[{"name":"*.","size":,"stored":,"crc":"groups":[{"bands":[0,1,2],"step":,"log":true}]"relative":['
    b'"kind":"classes"},{"fill":["0"]},{"fill":["-9999"]}]}{"rasters":[{"profile":{"width":'
    b'"role":"red"},{"role":"green"},{"role":"blue"}"nodata":"tags":{"":{"AREA_OR_POINT":"Area"}},"transform":['
    b'"lossless":true"bounds":["exact_model":"float32"uint8"{"profile":{"width":,"height":,"type":"uint16",'
    b'"bands":[{},{},{}]},"tile":2048,"lossy":{"model":"","low":0.0,"high":.0},"quality":{"psnr":,"max_error":.0}}'
)


def pack_header(value: Any) -> bytes:
    """`value` as JSON, deflated with DICTIONARY. Raises ValueError if it passes HEADER_LIMIT."""
    text = json.dumps(value, separators=(",", ":")).encode()
    if len(text) > HEADER_LIMIT:
        raise ValueError(f"its metadata passes {HEADER_LIMIT >> 20} MiB")
    packer = zlib.compressobj(9, wbits=-15, zdict=DICTIONARY)
    return packer.compress(text) + packer.flush()


def unpack_header(data: bytes) -> Any:
    """The inverse of `pack_header`. Raises ValueError with the reason."""
    try:
        unpacker = zlib.decompressobj(-15, zdict=DICTIONARY)
        text = unpacker.decompress(data, HEADER_LIMIT)
        if not unpacker.eof:
            raise ValueError(f"its metadata is cut short or passes {HEADER_LIMIT >> 20} MiB")
        return json.loads(text)
    except (zlib.error, RecursionError, json.JSONDecodeError, UnicodeError):
        raise ValueError("its header cannot be parsed") from None
