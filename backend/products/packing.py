"""Encodes a product's rasters one after the other, and shares a size target among them."""

from __future__ import annotations

import math
import zlib
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...definitions.errors import OptionError, RasterError
from ...definitions.fields import listed
from ...definitions.options import AUTO, DEFAULT_RATIO, TARGETS, CompressOptions
from ..archive.contents import CHUNK, IDENTICAL, LOSSY, Contents, Origin, Product
from ..archive.header import Header
from ..archive.index import ENTRY
from ..archive.writer import contents_size, write_contents
from ..encoder.draft import INSIDE, OUTSIDE, EncodedTile
from ..encoder.encode import encode
from ..encoder.models import sort_models
from ..encoder.plan import lossless_header
from ..encoder.qualities import AreaQuality, BandQuality
from ..encoder.report import area_quality
from ..originals.file_map import Fidelity
from ..originals.holding import Held, affordable
from ..originals.splitting import Workshop, worst
from ..parallel import Progress, ProgressTracker, SteadyProgress, thread_count
from ..raster.gdal_warnings import warning_notes
from ..raster.grid import Window
from ..raster.source import read_through
from .enclosing import hold_members, hold_subdatasets, member_paths, merged, stored
from .sorting import Dataset, Sorted
from .stack import Stack
from .wrapping import wrapped

ONE_TILE_PIXELS = 1 << 20  # a product has many rasters, so small tiles keep both its memory and its time down
OTHERS, WRAPPER = "/others", "/wrapper"  # no dataset has such a name
SPARE_SHARE = 0.003  # of the source, for the own bytes of small files whose hints are dear: checksums matter here
PARALLAX_TILE = 256  # the shift between bands changes with the height of each cloud


class Coded(NamedTuple):
    """A dataset whose tiles are in the spool, with its finished header and what the encoder measured."""

    dataset: Dataset
    header: Header
    tiles: list[EncodedTile]
    size: int  # of its tiles and their index
    psnr: float
    bands: list[BandQuality]
    notes: list[str]
    is_target_met: bool
    areas: tuple[AreaQuality, AreaQuality] | None  # inside and outside a region


def unfit_option(options: CompressOptions) -> str:
    """The name of an option that only makes sense for one raster, if one is given."""
    by_band = [name for name in (*TARGETS, "roi_max_error") if len(listed(getattr(options, name))) > 1]
    named = [name for name in ("model", "roi_model", "region_output", "raster_only") if getattr(options, name)]
    if any(listed(options.exact_bands or 0)):
        named.append("exact_bands")
    if options.roi == AUTO:
        named.append("roi auto")
    named += [f"a {name} for each band" for name in by_band]
    return named[0] if named else ""


def _lossless(options: CompressOptions) -> CompressOptions:
    targets = dict.fromkeys(TARGETS)
    return replace(options.without_region(), **{**targets, "lossless": True, "codec": None})  # type: ignore[arg-type]


def _weight(dataset: Dataset, product: Product) -> float:
    """A guess of its lossless size: what zlib makes of its middle, or its files' size if that is less."""
    profile = dataset.profile
    side = max(int((CHUNK / profile.planes) ** 0.5), 16)
    middle = Window(max(profile.width - side, 0) // 2, max(profile.height - side, 0) // 2, side, side)
    with closing(Stack(dataset.name, dataset.sources, profile)) as stack:
        data = stack.read_block(middle.overlap(profile.window)).planes.tobytes()
    guess = profile.raw_bytes * max(0.7 * len(zlib.compress(data, 1)) / len(data), 0.02)
    if product.kind != "folder":
        return guess
    size = sum(Path(source).stat().st_size for source in dataset.sources)
    return size if size < 0.9 * profile.raw_bytes else guess


class Packer:
    """`run` encodes everything into a spool, from which `write` makes the archive."""

    def __init__(
        self,
        product: Product,
        origin: Origin,
        contents: Sorted,
        options: CompressOptions,
        spool: BinaryIO,
        folder: Path,
        progress: Progress,
    ) -> None:
        """`origin` has the source's name and size. Temporary files go into `folder`."""
        if unfit := unfit_option(options):
            raise OptionError(f"{product.name} has several rasters, and {unfit} is for one. Leave that out.")
        self._product = product
        self._sorted = contents
        self._options = options
        self._spool = spool
        self._origin = origin
        self._spare_bytes = SPARE_SHARE * origin.size
        steady = SteadyProgress(progress)
        self.workshop = Workshop(spool, folder, thread_count(options.threads, 1), steady.aside)
        self._tracker = ProgressTracker(steady)
        self._left = sum(d.profile.samples for d in contents.datasets) + 1
        self.coded: dict[str, Coded] = {}
        self._parts: dict[str, Held] = {}  # by dataset; the other files under OTHERS, and a pack's under WRAPPER
        self.notes = list(contents.notes)
        other_bytes = sum(path.stat().st_size for path in contents.files.values())
        self.raw_bytes = sum(dataset.profile.raw_bytes for dataset in contents.datasets) + other_bytes
        self.samples = sum(dataset.profile.samples for dataset in contents.datasets)
        self.budget: float | None = None
        if options.is_lossy and options.psnr is None:
            self.budget = (
                options.bits * self.samples / 8 if options.bits else self.raw_bytes / (options.ratio or DEFAULT_RATIO)
            )

    def _encode(self, dataset: Dataset, options: CompressOptions) -> Coded:
        self._tracker.begin(0.95 * min(dataset.profile.samples / max(self._left, 1), 1))
        self._left -= dataset.profile.samples
        models, options = sort_models(options)
        base_header = lossless_header(dataset.profile, models.codec.capabilities, ONE_TILE_PIXELS)
        if len(dataset.sources) > 1 and not options.is_lossy:
            base_header = replace(base_header, parallax=True, tile=min(base_header.tile, PARALLAX_TILE))
        with closing(Stack(dataset.name, dataset.sources, dataset.profile)) as stack:
            encoding = encode(stack, models, options, self._spool, progress=self._tracker, base_header=base_header)
        draft = encoding.draft
        notes = encoding.notes + warning_notes(stack.warnings)
        is_met = encoding.is_target_met
        if self.budget is not None and not draft.plan.region:  # a size is for the whole archive to meet
            notes = [note for note in notes if note not in encoding.target_notes]
            is_met = True
        header = replace(draft.header, name=dataset.name, members=dataset.members)
        if dataset is not self._sorted.datasets[0]:  # QGIS showed the first
            header = replace(header, style="")
        tiles = draft.stored_tiles()
        areas = (area_quality(draft, INSIDE), area_quality(draft, OUTSIDE)) if draft.plan.region else None
        return Coded(
            dataset=dataset,
            header=header,
            tiles=tiles,
            size=sum(tile.size for tile in tiles),
            psnr=draft.psnr(),
            bands=encoding.bands,
            notes=notes,
            is_target_met=is_met,
            areas=areas,
        )

    def _expects_exact(self, dataset: Dataset) -> bool:
        return dataset.is_exact or self._options.lossless

    def _room(self, part: str) -> float:
        """What a size target leaves for that part of the stored files."""
        return math.inf if self.budget is None else self.budget - self.size + self._parts[part].size

    def _store(self, dataset: Dataset) -> None:
        self._parts[dataset.name] = stored(member_paths(dataset), self.workshop)

    def _prepare(self) -> list[Dataset]:
        """Stores the files as the target leads one to expect them. Returns the datasets that are to be coded."""
        contents = self._sorted
        if contents.belongings:
            exact = {dataset.name for dataset in contents.datasets if self._expects_exact(dataset)}
            self._parts[OTHERS] = hold_subdatasets(contents, exact, Fidelity.IDENTICAL, self.workshop)
            return contents.datasets
        self._parts[OTHERS] = stored(contents.files, self.workshop)._replace(lacks=list(contents.lacks))
        datasets = []
        for dataset in contents.datasets:
            if held := hold_members(dataset, self._expects_exact(dataset), Fidelity.IDENTICAL, self.workshop):
                self._parts[dataset.name] = held
                datasets.append(dataset)
            else:
                with closing(Stack(dataset.name, dataset.sources, dataset.profile)) as stack:
                    read_through(stack, self.workshop.progress)
                self._store(dataset)
        if self.budget is not None:
            self._wrap(Fidelity.EQUIVALENT)
        return datasets

    def _keep(self, coded: Coded) -> None:
        """With its files as they suit its tiles; or those as they are, if that is smaller."""
        dataset = coded.dataset
        self.coded[dataset.name] = coded
        if self._sorted.belongings:
            return
        first = self._parts[dataset.name]

        def hold_at(fidelity: Fidelity) -> Held:
            return hold_members(dataset, True, fidelity, self.workshop) or first

        if coded.header.quality.lossless:
            exact = first if self._expects_exact(dataset) else hold_at(Fidelity.IDENTICAL)
            room = self._room(dataset.name)
            held = affordable(exact, hold_at, coded.size, room)
            if exact.kind == IDENTICAL and exact.size <= room and exact.size - held.size <= self._spare_bytes:
                self._spare_bytes -= exact.size - held.size
                held = exact
            self._parts[dataset.name] = held
        own_size = coded.size + ENTRY.size * len(coded.tiles) + self._parts[dataset.name].size  # with the spare index
        if own_size >= sum(path.stat().st_size for path in member_paths(dataset).values()):
            del self.coded[dataset.name]
            self._store(dataset)

    def _wrap(self, fidelity: Fidelity) -> Held:
        """Stores the zip or tar file around the files as they are now held."""
        self._parts.pop(WRAPPER, None)
        held = self.held
        contents = self._sorted
        if contents.pack:
            paths = contents.files | {
                name: path for own in contents.datasets for name, path in member_paths(own).items()
            }
            whole = wrapped(held, contents.pack, paths, fidelity=fidelity, workshop=self.workshop)
            self._parts[WRAPPER] = Held({n: file for n, file in whole.files.items() if n not in held.files}, [], [])
        return self._parts.get(WRAPPER, Held({}, [], []))

    def _settle(self) -> None:
        """The files that depend on all datasets."""
        contents = self._sorted
        tile_bytes = sum(self._tile_bytes())
        if contents.pack:
            self._parts[WRAPPER] = affordable(
                self._wrap(Fidelity.IDENTICAL), self._wrap, tile_bytes, self._room(WRAPPER)
            )
        if contents.belongings:
            exact = {name for name, coded in self.coded.items() if coded.header.quality.lossless}
            is_expected = exact == {dataset.name for dataset in contents.datasets if self._expects_exact(dataset)}

            def hold_at(fidelity: Fidelity) -> Held:
                return hold_subdatasets(contents, exact, fidelity, self.workshop)

            held = self._parts[OTHERS] if is_expected else hold_at(Fidelity.IDENTICAL)
            self._parts[OTHERS] = affordable(held, hold_at, tile_bytes, self._room(OTHERS))

    def _share(self, budget: float, datasets: list[Dataset]) -> None:
        """Each gets a like share of its lossless size, and leaves what it does not use to the larger ones."""
        weights = {dataset.name: _weight(dataset, self._product) for dataset in datasets}
        if budget - self.size > 0.6 * sum(weights.values()):
            exact = [self._encode(dataset, _lossless(self._options)) for dataset in datasets]
            if contents_size(self._contents(exact), self._tile_bytes(exact)) <= budget:
                self.notes.append("The product is stored losslessly, because that fits within the target.")
                for coded in exact:
                    self._keep(coded)
                return
            weights = {coded.dataset.name: coded.size for coded in exact}
        waiting = sorted(datasets, key=lambda dataset: weights[dataset.name])
        while waiting:
            headers = [Header(d.profile, 2048, name=d.name, members=d.members) for d in waiting]
            spare_index = sum(ENTRY.size * (d.profile.width * d.profile.height // 512**2 + 1) for d in waiting)
            left = budget - contents_size(self._contents(headers=headers), self._tile_bytes()) - spare_index
            dataset = waiting[0]
            # If the target is missed in any case, the pixels are not ruined for it.
            to_share = left if left > 0.1 * budget else budget
            share = to_share * weights[dataset.name] / sum(weights[d.name] for d in waiting)
            bits = min(8 * share / dataset.profile.samples, 128)
            self._keep(self._encode(waiting.pop(0), replace(self._options, ratio=None, bits=bits)))

    def run(self) -> None:
        """Store the files and encode the rasters. Under a size target, the measurements share what the rest leaves."""
        datasets = self._prepare()
        for dataset in datasets:
            if dataset.is_exact or self.budget is None:
                self._keep(self._encode(dataset, _lossless(self._options) if dataset.is_exact else self._options))
        if self.budget is not None and (measurements := [dataset for dataset in datasets if not dataset.is_exact]):
            self._share(self.budget, measurements)
        self.coded = {d.name: self.coded[d.name] for d in datasets if d.name in self.coded}
        self._settle()

    @property
    def held(self) -> Held:
        """All stored files."""
        return merged(self._parts.values())

    @property
    def kind(self) -> str:
        """How the source comes back."""
        is_lossless = all(coded.header.quality.lossless for coded in self.coded.values())
        return worst([self.held.kind, IDENTICAL if is_lossless else LOSSY])

    def _contents(self, more: list[Coded] | None = None, headers: list[Header] | None = None) -> Contents:
        rasters = [coded.header for coded in (*self.coded.values(), *(more or ()))]
        held = self.held
        origin = replace(held.origin(self._origin.name, self._origin.size), kind=self.kind)
        return Contents([*rasters, *(headers or ())], [packed.entry for packed in held.packed], self._product, origin)

    def _tile_bytes(self, more: list[Coded] | None = None) -> list[int]:
        return [coded.size - ENTRY.size * len(coded.tiles) for coded in (*self.coded.values(), *(more or ()))]

    @property
    def size(self) -> int:
        """The bytes that the archive would have with what is coded and stored so far."""
        return contents_size(self._contents(), self._tile_bytes())

    def write(self, file: BinaryIO) -> int:
        """Returns the size. Raises RasterError if the product is beyond the format's limits."""
        contents = self._contents()
        try:
            contents.check()
        except ValueError as error:
            raise RasterError(f"{self._product.name} is beyond the limits of an archive: {error}.") from error
        tiles = [tile for coded in self.coded.values() for tile in coded.tiles]

        def read(tile: int, part: int) -> bytes:
            if part == 1:
                self._tracker(0, "Writing")
            return tiles[tile].read_part(self._spool, part)

        return write_contents(file, contents, read, model=b"", files=self.held.packed)
