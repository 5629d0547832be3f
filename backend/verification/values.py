"""Tests every decoded sample against the source's, and against the errors that the archive's header states."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...definitions.registry import codec_named
from ..archive.coding import band_codings
from ..archive.header import Header
from ..codec.tile import TileData
from ..metrics.distortion import Distortion, differences, psnr, relative_errors
from ..raster.block import HUGE, as_bands, is_nodata, markers_of
from ..raster.grid import Window
from ..wording import numbered
from .original import StoredValues

READ_SAMPLES = 1 << 25
MARKER = "nodata, fill or NaN"
MASK = "mask"
HIDDEN = "hidden"


def _parts(band: np.ndarray) -> list[np.ndarray]:
    return [band.real, band.imag] if band.dtype.kind == "c" else [band]


def _differ(source: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    return (source != decoded) & ((source == source) | (decoded == decoded))  # NaN is the same as NaN


class ValueCheck:
    """Takes the tiles one by one. After the last, `broken` says where they are not within the stated errors."""

    def __init__(self, header: Header, datasets: Sequence[Any]) -> None:
        """`datasets` have the raster's bands between them, in order."""
        self._header = header
        self._codings = band_codings(header)
        self._values = [StoredValues(dataset, READ_SAMPLES // len(datasets)) for dataset in datasets]
        self._markers = [markers_of(header.profile, band) for band in range(len(self._codings))]
        self._counts: Counter[tuple[str, int]] = Counter()  # of samples, by what is wrong and by band
        self.errors = Distortion.none(len(self._codings))
        self._low = np.full(len(self._codings), np.inf)
        self._high = np.full(len(self._codings), -np.inf)

    def _count(self, fault: str, band: int, where: np.ndarray) -> None:
        if count := int(np.count_nonzero(where)):
            self._counts[fault, band] += count

    def _is_marker(self, band: int, values: np.ndarray) -> np.ndarray:
        found = ~(np.abs(values) < HUGE) if values.dtype.kind == "f" else np.zeros(values.shape, bool)
        for marker in self._markers[band]:
            found |= is_nodata(values, marker)
        return found

    def _check(self, band: int, source: np.ndarray, decoded: np.ndarray, shown: np.ndarray, inside: np.ndarray) -> None:
        coding = self._codings[band]
        region = self._header.region
        changed = _differ(source, decoded)
        marker = self._is_marker(band, source)
        self._count(MARKER, band, changed & (marker | (self._is_marker(band, decoded) & shown)))
        if coding.mode == "lossy":
            self._count(HIDDEN, band, changed & ~marker & ~shown)
        valid = ~marker & shown if coding.mode == "lossy" else ~marker
        gaps = np.where(changed & valid, np.abs(differences(source, decoded)), 0)
        if coding.mode == "lossless":
            self._count("changed", band, changed & valid)
        elif coding.mode != "lossy":
            own = gaps if coding.mode == "bounded" else relative_errors(source, decoded)
            self._count("beyond their bound", band, changed & valid & ~(own <= (coding.bound or 0)))
        if region and region.bounds:
            self._count("beyond the region's bound", band, inside & ~(gaps <= region.bounds[band]))
        measured = valid & shown
        if measured.any() and coding.kind != "alpha":
            own = gaps[measured]
            errors = self.errors
            errors.count[band] += own.size
            errors.squares[band] += own @ own
            errors.largest[band] = np.maximum(errors.largest[band], own.max())
            self._low[band] = min(self._low[band], source[measured].min())
            self._high[band] = max(self._high[band], source[measured].max())

    @np.errstate(all="ignore")
    def add(self, window: Window, tile: TileData) -> None:
        """Compare a decoded tile with the source's samples and masks in `window`."""
        profile = self._header.profile
        masks = tile.block.masks
        everywhere = np.ones(window.shape, bool)
        sources = [band for values in self._values for band in values.bands(window)]
        own_masks = [mask for values in self._values for mask in values.shown(window)]
        for band, (source, decoded) in enumerate(zip(sources, as_bands(profile, tile.block.planes))):
            own_mask = own_masks[band]
            shown = everywhere if own_mask is None else own_mask
            self._count(MASK, band, shown != (masks[band % len(masks)] if len(masks) else everywhere))
            if profile.mask == "alpha" and band < len(sources) - 1:
                shown = shown & (sources[-1] != 0)
            for own, other in zip(_parts(source), _parts(decoded)):
                self._check(band, own, other, shown=shown, inside=tile.priorities > 0)

    def _total(self, fault: str) -> tuple[int, str]:
        bands = sorted(band for kind, band in self._counts if kind == fault)
        return sum(self._counts[fault, band] for band in bands), numbered([band + 1 for band in bands])

    def hidden_note(self) -> list[str]:
        """A sentence on the lossy samples that are lost under a mask, if there are any. They are no fault."""
        count, bands = self._total(HIDDEN)
        return [f"{count:,} samples of {bands} lie under the mask, and decode as 0."] if count else []

    def _worse_than_measured(self) -> list[str]:
        """A lossy archive states what its encoder measured. A network's floats may differ a little by machine."""
        header = self._header
        errors = self.errors
        if header.lossy is None:
            return []
        if codec_named(header.lossy.codec).reproducible:
            allowed = header.quality.max_error * 1.001
        else:
            rounding = 1 if "int" in header.profile.type else 0
            allowed = header.quality.max_error * 1.1 + rounding
        if not errors.max_error <= allowed:
            return [
                f"the largest error is {errors.max_error:.6g}, and the archive states {header.quality.max_error:.6g}"
            ]
        peak = max(float(self._high.max() - self._low.min()), 0.0)
        achieved = psnr(peak, errors.mean_square)
        stated = header.quality.psnr
        if peak and achieved < (math.inf if stated is None else stated) - 0.05:
            return [f"the PSNR is {achieved:.2f} dB, which is less than the archive states"]
        return []

    def broken(self) -> list[str]:
        """A clause for each way in which the tiles so far are not within the stated errors; none if they are."""
        found = []
        for fault in dict.fromkeys(fault for fault, _ in self._counts if fault != HIDDEN):
            count, bands = self._total(fault)
            what = f"differ in their {fault}" if fault in (MARKER, MASK) else f"are {fault}"
            found.append(f"{count:,} samples of {bands} {what}")
        return found + self._worse_than_measured()
