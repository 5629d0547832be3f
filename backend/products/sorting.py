"""Sorts a product's files into rasters that are coded together, and files that are stored as they are."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ...definitions.errors import RasterError
from ..archive.contents import RASTER_LIMIT
from ..archive.header import MEMBER_LIMIT, Member
from ..originals.belongings import Belongings
from ..parallel import Progress
from ..raster.colours import WAVELENGTHS, find_colours
from ..raster.profile import Band, Profile
from ..raster.recognition import SUFFIXES
from ..raster.source import Source
from ..wording import listed
from .formats import driver_for
from .sensors import OTHER, sensor_of
from .sensors.sensor import BandFacts, Layer, Metadata, Sensor
from .tree import Tree

BAND_SUFFIXES = (".tif", ".tiff", ".jp2")
# A large raster whose file is this small is nearly empty, and would take minutes to gain next to nothing.
LARGE_SAMPLES = 1 << 24
LEAST_BITS = 0.02


@dataclass(frozen=True)
class Dataset:
    """A raster of the archive, and the files that it stands for."""

    name: str
    profile: Profile
    sources: list[str]  # GDAL's names
    members: list[Member]
    is_exact: bool


class Sorted(NamedTuple):
    """A product's files, parted into datasets that are coded and other files that are stored."""

    sensor: str
    datasets: list[Dataset]  # the one to show first comes first
    files: dict[str, Path]  # the others, by their paths in the product
    notes: list[str]
    belongings: Belongings | None = None  # of a file of subdatasets
    pack: Path | None = None  # the zip or tar file that the files were unpacked from
    lacks: Sequence[str] = ()  # in words, what cannot be stored


class _BandFile(NamedTuple):
    path: str
    profile: Profile
    layer: Layer
    words: dict[str, str]  # the groups of the layer's pattern
    facts: BandFacts | None


def unique_name(name: str, taken: set[str]) -> str:
    """Of letters, digits and a few signs. It is added to `taken`."""
    plain = re.sub(r"[^\w.+-]+", "_", name).strip("_.")[:100] or "raster"
    numbered = (plain if number == 1 else f"{plain}_{number}" for number in range(1, len(taken) + 2))
    found = next(own for own in numbered if own.casefold() not in taken)
    taken.add(found.casefold())
    return found


def _metadata(tree: Tree, sensor: Sensor, notes: list[str]) -> dict[str, Metadata]:
    """By the path of its file."""
    found = {}
    for path in (path for path in tree.files if re.fullmatch(sensor.marker, path)):
        try:
            found[path] = sensor.read_metadata(tree.root / path)
        except ValueError as error:
            notes.append(f"{path} cannot be parsed ({error}), so the bands have no wavelengths, scale or offset.")
    present = {path.casefold() for path in tree.files}
    if missing := [PurePosixPath(f).name for own in found.values() for f in own.files if f.casefold() not in present]:
        notes.append(
            f"The product is not whole. Its metadata lists {len(missing)} missing file(s): {', '.join(missing)}."
        )
    return found


def _band_file(tree: Tree, path: str, sensor: Sensor, metadata: dict[str, Metadata]) -> _BandFile | None:
    file = tree.root / path
    known = sensor.layer_of(path)
    has_band_suffix = path.lower().endswith(BAND_SUFFIXES)
    if not (driver := driver_for(file)) and has_band_suffix and known and not file.name.startswith("."):
        raise RasterError(f"{file} is damaged: it is no TIFF or JPEG 2000. Copy or download it again.")
    if not driver or (driver != "ENVI" and not has_band_suffix):  # such as overviews and masks
        return None
    with closing(Source(str(file))) as source:
        profile = source.profile
        if source.left_out or (
            profile.samples > LARGE_SAMPLES and 8 * file.stat().st_size < LEAST_BITS * profile.samples
        ):
            return None
    layer, words = known or (Layer("", "{band}", is_exact=True), {"band": file.stem})  # a preview, or news to us
    layer = layer._replace(is_exact=True) if file.with_name(f"{file.name}.vat.dbf").exists() else layer
    own = (facts for marker, facts in metadata.items() if marker.startswith(words.get("scene", "")))
    return _BandFile(path, profile, layer, words, facts=next(own, Metadata()).bands.get(words["band"]))


def _band(file: _BandFile, name: str) -> Band:
    """What the file does not say itself is taken from the product."""
    band = file.profile.bands[0]
    facts = file.facts or BandFacts()
    if (band.scale, band.offset) == (1, 0):
        band = replace(band, scale=facts.scale, offset=facts.offset)
    if facts.wavelength:
        spectral = {"wavelength": f"{facts.wavelength:g}", "wavelength_units": "Nanometers"}
        band = replace(band, tags={**band.tags, "": {**spectral, **band.tags.get("", {})}})
    nodata = file.layer.nodata if band.nodata is None else band.nodata
    return replace(band, name=name or band.name, unit=band.unit or facts.unit, nodata=nodata)


def _without_common_words(names: list[str]) -> list[str]:
    """scene_B2_clip and scene_B3_clip become B2 and B3."""
    words = [re.findall(r"[^\W_]+", name) for name in names]
    common = set(words[0]).intersection(*words)
    return ["_".join(word for word in own if word not in common) or name for own, name in zip(words, names)]


def _order(file: _BandFile) -> tuple[float, list[str]]:
    """By wavelength, since a band is best predicted from its neighbours; else as people count."""
    named = (centre for colour, (centre, _) in WAVELENGTHS.items() if colour in re.findall("[a-z]+", file.path.lower()))
    wavelength = file.facts.wavelength if file.facts else next(named, None)
    padded = [word.zfill(20) if word.isdecimal() else word for word in re.split(r"(\d+)", file.path)]
    return wavelength or math.inf, padded


def _in_true_colour(profile: Profile) -> Profile:
    colours = find_colours(profile)
    if not {"red", "green", "blue"} <= set(colours):
        return profile
    roles = {index: colour for colour, index in colours.items() if colour != "nir"}
    return replace(profile, bands=[replace(b, role=roles.get(n, "undefined")) for n, b in enumerate(profile.bands)])


def _dataset(tree: Tree, name: str, files: list[_BandFile], sensor: Sensor) -> Dataset:
    first = files[0].profile
    names = [file.words["band"] for file in files]
    if len(first.bands) == 1:
        if sensor is OTHER:  # a lone file's own band name says more than its file's name
            names = _without_common_words(names) if len(files) > 1 else [first.bands[0].name or names[0]]
        shared = set.intersection(*({*file.profile.tags.get("", {}).items()} for file in files))
        tags = {"": dict(sorted(shared))} if shared else {}
        tags |= {domain: items for domain, items in first.tags.items() if domain == "RPC"}
        first = _in_true_colour(replace(first, bands=list(map(_band, files, names)), tags=tags))
    members = [Member(file.path, number) for number, file in enumerate(files)]
    sources = [str(tree.root / file.path) for file in files]
    return Dataset(name, profile=first, sources=sources, members=members, is_exact=files[0].layer.is_exact)


def _grouped(files: list[_BandFile]) -> Iterator[tuple[str, list[_BandFile]]]:
    groups: dict[tuple[str, str | None, object], list[_BandFile]] = {}
    for file in sorted(files, key=_order):
        profile = file.profile
        words = file.words
        pixel = f"{math.hypot(*profile.transform[1::3]):.3g}" if profile.transform else "0"
        is_alone = len(profile.bands) > 1 or profile.mask or profile.bands[0].holds_classes or file.layer.is_exact
        name = file.layer.dataset.format(pixel=pixel, **words)
        grid = profile.width, profile.height, profile.transform, profile.crs, repr(profile.gcps), profile.type
        groups.setdefault((name, file.path if is_alone else words.get("scene"), grid), []).append(file)
    for (name, *_), group in groups.items():
        name = group[0].words["band"] if len(group) == 1 and name == OTHER.layers[-1].dataset else name
        for first in range(0, len(group), MEMBER_LIMIT):
            yield name, group[first : first + MEMBER_LIMIT]


def _precedence(dataset: Dataset) -> tuple[bool, bool, bool, int]:
    """The first is what a command takes by default: measurements in true colour, at the finest resolution."""
    profile = dataset.profile
    has_colours = {"red", "green", "blue"} <= set(find_colours(profile))
    return dataset.is_exact, not has_colours, len(dataset.sources) == 1, -profile.width * profile.height


def sort_tree(tree: Tree, progress: Progress) -> Sorted:
    """Group band files of one kind, grid and type into datasets. Raises RasterError for one that cannot be read."""
    sensor = sensor_of(tree.files)
    notes = list[str]()
    band_files = list[_BandFile]()
    taken = set[str]()
    metadata = _metadata(tree, sensor, notes)
    for done, path in enumerate(tree.files):
        progress(done / len(tree.files), "Sorting the files")
        try:
            if band_file := _band_file(tree, path, sensor, metadata):
                band_files.append(band_file)
        except OSError as error:
            raise RasterError(f"Cannot read {tree.root / path}: {error.strerror}.") from error
    datasets = sorted((_dataset(tree, name, files, sensor) for name, files in _grouped(band_files)), key=_precedence)
    if len(datasets) > RASTER_LIMIT:
        raise RasterError(f"{tree.root} has more than {RASTER_LIMIT:,} rasters on grids of their own. Use batch.")
    coded = {file.path for file in band_files}
    others = {path: tree.root / path for path in tree.files if path not in coded}
    if sensor is OTHER and (rasters := [path for path in others if PurePosixPath(path).suffix.lower() in SUFFIXES]):
        notes.append(
            f"These rasters are stored as they are, for their format or since they are nearly empty: "
            f"{listed(rasters)}. Batch would compress each by itself."
        )
    return Sorted(sensor.name, [replace(d, name=unique_name(d.name, taken)) for d in datasets], others, notes)
