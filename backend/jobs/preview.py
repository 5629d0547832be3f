"""The Compress dialog's preview: a crop is really compressed, and the size extrapolated."""

from __future__ import annotations

import io
import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...definitions.options import CompressOptions
from ...definitions.options import Path as PathLike
from ..archive.band_coding import codings
from ..archive.coding import band_codings
from ..archive.opening import open_raster
from ..archive.reader import Archive
from ..encoder.bands import BandOverrides, glance
from ..encoder.encode import encode
from ..encoder.models import sort_models
from ..encoder.plan import check_bands, lossless_header, plan
from ..encoder.survey import Survey
from ..encoder.targets import budget_of
from ..parallel import Progress
from ..raster.block import Raster
from ..raster.grid import Window
from ..raster.memory import MemoryRaster
from ..raster.pictures import Picture, picture, shown_bands
from ..raster.profile import Profile
from ..raster.side_files import side_files

SAMPLES = 1 << 20


@dataclass(frozen=True)
class Preview:
    """A crop before and after compression.

    Attributes:
        estimated_bytes: Of the whole raster.
        psnr: Of the area shown.
        decisions: What the bands were taken for, a line for each kind.
    """

    original: Picture
    decoded: Picture
    estimated_bytes: int
    ratio: float
    psnr: float
    max_error: float
    decisions: list[str] = field(default_factory=list)


def _crop(survey: Survey, window: Window) -> MemoryRaster:
    """Without the metadata that would weigh on so few pixels."""
    whole = survey.profile
    bands = [replace(band, tags={}, table=None) for band in survey.profile.bands]
    profile = Profile(window.width, window.height, whole.type, bands, mask=whole.mask)
    return MemoryRaster(profile, survey.raster.read_block(window), survey.raster.files)


def _middle(profile: Profile, window: Sequence[int]) -> Window:
    """Of `window`, or of the raster if that misses it."""
    area = Window(*window).overlap(profile.window)
    area = area if min(area.shape) else profile.window
    side = int(np.clip(math.sqrt(SAMPLES / profile.planes), 64, 448))
    width, height = (min(max(length, 128), side, whole) for length, whole in zip(area[2:], profile.window[2:]))
    x = min(max(area.x + (area.width - width) // 2, 0), profile.width - width)
    y = min(max(area.y + (area.height - height) // 2, 0), profile.height - height)
    return Window(x, y, width, height)


def _side_file_names(raster: Raster) -> list[str]:
    if isinstance(raster, Archive):
        return [file.name for file in raster.container.contents.side_files]
    return [path.name for path in side_files(Path(raster.files[0]))]


def preview(source: PathLike, window: Sequence[int], options: CompressOptions, progress: Progress) -> Preview:
    """Compress the middle of `window` (column, row, width, height) as the whole raster would be compressed."""
    models, options = sort_models(options)
    with open_raster(source, options) as raster:
        check_bands(options, raster.profile)
        whole = glance(raster, BandOverrides.of(options, _side_file_names(raster)))
        profile = whole.profile
        crop = _crop(whole, _middle(whole.profile, window))
        base_header = lossless_header(profile, models.codec.capabilities)
        header = plan(base_header, options, survey=whole, models=models, notes=[])
    # The crop is coded as the whole would be, whatever it looks like by itself.
    bands = band_codings(header)
    transforms = {band.transform for band in bands if band.mode == "lossy"}
    exact = [0, *(band.band for band in bands if band.mode == "lossless")]
    own = replace(options, exact_bands=exact, transform=transforms.pop() if len(transforms) == 1 else options.transform)
    # PSNR is relative to the range of the whole raster, which the crop seldom spans.
    own_peak = glance(crop, BandOverrides()).peak
    shift = 20 * math.log10(max(whole.peak, own_peak) / own_peak) if own_peak else 0
    own = replace(own, psnr=options.psnr and max(options.psnr - shift, 1))
    draft = encode(crop, models, own, spool=io.BytesIO(), progress=progress).draft
    with tempfile.TemporaryDirectory() as folder:
        with open(Path(folder, "crop.tfold"), "wb") as file:
            size = draft.write(file) * profile.samples / crop.profile.samples
        with Archive(file.name, options) as archive:
            original, decoded = (shown_bands(profile, r.read_block(crop.profile.window)) for r in (crop, archive))
    if not draft.lossless:
        size = budget_of(options, profile) or size
    return Preview(
        original=picture(original, original),
        decoded=picture(decoded, original),
        estimated_bytes=round(size),
        ratio=profile.raw_bytes / size,
        psnr=draft.psnr() + shift,
        max_error=draft.errors().max_error,
        decisions=codings(bands),
    )
