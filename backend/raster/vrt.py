"""Looks through a VRT at its sources, whose faults GDAL would pass on as zeros or nodata."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from defusedxml import ElementTree

from ...definitions.errors import FormatError, RasterError
from ...definitions.location import Location
from .datasets import GDAL_ERRORS, open_dataset, root_cause
from .packs import PACK_ERRORS, open_bytes
from .truncation import check_length, check_size

STORED_VALUES = {"HONOUR_VALID_RANGE": "NO"}  # the open option without which netCDF's flag values become nodata
_OPEN_OPTION = '<OpenOptions><OOI key="HONOUR_VALID_RANGE">NO</OOI></OpenOptions>'


def hides_values(dataset: Any) -> bool:
    """Whether GDAL replaces the values outside a valid range by nodata."""
    return dataset.driver == "netCDF" and not {"valid_range", "valid_min", "valid_max"}.isdisjoint(dataset.tags(1))


def _raw_bytes(root: Any, band: Any) -> int:
    """The end of the last sample of a VRTRawRasterBand."""
    kind = band.get("dataType", "Byte")
    width = int(root.get("rasterXSize"))
    height = int(root.get("rasterYSize"))
    size = int("".join(filter(str.isdigit, kind)) or 8) // 8 * (2 if kind.startswith("C") else 1)
    pixel = int(band.findtext("PixelOffset", size))
    line = int(band.findtext("LineOffset", pixel * width))
    return int(band.findtext("ImageOffset", 0)) + max(line * (height - 1), 0) + max(pixel * (width - 1), 0) + size


def _only_copies(root: Any) -> bool:
    """Whether pixels pass unchanged. Flag values must not be blended into their neighbours."""
    return not any(
        element.get("subClass", "VRTSourcedRasterBand") != "VRTSourcedRasterBand"
        or not element.get("resampling", "near").lower().startswith("near")
        or element.tag in ("AveragedSource", "KernelFilteredSource", "LUT")
        for element in root.iter()
    )


class VrtSources:
    """Raises RasterError if a source is missing or short, and FormatError if one cannot be opened.

    Attributes:
        files: Those of every source, at any depth.
        document: The VRT, changed so that it gives netCDF's stored values. Empty if it needs no change.
    """

    def __init__(self, dataset: Any, name: str) -> None:
        self.files: list[str] = []
        self.notes: list[str] = []
        self.document = ""
        self._name = name
        self._unopened = ""
        self._hiding: dict[str, bool] = {}  # for each source that was opened
        self._check(dataset, is_outermost=True)
        if self._unopened:
            raise FormatError(self._unopened)
        self.notes = list(dict.fromkeys(self.notes))

    def _sources(self, root: Any, folder: str) -> Iterator[tuple[Any, str]]:
        """Each element that names a source, which is given its absolute name."""
        overviews = list(root.iter("Overview"))
        for parent in root.iter():
            for element in parent:
                if element.tag in ("SourceFilename", "SourceDataset") and element.text:
                    default = "1" if parent.get("subClass") == "VRTRawRasterBand" else "0"
                    attributes = {key.lower(): value for key, value in element.items()}
                    if attributes.get("relativetovrt", default) != "0":
                        element.text = Location(element.text).seen_from(folder).text
                        element.attrib = {"relativeToVRT": "0"}
                    if parent not in overviews and not Location(element.text).is_remote:
                        yield parent, element.text

    def _check(self, dataset: Any, is_outermost: bool = False) -> None:
        if (root := self._parse(dataset)) is None:
            return
        can_change = is_outermost and _only_copies(root)
        is_changed = False
        folder = os.path.dirname(os.path.realpath(dataset.name) if os.path.islink(dataset.name) else dataset.name)
        for parent, name in list(self._sources(root, folder)):
            if parent.get("subClass") == "VRTRawRasterBand":
                self.files.append(name)
                with suppress(io.UnsupportedOperation):
                    check_size(name, _raw_bytes(root, parent))
                continue
            options = {item.get("key", "").upper(): item.text or "" for item in parent.iterfind("OpenOptions/OOI")}
            key = Location(name).absolute().text
            if key not in self._hiding:
                self._hiding[key] = False  # for a VRT that names itself
                self._hiding[key] = self._check_source(name, options)
            if not self._hiding[key] or "HONOUR_VALID_RANGE" in options:
                continue
            if can_change and not options:
                parent.append(ElementTree.fromstring(_OPEN_OPTION))
                is_changed = True
            else:
                self.notes.append(
                    f"The VRT reads the values of {name} that are outside its valid_range as nodata, so they are not "
                    "kept. To keep them, give that name as the input."
                )
        if is_changed:
            self.document = ElementTree.tostring(root, "unicode")

    @staticmethod
    def _parse(dataset: Any) -> Any:
        """The file comes first, since GDAL's own account leaves out the sources that it could not open."""
        with suppress(*PACK_ERRORS, ElementTree.ParseError, ValueError), open_bytes(dataset.name) as file:
            head = file.read(1024)
            if b"<VRTDataset" in head:
                return ElementTree.fromstring((head + file.read()).decode("utf-8", "replace"))
        with suppress(ElementTree.ParseError, ValueError):
            return ElementTree.fromstring(dataset.tags(ns="xml:VRT").get("xml:VRT", ""))
        return None

    def _check_source(self, name: str, options: dict[str, str]) -> bool:
        """Whether the source hides values."""
        try:
            source = open_dataset(name, **options)
        except GDAL_ERRORS as error:
            location = Location(name)
            is_missing = not location.file or (not location.is_path and "does not exist" in str(error))
            if is_missing:
                raise RasterError(
                    f"{self._name} needs {name}, which is missing. Put it back, or build the VRT again without it."
                ) from error
            self._unopened = f"its source {name} cannot be read: {root_cause(error)}"
            return False
        with source:
            self.files += source.files
            self.notes += check_length(source)
            if source.driver == "VRT":
                self._check(source)
            return source.count > 0 and hides_values(source)
