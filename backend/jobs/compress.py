"""Compress: survey the raster, plan its bands, find the steps that meet the target, and write the archive."""

from __future__ import annotations

import math
import os
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path as FilePath

import numpy as np

from ..addon import require_torch
from ..archive.header import NO_PICTURE, Header, Region
from ..codec.models import UserModel
from ..errors import OptionError
from ..options import DEFAULT_RATIO, CompressOptions, Path, band_bounds
from ..output import checked_geopackage, checked_output, staged, writing
from ..parallel import Progress, thread_count
from ..quality.errors import Errors, psnr
from ..raster.profile import Profile
from ..results import AreaQuality, CompressResult
from .draft import INSIDE, OUTSIDE, Draft, Pace, Workshop
from .models import Models, sort_models
from .opening import open_raster
from .plan import bare_header, plan, starved_bands
from .rate import Search, error_goal, size_goal
from .regions import find_region, usual_gain, write_region
from .survey import Survey, survey

GAIN_MARGIN = 0.4  # dB; the uniform draft pays for the region's map, which a truly uniform file would not
TINY_BUDGET = 1024  # bytes; a raster that misses a target this small is not worth degrading


def budget_of(options: CompressOptions, profile: Profile) -> float | None:
    """The bytes allowed, if the target is a size."""
    if options.bits is not None:
        return options.bits * profile.samples / 8
    if options.psnr is None and options.max_error is None and not options.lossless:
        return profile.raw_bytes / (options.ratio or DEFAULT_RATIO)
    return None


class _Compression:
    def __init__(self, workshop: Workshop, bare: Header, options: CompressOptions, found: Survey, pace: Pace) -> None:
        self._workshop, self._bare, self._options, self._found, self._pace = workshop, bare, options, found, pace
        self._budget = budget_of(options, bare.profile)
        self.notes, self.met = list(workshop.raster.notes), True

    def _miss(self, note: str) -> None:
        self.met = False
        self.notes.append(note)

    def _in_one_pass(self, header: Header) -> Draft:
        draft = Draft(self._workshop, header, self._pace)
        draft.encode(range(len(draft.grid)), 0.95)
        return draft

    def _lossless(self) -> Draft:
        return self._in_one_pass(replace(self._bare, region=Region() if self._workshop.region else None))

    def _mean_square(self, decibels: float) -> float:
        return max(self._workshop.peak**2 / 10 ** (decibels / 10), 1e-300)

    def run(self, models: Models) -> Draft:
        model, header = models.codec, plan(self._bare, self._options, self._found, models, self.notes)
        if header.lossy and model and model.config.fixed:
            draft = self._at_its_own_rate(header, model)
        else:
            draft = self._lossy(header) if header.lossy else self._in_one_pass(header)
        if draft.header.model_bytes > draft.size / 10:
            self.notes.append(f"The model takes {header.model_bytes:,} of the bytes. Linking it would leave them out.")
        if draft.header.lossy and draft.header.lossy.link:
            self.notes.append(f"The archive cannot be decoded without {draft.header.lossy.link}. Keep that file safe.")
        if draft.header.lossy and draft.header.lossy.no_picture:
            self.notes.append(f"The archive {NO_PICTURE}. It cannot be viewed or decompressed: keep the original.")
        elif draft.header.lossy and model and model.config.network == "task-codec":
            self.notes.append("A task codec keeps only a rough picture. Keep the original.")
        elif draft.header.lossy and draft.header.lossy.subbands:
            self.notes.append(
                "The steps serve a classifier, not the eye. Look at the picture before you delete the original."
            )
        if self._workshop.region and not draft.errors(INSIDE).count.any():
            raise OptionError("The region covers only nodata. Check its position and its CRS.")
        if self._budget is not None and draft.size > self._budget:
            cause = f"{'the model, ' * bool(header.model_bytes)}metadata, masks and exact samples alone need more"
            result = "It is lossless, and" if draft.lossless else "It"
            self._miss(
                f"The target of {int(self._budget):,} bytes cannot be met: {cause}. {result} has {draft.size:,}."
            )
        return draft

    def _at_its_own_rate(self, header: Header, model: UserModel) -> Draft:
        draft, options = Draft(self._workshop, header, self._pace), self._options
        draft.steps[:] = model.config.step * model.config.spread
        draft.encode(range(len(draft.grid)), 0.95)
        if options.ratio is None and options.bits is None:
            self._budget = None
        if draft.size > (self._budget or math.inf) or self._psnr(draft) < (options.psnr or -math.inf):
            raise self._unreachable(draft, f"{model.name} has one rate", "Leave the target out")
        return draft

    def _psnr(self, draft: Draft) -> float:
        return psnr(self._workshop.peak, draft.errors().mean_square)

    def _unreachable(self, draft: Draft, reason: str, remedy: str) -> OptionError:
        samples, own = self._bare.profile.samples, draft.size - draft.header.model_bytes
        linked = f" ({8 * own / samples:.3f} with the model linked)" * (own < draft.size)
        return OptionError(
            f"The target cannot be reached: {reason}, which is {8 * draft.size / samples:.3f} bits a sample "
            f"here{linked}, at {self._psnr(draft):.2f} dB. {remedy}, or use another model."
        )

    def _lossy(self, header: Header) -> Draft:
        options, budget, found = self._options, self._budget, self._found
        if header.lossy is None or found.textures is None:
            raise ValueError("lossy coding needs a survey of textures")
        draft, whole_numbers = Draft(self._workshop, header, self._pace), "int" in header.profile.type
        search = Search(draft, found.textures, header.lossy.high - header.lossy.low, whole_numbers)
        if budget is None:
            goal = error_goal(draft, OUTSIDE, self._mean_square(options.psnr or 0), found.valid.sum())
        else:
            goal = size_goal(draft, budget)
        search.start(goal)
        if not search.solve(goal, OUTSIDE):
            if budget is None and draft.neural:
                raise self._unreachable(draft, "the model has a highest rate", "Ask for less")
            if budget is None:
                self.notes.append("The raster is stored losslessly, because lossy coding cannot reach that PSNR.")
                return self._lossless()
            if budget < TINY_BUDGET:
                return self._lossless()
            # The target is missed in any case, so the pixels are not ruined for it: they get its bytes to themselves.
            goal = size_goal(draft, budget + draft.size)
            search.start(goal)
            search.solve(goal, OUTSIDE)

        near_exact = not goal.met or (whole_numbers and draft.errors().mean_square < 0.2)
        if near_exact and not draft.neural:  # whoever names a network wants that network's archive
            exact = self._lossless()
            if exact.size <= (draft.size if budget is None else budget):
                reason = "is smaller than lossy coding at that PSNR" if budget is None else "fits within the target"
                self.notes.append(f"The raster is stored losslessly, because that {reason}.")
                return exact
        if header.region and not header.region.bounds and (inside := draft.errors(INSIDE)).count.any():
            gain = (options.roi_gain or usual_gain(options, inside.count.sum() / found.valid.sum())) + GAIN_MARGIN
            wanted = options.roi_psnr or psnr(self._workshop.peak, inside.mean_square) + gain
            region_goal = error_goal(draft, INSIDE, self._mean_square(wanted), inside.count.sum())
            if not search.favour_region(goal, region_goal):
                reached = psnr(self._workshop.peak, draft.errors(INSIDE).mean_square)
                self._miss(
                    f"The region's target of {wanted:.2f} dB cannot be met: it reaches {reached:.2f} dB. "
                    "Allow a larger file, or ask for a bound or lossless there."
                )
        if not goal.met:
            kind = "PSNR is more than 0.2 dB above" if budget is None else "file is more than 3% smaller than"
            self.notes += [f"The {kind} the target: no step lands closer."] * (goal.excess() < -1.1 * goal.slack)
        errors = draft.errors()
        self.notes += starved_bands(found, errors.squares / np.maximum(errors.count, 1))
        return draft


def _area(errors: Errors, peak: float) -> AreaQuality:
    return AreaQuality(psnr(peak, errors.mean_square), errors.max_error, int(errors.count.sum()))


def compress(source: Path, output: Path, options: CompressOptions, progress: Progress) -> CompressResult:
    with open_raster(source, options) as raster:
        profile, pace = raster.profile, Pace(progress)
        inputs = [*raster.files, *(os.fspath(path or "") for path in (options.roi, options.model, options.roi_model))]
        target = checked_output(output, inputs)
        layer = checked_geopackage(options.region_output, inputs) if options.region_output else None
        if layer and layer in (target, options.catalog and FilePath(options.catalog).resolve()):
            raise OptionError("The region needs a name of its own.")
        models, options = sort_models(options)
        model = models.codec
        if options.catalog is not None:
            require_torch("A catalog")
            from .index import check_catalog

            check_catalog(options.catalog, options, profile, [*raster.files, str(target)])
        bare = replace(bare_header(profile, bool(model and model.config.neural)), style=options.style)
        for name in ("max_error", "roi_max_error"):  # fail before the long work
            if getattr(options, name) is not None:
                band_bounds(name, getattr(options, name), len(profile.bands))
        threads = thread_count(options.threads, bare.tile_samples)
        with writing(target), tempfile.TemporaryFile(dir=target.parent) as spool:
            region = find_region(raster, bare.grid, options, pace)
            options = options if region else options.without_region()
            pace.begin(0.06)
            lossy = not options.lossless and options.max_error is None and profile.planes_a_band == 1
            found = survey(raster, bare.grid, lossy, threads, pace)
            workshop = Workshop(raster, region, found.peak, spool, threads, options.device, model)
            job = _Compression(workshop, bare, options, found, pace)
            draft = job.run(models)
            with ExitStack() as outputs:
                if region and layer:
                    write_region(region, bare, outputs.enter_context(staged(layer, named=True)), layer)
                with open(outputs.enter_context(staged(target, draft.size)), "wb") as file:
                    size = draft.write(file)
                progress(1, "Writing")
    if options.catalog is not None:
        from .index import add_archive

        job.notes += add_archive(options.catalog, target, options, progress)
    whole = _area(draft.errors(), found.peak)
    return CompressResult(
        output=os.fspath(output),
        bytes=size,
        ratio=profile.raw_bytes / size,
        bits=8 * size / profile.samples,
        psnr=whole.psnr if whole.samples else math.inf,
        max_error=whole.max_error,
        lossless=draft.lossless,
        target_met=job.met,
        inside=_area(draft.errors(INSIDE), found.peak) if region else None,
        outside=_area(draft.errors(OUTSIDE), found.peak) if region else None,
        notes=job.notes,
        region_output=os.fspath(options.region_output) if options.region_output else None,
    )
