"""Describes the view of an archive in a VRT, which is what layers and tools open.

As a plain file, it suits every tool, and it keeps the view's port and secret out of command lines, logs and projects.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from urllib.parse import quote

from osgeo import gdal

from .client import BackendError
from .settings import tr

# For this URL alone: no proxy, more tries if the backend dies in a request, and an end to waiting if it hangs.
CURL_OPTIONS = "proxy=&list_dir=no&max_retry=3&retry_delay=0.1&low_speed_limit=1&low_speed_time=180"
# The user's own values could hide the view's sidecars, which have its masks and some kinds of CRS.
FINDING_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "NO", "GDAL_PAM_ENABLED": "YES"}


def gdal_name(url: str, alone: bool = False) -> str:
    """If the file is `alone`, GDAL asks for no sidecars."""
    options = f"{CURL_OPTIONS}&empty_dir=yes" if alone else CURL_OPTIONS
    return f"/vsicurl?{options}&url={quote(url, safe=':/')}"


@contextmanager
def _configured(options: dict[str, str]) -> Iterator[None]:
    before = {name: gdal.GetThreadLocalConfigOption(name) for name in options}
    try:
        for name, value in options.items():
            gdal.SetThreadLocalConfigOption(name, value)
        yield
    finally:
        for name, value in before.items():
            gdal.SetThreadLocalConfigOption(name, value)


def describe(url: str, sidecars: list[str], archive: str) -> str:
    """The VRT's text. It holds all metadata, so that its readers need only pixels of the view."""
    name = gdal_name(url, alone=not sidecars)
    try:
        with _configured(FINDING_SIDECARS):
            view = gdal.OpenEx(name, gdal.OF_RASTER, allowed_drivers=["GTiff"])
            copy = view and gdal.GetDriverByName("VRT").CreateCopy("", view)
            text = copy and copy.GetMetadata("xml:VRT")[0]
            if text and (crs := view.GetSpatialRef()):  # in GDAL's older WKT, QGIS would take it for another CRS
                wkt = escape(crs.ExportToWkt(["FORMAT=WKT2_2018"]), quote=False)
                text = re.sub(r"(<SRS[^>]*>)[^<]*", lambda match: match[1] + wkt, text, count=1)
            del copy  # before the dataset that it reads
    except RuntimeError:
        text = ""
    if not text:
        message = tr("GDAL cannot open the view of {0}. A firewall must let QGIS connect to 127.0.0.1.")
        raise BackendError(message.format(archive), "FormatError")
    has_masks = any(sidecar.endswith(".msk") for sidecar in sidecars)
    return text if has_masks else text.replace(escape(name), escape(gdal_name(url, alone=True)))


def read_coarsest(path: str) -> bool:
    """Waits until the backend has decoded the smallest overview. False if it cannot."""
    gdal.PushErrorHandler("CPLQuietErrorHandler")
    try:
        dataset = gdal.Open(path)
        return dataset is not None and dataset.GetRasterBand(1).ReadRaster(buf_xsize=8, buf_ysize=8) is not None
    except RuntimeError:
        return False
    finally:
        gdal.PopErrorHandler()


def forget(url: str) -> None:
    """GDAL keeps a failure, and the half of an answer, as it keeps any other."""
    gdal.VSICurlPartialClearCache(gdal_name(url))
