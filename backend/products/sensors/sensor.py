"""How a sensor's products are described."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class Layer(NamedTuple):
    """A kind of file. Those with one dataset's name, one grid and one data type are coded together."""

    pattern: str  # of its name without the suffix; the group "band" names the band, and "scene" tells scenes apart
    dataset: str  # may use the pattern's groups, and {pixel}, the size of a pixel
    is_exact: bool = False
    nodata: str | None = None  # that the product defines, whether or not its files are tagged


class BandFacts(NamedTuple):
    """value = stored × scale + offset"""

    wavelength: float | None = None  # nm
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""


class Metadata(NamedTuple):
    """What a product's metadata file says: the facts of each band, by its name, and which files belong."""

    bands: Mapping[str, BandFacts] = {}
    files: tuple[str, ...] = ()  # the paths that it lists, from its own folder


class Sensor(NamedTuple):
    """How to recognise one sensor's products, sort their files, and read their metadata. Patterns are regexes."""

    name: str
    marker: str  # of the path of its metadata file within a product
    layers: tuple[Layer, ...]  # the first that matches counts
    read_metadata: Callable[[Path], Metadata] = lambda path: Metadata()  # may raise ValueError

    def layer_of(self, path: str) -> tuple[Layer, dict[str, str]] | None:
        """With the groups of its pattern."""
        matches = ((layer, re.fullmatch(layer.pattern, PurePosixPath(path).stem)) for layer in self.layers)
        return next(((layer, match.groupdict("")) for layer, match in matches if match), None)
