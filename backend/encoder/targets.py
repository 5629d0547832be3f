"""Meets a compression's target, and says where it cannot."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...definitions.errors import OptionError
from ...definitions.options import DEFAULT_RATIO, CompressOptions
from ..archive.header import NO_PICTURE, Header
from ..codec.layout import RegionLayout
from ..raster.profile import Profile
from .bound_search import BoundSearch, is_promising
from .draft import INSIDE, OUTSIDE, Draft
from .lossless_trial import lossless_within, may_fit
from .overviews import reserved_share, with_extras
from .rate import RateController, error_goal, size_goal
from .regions import usual_gain
from .survey import Survey

GAIN_MARGIN = 0.4  # dB; the uniform draft pays for the region's map, which a truly uniform file would not
TINY_BUDGET = 1024  # bytes; a raster that misses a target this small is not worth degrading


def budget_of(options: CompressOptions, profile: Profile) -> float | None:
    """The bytes allowed, if the target is a size."""
    if options.bits is not None:
        return options.bits * profile.samples / 8
    if options.psnr is None and options.is_lossy:
        return profile.raw_bytes / (options.ratio or DEFAULT_RATIO)
    return None


def _in_one_pass(draft: Draft, step: float | None = None) -> Draft:
    count = len(draft.plan.grid)
    return draft.encode(range(count), None if step is None else np.full((count, 2), step), 0.95)


def _unreachable(draft: Draft, reason: str, remedy: str) -> OptionError:
    samples = draft.plan.profile.samples
    own = draft.size - draft.plan.model_bytes
    linked = f" ({8 * own / samples:.3f} with the model linked)" if own < draft.size else ""
    return OptionError(
        f"The target cannot be reached: {reason}, which is {8 * draft.size / samples:.3f} bits a sample "
        f"here{linked}, at {draft.psnr():.2f} dB. {remedy}, or use another model."
    )


def _model_notes(draft: Draft) -> list[str]:
    notes = []
    lossy = draft.plan.lossy
    if draft.plan.model_bytes and draft.plan.model_bytes > draft.size / 10:
        notes.append(f"The model takes {draft.plan.model_bytes:,} of the bytes. Linking it would leave them out.")
    if lossy and lossy.link:
        notes.append(f"The archive cannot be decoded without {lossy.link}. Keep that file safe.")
    if lossy and lossy.no_picture:
        notes.append(f"The archive {NO_PICTURE}. It cannot be viewed or decompressed: keep the original.")
    elif lossy and draft.codec.capabilities.picture == "rough":
        notes.append("A task codec keeps only a rough picture. Keep the original.")
    elif lossy and lossy.subbands:
        notes.append("The steps serve a classifier, not the eye. Look at the picture before you delete the original.")
    return notes


class TargetSearch:
    """`run` gives the finished draft. After it, `notes` and `is_met` say how it went."""

    def __init__(self, empty: Draft, base_header: Header, options: CompressOptions, found: Survey) -> None:
        """`empty` has the plan and no tiles; `base_header` is the plan of a lossless archive."""
        self._empty = empty
        self._base_header = base_header
        self._options = options
        self._found = found
        self._budget = budget_of(options, base_header.profile)
        self._can = empty.codec.capabilities
        self.notes: list[str] = []
        self.is_met = True
        self._exact: Draft | None = None  # the lossless draft, once it has been made

    def _miss(self, note: str) -> None:
        self.is_met = False
        self.notes.append(note)

    def _empty_lossless(self) -> Draft:
        region = RegionLayout() if self._empty.context.region else None
        return replace(self._empty, plan=replace(self._base_header, region=region))

    def _lossless(self) -> Draft:
        self._exact = self._exact or _in_one_pass(self._empty_lossless())
        return self._exact

    def _lossless_if_as_small(self, draft: Draft) -> Draft:
        """The lossless draft if it fits the target or is no larger than the finished `draft`, and else that."""
        if not self._may_leave_the_codec() or (draft.lossless and draft.plan.lossy is None):
            return draft
        limit = max(self._budget or 0, draft.size)
        exact = self._exact
        if exact is None and may_fit(draft, self._found, limit):
            exact = lossless_within(self._empty_lossless(), draft, limit)
        if exact is None or exact.size > limit:
            return draft
        if self._budget is None:
            reason = "is smaller than lossy coding at that PSNR"
        else:
            reason = "fits within the target" if exact.size <= self._budget else "is smaller than lossy coding"
        self.notes = [f"The raster is stored losslessly, because that {reason}."]  # the others were about `draft`
        self.is_met = True
        return exact

    def run(self) -> Draft:
        """Encode every tile, and add statistics and overviews. Raises OptionError if a model cannot meet the target."""
        if (lossy := self._empty.plan.lossy) is None:
            draft = _in_one_pass(self._empty)
        elif self._can.fixed_step:
            draft = self._at_fixed_rate()
        else:
            draft = self._lossless_if_as_small(self._lossy(lossy.high - lossy.low))
        extended = with_extras(draft)
        if not self._budget or extended.size <= self._budget or draft.size > self._budget:
            draft = extended
        self.notes += _model_notes(draft)
        if draft.context.region and not draft.errors(INSIDE).count.any():
            raise OptionError("The region covers only nodata. Check its position and its CRS.")
        if self._budget is not None and draft.size > self._budget:
            model = "the model, " if self._empty.plan.model_bytes else ""
            self._miss(
                f"The target of {int(self._budget):,} bytes cannot be met: {model}metadata, masks and exact samples "
                f"alone need more. {'It is lossless, and' if draft.lossless else 'It'} has {draft.size:,}."
            )
        return draft

    def _at_fixed_rate(self) -> Draft:
        draft = _in_one_pass(self._empty, self._can.fixed_step)
        options = self._options
        model = self._empty.codec.model
        if options.ratio is None and options.bits is None:
            self._budget = None
        if draft.size > (self._budget or math.inf) or draft.psnr() < (options.psnr or -math.inf):
            raise _unreachable(draft, f"{model.name if model else 'the codec'} has one rate", "Leave the target out")
        return draft

    def _may_leave_the_codec(self) -> bool:
        """A user's model was asked for, and stays."""
        lossy = self._empty.plan.lossy
        is_trained = self._empty.codec.model or (lossy and lossy.subbands)
        return self._can.lossless_fallback and not is_trained

    def _may_use_a_bound(self, lossy: Draft) -> bool:
        return self._may_leave_the_codec() and is_promising(lossy, self._found)

    def _within_a_bound(self, lossy: Draft, budget: float | None) -> Draft | None:
        search = BoundSearch(lossy, self._base_header)
        draft = search.within_psnr(self._options.psnr or 0) if budget is None else search.within_size(budget)
        if draft:
            bound = max(bound or 0 for bound in draft.plan.bounds)
            kind = f"within an error of {bound:g}" if bound else "losslessly"
            reason = "is smaller than lossy coding at that PSNR" if budget is None else "has less error at this size"
            self.notes.append(f"The raster is stored {kind}, because that {reason}.")
        return draft

    def _lossy(self, span: float) -> Draft:
        options = self._options
        budget = self._budget
        found = self._found
        if budget is not None:
            share = reserved_share(self._empty.plan, budget)
            budget /= 1 + share
        controller = RateController(self._empty, found.histograms, span)
        if budget is None:
            goal = error_goal(self._empty, OUTSIDE, options.psnr or 0, found.valid.sum())
        else:
            goal = size_goal(self._empty, budget)
            goal = goal._replace(slack=goal.slack - 0.7 * share)  # within 3% of the target, with extras or without
        draft, is_safe = controller.meet(goal)
        if not is_safe:
            if budget is None and not self._can.lossless_fallback:
                raise _unreachable(draft, "the model has a highest rate", "Ask for less")
            if budget is None:
                self.notes.append("The raster is stored losslessly, because lossy coding cannot reach that PSNR.")
                return self._lossless()
            if budget < TINY_BUDGET:
                return self._lossless()
            # The target is missed in any case, so the pixels are not ruined for it: they get its bytes to themselves.
            goal = size_goal(draft, budget + draft.size)
            draft, _ = controller.meet(goal)

        is_near_exact = not goal.is_met(draft) or (
            "int" in self._base_header.profile.type and draft.errors().mean_square < 0.2
        )
        if is_near_exact and self._can.lossless_fallback:
            exact = self._lossless()
            if exact.size <= (draft.size if self._budget is None else self._budget):
                reason = "is smaller than lossy coding at that PSNR" if budget is None else "fits within the target"
                self.notes.append(f"The raster is stored losslessly, because that {reason}.")
                return exact
        if self._may_use_a_bound(draft) and (bounded := self._within_a_bound(draft, budget)):
            return bounded
        if draft.plan.region and not draft.plan.region.bounds and (inside := draft.errors(INSIDE).count.sum()):
            gain = (options.roi_gain or usual_gain(options, inside / found.valid.sum())) + GAIN_MARGIN
            wanted = options.roi_psnr or draft.strict_psnr(INSIDE) + gain
            draft, is_safe = controller.favour_region(goal, error_goal(self._empty, INSIDE, wanted, inside))
            if not is_safe:
                self._miss(
                    f"The region's target of {wanted:.2f} dB cannot be met: it reaches "
                    f"{draft.strict_psnr(INSIDE):.2f} dB. Allow a larger file, or ask for a bound or lossless there."
                )
        if goal.excess(draft) < -1.1 * goal.slack:
            kind = "PSNR is more than 0.2 dB above" if budget is None else "file is more than 3% smaller than"
            self.notes.append(f"The {kind} the target: no step lands closer.")
        return draft
