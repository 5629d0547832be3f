"""Primes the Deflate streams of small stored files with what file maps and GeoTIFFs say. It is part of the format."""

import struct


def _entries(*numbers: int) -> bytes:
    """Entries of a TIFF directory, from the tag, type, count and value of each."""
    return struct.pack("<" + "HHII" * (len(numbers) // 4), *numbers)


DICTIONARY = b"".join(
    [
        b'<PAMDataset>\n  <PAMRasterBand band="1">\n    <Metadata>\n      <MDI key="STATISTICS_MAXIMUM"></MDI>\n',
        b"ENVI\ndescription = {\nsamples = \nlines   = \nbands   = \nheader offset = 0\nfile type = ENVI Standard\n",
        b"data type = \ninterleave = bsq\nbyte order = 0\nmap info = {\nwavelength = {\n",
        b"GDAL_STRUCTURAL_METADATA_SIZE=000140 bytes\nLAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\n",
        b"BLOCK_LEADER=SIZE_AS_UINT4\nBLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n ",
        b'<GDALMetadata>\n  <Item name="DESCRIPTION" sample="0" role="description"></Item>\n</GDALMetadata>\n',
        struct.pack("<16H", 1, 1, 0, 7, 1024, 0, 1, 1, 1025, 0, 1, 1, 1026, 34737, 22, 0),
        struct.pack("<16H", 2049, 34737, 7, 22, 2054, 0, 1, 9102, 3072, 0, 1, 32633, 3076, 0, 1, 9001),
        b"WGS 84 / UTM zone 33N|WGS 84|",
        _entries(33550, 12, 3, 0, 33922, 12, 6, 0, 34735, 3, 32, 0, 34737, 2, 30, 0, 42112, 2, 0, 0, 42113, 2, 2, 48),
        _entries(254, 4, 1, 1, 317, 3, 1, 2, 322, 3, 1, 512, 323, 3, 1, 512, 324, 4, 1, 0, 325, 4, 1, 0),
        b'"layer":1,"layers":[{"width":,"height":,"method":"nearest","parent":1,"is_corrected":true}],"order":[[',
        b'{"format":"raw","coder":"shape":["raster":"band":"filters":[["difference","<u2",1,],["zlib"]]},',
        b'"<f4","filters":[["lzw"],["cog"]],"padded":[1,2]},"identical":true}',
        b'{"format":"tiff","arrays":[{"axes":"byx","chunk":[0,8,0],"options":{"type":"u1"},"facts":{"tables":[',
        b'{"format":"tiff","arrays":[{"axes":"yxb","chunk":[1,0,0],"options":{"type":"<u2"},"facts":{"tables":[',
        b'70,106]}}],"extents":[[,0,]]}II*\0\x08\0\0\0\x0c\0',
        _entries(256, 3, 1, 0, 257, 3, 1, 0, 258, 3, 3, 158, 259, 3, 1, 1, 262, 3, 1, 1, 273, 4, 0, 0),
        _entries(277, 3, 1, 3, 278, 3, 1, 1, 279, 3, 0, 0, 284, 3, 1, 1, 338, 3, 2, 0, 339, 3, 3, 0),
    ]
)
