"""Rate control: finds the steps at which real encodes land just on the safe side of a target.

A few tiles are simply encoded again until they do. For many, the step is first estimated from the survey and a
dozen trial tiles, and is then steered as the one pass goes on. If that still misses, only as many tiles are encoded
again as the miss requires. All steps stay within SPREAD of each other, so that no tile looks worse than another.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..codec.lossy import STEPS_IN_RANGE
from ..transforms.histogram import CoefficientHistogram
from .calibration import factor_ahead
from .draft import INSIDE, OUTSIDE, Draft

FEW_TILES = 16
TRIAL_TILES = 12
SPREAD = 0.05  # between the log steps of any two tiles: at most 0.44 dB
CHECKPOINTS = (0.08, 0.3, 0.6, 0.8, 0.9, 1.0)  # the shares of a pass after which the step is corrected
ROUNDS = 24
BACKGROUND_LIMIT = 8  # a region may make the background's step at most this many times coarser


class Goal(NamedTuple):
    """`excess` is the logarithm of achieved / allowed, and should end between −`slack` and 0."""

    excess: Callable[[Draft], float]
    shares: Callable[[Draft], np.ndarray]  # what each tile contributes
    slack: float
    slope: float  # a first guess of d excess / d log step
    allowed: float
    guess: Callable[[CoefficientHistogram, float], np.ndarray]  # the survey's estimate of `shares` at a step

    def is_met(self, draft: Draft) -> bool:
        """Whether the draft is on the safe side, and no further from the target than `slack`."""
        return -self.slack <= self.excess(draft) <= 0


def size_goal(draft: Draft, size: float) -> Goal:
    """At most `size` bytes. `draft` shows how many of them the header takes."""
    size = max(math.floor(size), 1)
    for_tiles = max(size - (draft.size - int(draft.sizes().sum())), size / 100)
    return Goal(
        excess=lambda tried: math.log(tried.size / size),
        shares=Draft.sizes,
        slack=0.027,
        slope=-0.85,
        allowed=for_tiles,
        guess=CoefficientHistogram.coded_bytes,
    )


def error_goal(plan: Draft, area: int, decibels: float, samples: float) -> Goal:
    """A `Draft.strict_psnr` of at least `decibels` over the `samples` of `area`."""

    def excess(draft: Draft) -> float:
        achieved = draft.strict_psnr(area) if draft.errors(area).count.any() else draft.strict_psnr()
        return max((decibels - achieved) * math.log(10) / 10, -70) + 1e-9

    peak = min((group.span for group in plan.groups), default=plan.context.peak)
    allowed = max(peak**2 / 10 ** (decibels / 10), 1e-300) * samples
    return Goal(
        excess=excess,
        shares=lambda draft: draft.squared_errors(area),
        slack=0.042,
        slope=1.4,
        allowed=allowed,
        guess=CoefficientHistogram.squared_error,
    )


class Decision(NamedTuple):
    """Where the rate controller has come to for a goal."""

    draft: Draft  # encoded at the steps that were chosen
    is_safe: bool  # False if it is still on the wrong side of the goal


class RateController:
    """Each public method goes on from the last decision, and returns the next."""

    def __init__(self, draft: Draft, histograms: CoefficientHistogram, span: float) -> None:
        """`span` is the range of the lossy samples."""
        if len(draft.plan.grid) > 1:
            draft = replace(draft, codec=draft.codec.for_many_tiles())
        self._draft = draft
        self._histograms = histograms
        self._grid = draft.plan.grid
        self._steps = np.full((len(self._grid), 2), math.inf)  # by tile, OUTSIDE and INSIDE
        is_whole = "int" in draft.plan.profile.type and not draft.groups
        self._finest = max(span / STEPS_IN_RANGE, 0.1 if is_whole else 1e-250)
        self._coarsest = max(span * 4096, 2 * self._finest)
        if step_range := draft.codec.capabilities.step_range:
            self._finest = max(self._finest, step_range[0])
            self._coarsest = self._finest * step_range[1]
        self._slopes: dict[tuple[int, float], float] = {}

    def _encode(self, tiles: Iterable[int], share: float) -> None:
        self._draft = self._draft.encode(tiles, self._steps, share)

    def _estimate(self, goal: Goal, correction: float, first: int = 0) -> float:
        """The step at which the tiles from `first` on use up what those before have left."""
        low = self._finest
        high = self._coarsest
        rest = self._histograms.rows(slice(first, None))
        left = goal.allowed * math.exp(-goal.slack / 2) - goal.shares(self._draft)[:first].sum()
        for _ in range(20):
            step = math.sqrt(low) * math.sqrt(high)
            too_much = correction * goal.guess(rest, step).sum() > left
            if too_much == (goal.slope < 0):
                low = step
            else:
                high = step
        return step

    def _factors(self, goal: Goal, tiles: np.ndarray, step: float) -> np.ndarray:
        """Real over guessed for `tiles`, which were encoded at `step`. NaN where nothing was guessed."""
        guesses = goal.guess(self._histograms, step)[tiles]
        return goal.shares(self._draft)[tiles] / np.where(guesses > 0, guesses, np.nan)

    def _trials(self, goal: Goal) -> tuple[float, np.ndarray]:
        """Encodes tiles from all over the raster. Returns the step that they suggest, and `_factors` of all tiles."""
        step = self._estimate(goal, 1)
        factors = np.full(len(self._grid), np.nan)
        shares = goal.guess(self._histograms, step)
        count = min(TRIAL_TILES, max(len(self._grid) // 8, 3))
        # They are drawn in proportion to their guess, so it is the mean of their factors that has no bias.
        marks = (np.arange(count) + (np.arange(count) * 0.6180339887 + 0.5) % 1) / count
        trials = np.searchsorted(shares.cumsum(), marks * shares.sum())
        for _ in range(3):
            self._steps[:, OUTSIDE] = tried = step
            self._encode(np.unique(trials), 0.03)
            factors[trials] = self._factors(goal, trials, step)
            step = self._estimate(goal, float(np.nan_to_num(factors[trials], nan=1).mean()))
            if abs(math.log(step / tried)) < 0.4:
                break
        return step, factors

    def _start(self, goal: Goal) -> None:
        """Encode every tile once, at the best step that can be guessed."""
        count = len(self._grid)
        if count <= FEW_TILES:
            self._steps[:, OUTSIDE] = self._estimate(goal, 1)
            self._encode(range(count), 0.3)
            return
        step, factors = self._trials(goal)
        first = 0
        whole_rows = self._grid.columns if count >= 4 * self._grid.columns else 1  # so that strips are read once
        for end in sorted({min(math.ceil(share * count / whole_rows) * whole_rows, count) for share in CHECKPOINTS}):
            if first:
                guesses = goal.guess(self._histograms, step)
                before = self._steps[:first, OUTSIDE]
                correction = factor_ahead(self._histograms, step, guesses=guesses, factors=factors, first=first)
                step = self._estimate(goal, correction, first)
                step = float(np.clip(step, before.max() / math.exp(SPREAD), before.min() * math.exp(SPREAD)))
            self._steps[first:, OUTSIDE] = step
            self._encode(range(first, end), 0.9 * (end - first) / (count - 0.9 * first))
            factors[first:end] = self._factors(goal, np.arange(first, end), step)
            first = end

    def _solve(self, goal: Goal, area: int, coarsest: float = math.inf) -> bool:
        """Move the steps of `area` until `goal` is met. False if it stays on the wrong side."""
        tiles = self._draft.tiles_with(INSIDE) if area == INSIDE else np.arange(len(self._grid))
        limits = math.log(self._finest), math.log(max(min(coarsest, self._coarsest), self._finest))
        slope = self._slopes.get((area, goal.slope), goal.slope)
        safe: tuple[float, np.ndarray] | None = None
        unsafe: np.ndarray | None = None
        for attempt in range(ROUNDS):
            excess = goal.excess(self._draft)
            now = np.log(self._steps[tiles, area])
            if excess <= 0 and (safe is None or excess >= safe[0] - 1e-12):
                safe = excess, now
            unsafe = now if excess > 0 else unsafe
            if -goal.slack <= excess <= 0 or (safe and attempt > ROUNDS // 2):
                break
            # Where a longer move means more tiles to encode, it aims at the nearer end of what is allowed.
            nearer_end = 0.15 if excess > 0 else 0.85
            aim = 0.4 if len(tiles) <= FEW_TILES or abs(excess) > 0.1 else nearer_end
            move = float(np.clip(-(excess + goal.slack * aim) / slope, -2.5, 2.5))
            weights = goal.shares(self._draft)[tiles] + 1e-300
            new = (now + self._moves(move, now, weights)).clip(*limits)
            if safe and unsafe is not None and len(tiles) <= FEW_TILES:
                ends = sorted((safe[1].mean(), unsafe.mean()))
                if ends[1] - ends[0] < 1e-3:
                    break
                new = new if ends[0] < new.mean() < ends[1] else (safe[1] + unsafe) / 2
            if not self._move_to(tiles, area, new):
                break
            measured = (goal.excess(self._draft) - excess) / (np.average(new - now, weights=weights) or move)
            slope = self._slopes[area, goal.slope] = goal.slope * float(np.clip(measured / goal.slope, 0.03, 4))
        if safe:
            self._move_to(tiles, area, safe[1])
            is_in_a_jump = unsafe is not None and not goal.is_met(self._draft)
            if is_in_a_jump and area == OUTSIDE and len(tiles) <= FEW_TILES and (codec := self._draft.codec.variant()):
                self._draft = replace(self._draft, codec=codec)
                self._encode(tiles, 0.25)
                return self._solve(goal, area, coarsest)
        return safe is not None

    @staticmethod
    def _moves(move: float, now: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Moves of the log steps that come to `move` on average, touch few tiles, and keep all within SPREAD."""
        if len(now) <= FEW_TILES:
            return np.full(len(now), move)
        sign = math.copysign(1, move)
        order = np.argsort(np.round(sign * now, 6), kind="stable")  # first those that lag behind, in reading order
        logs = sign * now[order]
        shares = weights[order] / weights.sum()
        # If the first n tiles make the whole move, they end at levels[n - 1]. The next must not be too far behind.
        levels = (abs(move) + (shares * logs).cumsum()) / shares.cumsum().clip(1e-200)
        count = int(np.argmax(levels <= np.append(logs[1:] + SPREAD, math.inf))) + 1
        moves = np.zeros(len(now))
        moves[order[:count]] = sign * (levels[count - 1] - logs[:count])
        return moves

    def _move_to(self, tiles: np.ndarray, area: int, logs: np.ndarray) -> bool:
        changed = np.abs(logs - np.log(self._steps[tiles, area])) > 1e-9
        if changed.any():
            self._steps[tiles[changed], area] = np.exp(logs[changed])
            self._encode(tiles[changed], 0.25)
        return bool(changed.any())

    def meet(self, goal: Goal) -> Decision:
        """Find the background's steps for `goal`."""
        self._start(goal)
        is_safe = self._solve(goal, OUTSIDE)
        return Decision(self._draft, is_safe)

    def favour_region(self, goal: Goal, region_goal: Goal) -> Decision:
        """From a uniform draft that meets `goal`, also meet the region's. Not safe if both cannot be met."""
        if region_goal.excess(self._draft) <= 0:
            return Decision(self._draft, True)
        uniform = self._steps[:, OUTSIDE].copy()
        self._steps[:, INSIDE] = uniform
        coarsest = BACKGROUND_LIMIT * float(uniform.max())
        for attempt in range(8):
            reached = region_goal.excess(self._draft) <= 0 if attempt > 3 else region_goal.is_met(self._draft)
            if not reached:
                reached = self._solve(region_goal, INSIDE)
            if not self._solve(goal, OUTSIDE, coarsest):  # the size comes first, so the region gets coarser
                if not self._solve(goal, INSIDE):
                    self._solve(goal, OUTSIDE)
                break
            if not reached or region_goal.excess(self._draft) <= 0:
                break
        return Decision(self._draft, region_goal.excess(self._draft) <= 0)
