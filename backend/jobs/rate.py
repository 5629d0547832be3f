"""Rate control: finds the steps at which real encodes land just on the safe side of a target.

A few tiles are simply encoded again until they do. For many, the step is first estimated from the survey and a
dozen trial tiles, and is then steered as the one pass goes on. If that still misses, only as many tiles are encoded
again, a little finer or coarser, as the miss requires.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..codec.lossy import STEPS_IN_RANGE
from .draft import INSIDE, OUTSIDE, Draft
from .survey import Texture

FEW_TILES = 16
TRIAL_TILES = 12
NUDGE = 0.15  # how far a tile's log step is moved away from the others': about 1 dB
LEGS = (0.08, 0.3, 0.6, 0.8, 0.9, 1.0)  # the shares of a pass after which the step is corrected
DRIFT = 1.3  # a leg's step stays within this factor of the mean of those before
ROUNDS = 24
STARVED = 8  # a region may make the background's step at most this many times coarser


@dataclass(frozen=True)
class Goal:
    """`excess` is the logarithm of achieved / allowed, and should end between −`slack` and 0."""

    excess: Callable[[], float]
    shares: Callable[[], np.ndarray]  # what each tile contributes
    slack: float
    slope: float  # a first guess of d excess / d log step
    allowed: float
    guess: Callable[[Texture, float], np.ndarray]  # the survey's estimate of `shares` at a step

    @property
    def met(self) -> bool:
        return -self.slack <= self.excess() <= 0


def size_goal(draft: Draft, size: float) -> Goal:
    size = max(math.floor(size), 1)
    for_tiles = max(size - (draft.size - int(draft.sizes.sum())), size / 100)
    return Goal(lambda: math.log(draft.size / size), lambda: draft.sizes, 0.027, -0.85, for_tiles, Texture.bytes)


def error_goal(draft: Draft, area: int, mean_square: float, samples: float) -> Goal:
    def excess() -> float:
        errors = draft.errors(area)
        errors = errors if errors.count.any() else draft.errors()
        return math.log(max(errors.mean_square / mean_square, 1e-30)) + 1e-9

    return Goal(excess, lambda: draft.squares[:, area], 0.042, 1.4, mean_square * samples, Texture.squared_error)


class Search:
    def __init__(self, draft: Draft, textures: Texture, span: float, whole_numbers: bool) -> None:
        self._draft, self._textures = draft, textures
        self.finest = max(span / STEPS_IN_RANGE, 0.1 if whole_numbers else 1e-250)
        self.coarsest = max(span * 4096, 2 * self.finest)
        if (model := draft.workshop.model) and model.config.neural:  # far from its usual step, it gains nothing more
            self.finest = max(self.finest, model.config.step * model.config.spread / 32)
            self.coarsest = self.finest * 2**14
        self._slopes: dict[tuple[int, float], float] = {}

    def _estimate(self, goal: Goal, correction: float, first: int = 0) -> float:
        """The step at which the tiles from `first` on use up what those before have left."""
        low, high, rest = self.finest, self.coarsest, self._textures.rows(slice(first, None))
        left = goal.allowed * math.exp(-goal.slack / 2) - goal.shares()[:first].sum()
        for _ in range(20):
            step = math.sqrt(low) * math.sqrt(high)
            too_much = correction * goal.guess(rest, step).sum() > left
            low, high = (step, high) if too_much == (goal.slope < 0) else (low, step)
        return step

    def _correction(self, goal: Goal) -> float:
        """Of the survey's formula, from trial tiles that are spread over the range of difficulty."""
        draft, step = self._draft, self._estimate(goal, 1)
        shares, count = goal.guess(self._textures, step), min(TRIAL_TILES, len(draft.grid) // 8)
        order, marks = np.argsort(shares), (np.arange(count) + 0.5) / count
        trials = order[np.searchsorted(shares[order].cumsum(), marks * shares.sum())]
        for _ in range(3):
            draft.steps[:, OUTSIDE] = tried = step
            draft.encode(np.unique(trials), 0.03)
            # Tiles were drawn in proportion to their guess, so it is the mean of their ratios that has no bias.
            correction = float(np.mean(goal.shares()[trials] / goal.guess(self._textures, step)[trials].clip(1e-300)))
            if abs(math.log((step := self._estimate(goal, correction)) / tried)) < 0.8:
                break
        return correction

    def start(self, goal: Goal) -> None:
        """Encode every tile once, at the best step that can be guessed."""
        draft, count = self._draft, len(self._draft.grid)
        if count <= FEW_TILES:
            draft.steps[:, OUTSIDE] = self._estimate(goal, 1)
            draft.encode(range(count), 0.3)
            return
        correction, first, guessed = self._correction(goal), 0, 0.0
        whole_rows = draft.grid.columns if count >= 8 * draft.grid.columns else 1  # so that strips are read once
        for end in sorted({min(math.ceil(leg * count / whole_rows) * whole_rows, count) for leg in LEGS}):
            step = self._estimate(goal, correction, first)
            if first:  # tiles should not differ visibly
                usual = math.exp(np.log(draft.steps[:first, OUTSIDE]).mean())
                step = float(np.clip(step, usual / DRIFT, usual * DRIFT).clip(self.finest))
            draft.steps[first:, OUTSIDE] = step
            draft.encode(range(first, end), 0.9 * (end - first) / (count - 0.9 * first))
            guessed += goal.guess(self._textures, step)[first:end].sum()
            correction, first = goal.shares()[:end].sum() / guessed if guessed > 0 else correction, end

    def solve(self, goal: Goal, area: int, coarsest: float = math.inf) -> bool:
        """Move the steps of `area` until `goal` is met. False if it stays on the wrong side."""
        draft = self._draft
        tiles = draft.tiles_with(INSIDE) if area == INSIDE else np.arange(len(draft.grid))
        limits = math.log(self.finest), math.log(max(min(coarsest, self.coarsest), self.finest))
        slope = self._slopes.get((area, goal.slope), goal.slope)
        safe: tuple[float, np.ndarray] | None = None
        unsafe: np.ndarray | None = None
        for attempt in range(ROUNDS):
            excess, now = goal.excess(), np.log(draft.steps[tiles, area])
            if excess <= 0 and (safe is None or excess >= safe[0] - 1e-12):
                safe = excess, now
            unsafe = now if excess > 0 else unsafe
            if -goal.slack <= excess <= 0 or (safe and attempt > ROUNDS // 2):
                break
            move = float(np.clip(-(excess + goal.slack * 0.4) / slope, -2.5, 2.5))
            weights = goal.shares()[tiles] + 1e-300
            new = (now + self._moves(move, now, weights)).clip(*limits)
            if safe and unsafe is not None and len(tiles) <= FEW_TILES:
                ends = sorted((safe[1].mean(), unsafe.mean()))
                if ends[1] - ends[0] < 1e-3:
                    break
                new = new if ends[0] < new.mean() < ends[1] else (safe[1] + unsafe) / 2
            if not self._move_to(tiles, area, new):
                break
            measured = (goal.excess() - excess) / (np.average(new - now, weights=weights) or move)
            slope = self._slopes[area, goal.slope] = goal.slope * float(np.clip(measured / goal.slope, 0.03, 4))
        if safe:
            self._move_to(tiles, area, safe[1])
            movable = area == OUTSIDE and len(tiles) <= FEW_TILES and draft.thrift >= 1 and not draft.neural
            if movable and unsafe is not None and not goal.met:
                # The target lies in the jump where a subband stops being empty. So that jump is moved.
                draft.thrift = 1.25 if draft.thrift == 1 else 0.8
                draft.encode(tiles, 0.25)
                return self.solve(goal, area, coarsest)
        return safe is not None

    @staticmethod
    def _moves(move: float, now: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Moves of the log steps that come to `move` on average, touching few tiles."""
        if len(now) <= FEW_TILES or abs(move) >= NUDGE:
            return np.full(len(now), move)
        scattered = np.arange(len(now)) * 0.6180339887 % 1
        order = np.lexsort((scattered, np.round(now * np.sign(move), 2)))  # first those that lag behind
        shares = weights[order].cumsum() / weights.sum()
        count = min(int(np.searchsorted(shares, abs(move) / NUDGE)) + 1, len(now))
        moves = np.zeros(len(now))
        moves[order[:count]] = move / shares[count - 1]
        return moves

    def _move_to(self, tiles: np.ndarray, area: int, logs: np.ndarray) -> bool:
        changed = np.abs(logs - np.log(self._draft.steps[tiles, area])) > 1e-9
        if changed.any():
            self._draft.steps[tiles[changed], area] = np.exp(logs[changed])
            self._draft.encode(tiles[changed], 0.25)
        return bool(changed.any())

    def favour_region(self, goal: Goal, region_goal: Goal) -> bool:
        """From a uniform draft that meets `goal`, also meet the region's. False if the two cannot both be met."""
        draft = self._draft
        if region_goal.excess() <= 0:
            return True
        uniform = draft.steps[:, OUTSIDE].copy()
        draft.steps[:, INSIDE] = uniform
        coarsest = STARVED * float(uniform.max())
        for attempt in range(8):
            reached = region_goal.excess() <= 0 if attempt > 3 else region_goal.met
            if not reached:
                reached = self.solve(region_goal, INSIDE)
            if not self.solve(goal, OUTSIDE, coarsest):  # the size comes first, so the region gives way
                if not self.solve(goal, INSIDE):
                    self.solve(goal, OUTSIDE)
                break
            if not reached or region_goal.excess() <= 0:
                break
        return region_goal.excess() <= 0
