"""Any raster that GDAL reads, by window."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rasterio

from ...definitions.errors import FormatError, RasterError
from ...definitions.location import Kind, Location, scrubbed, without_credentials
from . import installed_gdal
from .block import Block, Raster
from .datasets import GDAL_ERRORS, gdal_settings, open_dataset, root_cause, subdatasets
from .describe import FOREIGN_DOMAINS, GEOLOCATION_NOTE, describe
from .gdal_warnings import collecting_warnings
from .grid import TileGrid, Window
from .omissions import other_content, other_pages
from .packs import PACK_ERRORS
from .prj import with_prj
from .recognition import rasters_in_pack
from .truncation import HEADER_DRIVERS, check_length, fits_header
from .vrt import STORED_VALUES, VrtSources, hides_values

__all__ = ["GDAL_ERRORS", "READ_BYTES", "SeveralRasters", "Source", "gdal_settings", "read_grouped", "root_cause"]

READ_BYTES = 256 << 20  # the most that is read at once
_LACKS_DRIVER = re.compile("not recognized as|No such file|missing codec|support is not configured")
# GDAL lists these among a raster's files, but a profile has none of their content, or only a part.
_NOT_HELD = re.compile(r"(\.(ovr|ovr\.aux\.xml|rrd|aux|sta|stx|imd|dim|pvl)|(?<!\.aux)\.xml|(?<!_rpc)\.txt)$", re.I)


class SeveralRasters(RasterError):
    """A file that opens only by the names of its subdatasets."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = list(names)


class Source:
    """A raster, given as a path, as one of GDAL's names, or as a zip, tar or gzip file that holds just one.

    Attributes:
        notes: On whatever is not read, or will not come back as it is.
        page_notes: Those of `notes` that are on `left_out`, and on other content of the file that is not read.
        files: All that are read, which no output may replace.
        held: Those of `files` that hold nothing but this raster, so that its profile and samples stand for them.
        left_out: GDAL's names for the file's other pages and subdatasets, and for the other members of a pack.
        warnings: What GDAL has warned of so far, each once.
        is_packed: The path is that of a zip, tar or gzip file.
        lock: For those who read from several threads.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._resources = ExitStack()
        self.notes: list[str] = []
        self.files: list[str] = [path]
        self.held: list[str] = []
        self.page_notes: list[str] = []
        self.left_out: list[str] = []
        self.warnings: list[str] = []
        self.driver = ""
        self.is_packed = False
        self.lock = threading.Lock()
        with self._reading():
            try:
                self._open(Location(path).with_credentials().for_gdal)
            except BaseException:
                self.close()
                raise
        behind = [str(own.file) for own in map(Location, self.files) if not own.is_path and own.file]
        self.files = list(dict.fromkeys([*map(without_credentials, self.files), *behind]))
        self.notes = [scrubbed(note) for note in self.notes]

    def _open(self, name: str, is_member: bool = False) -> None:
        location = Location(name)
        file = location.file if location.pack and not is_member else None
        pack = str(file) if file and file.name == os.path.basename(name) else ""
        try:
            dataset = self._resources.enter_context(open_dataset(name))
        except GDAL_ERRORS as error:
            return self._open_pack(pack) if pack else self._open_installed(name, root_cause(error))
        if pack and dataset.driver in HEADER_DRIVERS and not fits_header(dataset):  # beside what was unpacked from it
            return self._open_pack(pack)
        self.is_packed = bool(pack) and any(Location(own).kind is Kind.VIRTUAL for own in dataset.files)
        pages = subdatasets(dataset.tags(ns="SUBDATASETS"))
        if dataset.driver == "netCDF" and dataset.count:  # it lists the variable that it opens, too
            pages = [page for page in pages if re.split("[:/]", page)[-1] != dataset.tags(1).get("NETCDF_VARNAME")]
        self._take(name, dataset.driver, bands=dataset.count, files=dataset.files, pages=pages)
        if notes := check_length(dataset):
            self.notes = [*self.notes, *notes]
            self.held = []
        if hides_values(dataset):
            dataset = self._resources.enter_context(open_dataset(name, **STORED_VALUES))
        elif dataset.driver == "VRT":
            try:
                sources = VrtSources(dataset, self._path)
            except FormatError as error:
                return self._open_installed(name, str(error))
            self.files += sources.files
            self.notes += sources.notes
            if sources.document:
                dataset = self._resources.enter_context(open_dataset(sources.document))
        return self._describe(name, dataset)

    def _take(self, name: str, driver: str, bands: int, files: list[str], pages: list[str]) -> None:
        """Sorts what the file holds into what is read and what is left out."""
        if not bands and not pages:
            raise RasterError(f"{self._path} has no raster bands.")
        if not bands:
            raise SeveralRasters(
                f"{self._path} holds {len(pages)} subdatasets. Give one of them as the input: {'  '.join(pages)}", pages
            )
        self.driver = driver
        self.left_out, notes = other_pages(driver, pages)
        self.page_notes = notes = [*notes, *other_content(driver, name)]
        if driver == "Zarr" and os.path.isdir(name):
            files = [str(file) for file in Path(name).rglob("*") if file.is_file()]
        is_part = notes or not Location(name).names_whole_file
        beside = [] if driver == "VRT" else [file for file in files if not _NOT_HELD.search(file)]  # a VRT may crop
        self.held = [] if is_part else list(dict.fromkeys([name, *beside]))
        self.files += files
        self.notes += notes

    def _describe(self, name: str, dataset: rasterio.DatasetReader) -> None:
        self._dataset = dataset
        profile, notes = describe(dataset)
        self.profile, used, prj_notes = with_prj(profile, name)
        self.notes = [*notes, *prj_notes, *self.notes]
        self.files += used
        self.held += used

    def _open_pack(self, pack: str) -> None:
        try:
            rasters, members = rasters_in_pack(pack)
        except PACK_ERRORS as error:
            raise RasterError(f"{self._path} is cut short or damaged: {error}. Copy or download it again.") from error
        if not rasters:
            raise FormatError(f"{self._path} holds no raster that GDAL opens. Unpack it, and give the raster's file.")
        if len(rasters) > 1:
            raise RasterError(
                f"{self._path} holds {len(rasters)} rasters. Give one of them as the input: {'  '.join(rasters)}"
            )
        self._open(rasters[0], is_member=True)
        self.is_packed = True
        others = [member for member in members if member not in (*self.held, rasters[0])]
        if others:
            self.notes.append(f"{len(others)} other file(s) in {self._path} are left out: {'  '.join(others)}")
            self.page_notes = [*self.page_notes, self.notes[-1]]
        self.held = [pack] if rasters[0] in self.held and not others else []
        self.left_out += others

    def _open_installed(self, name: str, cause: str) -> None:
        """For a raster that the wheels' GDAL does not open, because of `cause`."""
        file = Location(name).file
        if "does not exist in the file system" in cause or ("No such file" in cause and not file):
            raise FormatError(f"{self._path} does not exist. Check the path.")
        if not file or not _LACKS_DRIVER.search(cause):
            raise FormatError(f"Cannot read {self._path}: {cause}. Check that it is a whole raster.")
        try:
            copy = self._resources.enter_context(installed_gdal.installed_copy(name))
        except FormatError as error:
            kind = installed_gdal.SUFFIXES.get(file.suffix.lower())
            if kind:
                cause = f"the backend's GDAL has no driver for {kind}"
            elif "No such file" in cause:
                cause = f"{file.name} has no such subdataset, or no driver knows that kind of name"
            raise FormatError(
                f"Cannot read {self._path}: {cause}; {error}. Check that it is a whole raster. For a format that the "
                "backend's GDAL lacks, such as HDF4, ECW or MrSID, put a GDAL that reads it on the PATH, convert it "
                "to a GeoTIFF, or run the job on its layer in QGIS."
            ) from error
        self._take(name, copy.driver, bands=bool(copy.path), files=copy.files, pages=copy.subdatasets)
        self._describe(name, self._resources.enter_context(open_dataset(copy.path)))
        self.notes.append(f"The source was read by the installed GDAL's driver {copy.driver}.")
        if lost := sorted(set(copy.domains) - FOREIGN_DOMAINS - {"", *self.profile.tags}):
            self.notes.append(f"Its metadata in the domain(s) {', '.join(lost)} is not kept.")
        if "GEOLOCATION" in copy.domains:
            self.notes.append(GEOLOCATION_NOTE)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with gdal_settings(), collecting_warnings(self.warnings):
                yield
        except (*GDAL_ERRORS, *PACK_ERRORS, UnicodeError) as error:
            raise RasterError(
                f"Cannot read {self._path}: {root_cause(error)}. Check that it is a whole raster that GDAL opens."
            ) from error

    def read_bands(self, bands: Sequence[int], window: Window) -> np.ndarray:
        """(bands, height, width) in the raster's type, by numbers from 0."""
        dataset = self._dataset
        area = rasterio.windows.Window(*window)
        kind = self.profile.type.replace("complex_int16", "complex64")
        with self._reading():
            if len(set(dataset.dtypes)) == 1:
                return dataset.read([band + 1 for band in bands], window=area, out_dtype=kind)
            return np.stack([dataset.read(band + 1, window=area, out_dtype=kind) for band in bands])

    def read_mask_bands(self, bands: Sequence[int], window: Window) -> np.ndarray:
        """Like `read_bands`; True where pixels are shown."""
        masks = np.empty((len(bands), *window.shape), bool)
        for mask, band in zip(masks, bands):
            with self._reading():
                mask[:] = self._dataset.read_masks(band + 1, window=rasterio.windows.Window(*window)) > 0
        return masks

    def read_block(self, window: Window) -> Block:
        """Raises RasterError if GDAL cannot read the window."""
        planes = self.read_bands(range(len(self.profile.bands)), window)
        if self.profile.planes_a_band == 2:
            planes = np.stack([planes.real, planes.imag], axis=1).reshape(-1, *window.shape)
        return Block(planes, self.read_mask_bands(range(self.profile.mask_planes), window))

    def read_tiles(self, grid: TileGrid, tiles: Iterable[int]) -> Iterator[tuple[int, Block]]:
        """In the order of `read_grouped`."""
        return read_grouped(self, self.block_shape, grid, tiles)

    @property
    def needed(self) -> list[str]:
        """The files that its samples and its description come from."""
        return self.files[1:] if self.driver == "VRT" else self.held

    @property
    def block_shape(self) -> tuple[int, int]:
        """The height and width of what GDAL decodes at once. A VRT's blocks say nothing of its files."""
        height, width = self._dataset.block_shapes[0]
        return height, self.profile.width if self._dataset.driver == "VRT" else width

    def close(self) -> None:
        """Closes its datasets, and deletes any copy that the installed GDAL made."""
        with gdal_settings():
            self._resources.close()


def read_through(raster: Raster, progress: Callable[[float, str], None]) -> None:
    """Raises RasterError if the raster is damaged, which storing its file as it is would not show."""
    grid = TileGrid(raster.profile.width, raster.profile.height, 256)
    for tile, _ in raster.read_tiles(grid, range(len(grid))):
        progress(tile / len(grid), "Reading")


def read_grouped(
    raster: Raster, block_shape: tuple[int, int], grid: TileGrid, tiles: Iterable[int]
) -> Iterator[tuple[int, Block]]:
    """Tiles that share the source's blocks or strips are read together, so that those are decoded once."""
    down, across = (-(-side // grid.side) for side in block_shape)
    profile = raster.profile
    room = max(READ_BYTES * profile.width * profile.height // (profile.raw_bytes * grid.side**2), 1)  # in tiles
    across = min(across, room)
    down = min(down, room // across)
    groups: dict[tuple[int, int], list[int]] = {}
    for tile in sorted(tiles):
        row, column = divmod(tile, grid.columns)
        groups.setdefault((row // down, column // across), []).append(tile)
    for group in groups.values():
        windows = [grid.window(tile) for tile in group]
        x, y = min(w.x for w in windows), windows[0].y
        span = Window(x, y, max(w.x + w.width for w in windows) - x, windows[-1].y + windows[-1].height - y)
        block = raster.read_block(span)
        for tile, window in zip(group, windows):
            yield tile, Block(*(np.ascontiguousarray(array) for array in block.crop(*window.within(span))))
