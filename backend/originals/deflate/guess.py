"""Finds the model that fits a stream. This only affects the size of the hints, and is no part of the format."""

from __future__ import annotations

from .batch import Batch, Outcome
from .models import LIBDEFLATE, MEMORY_LEVELS, MEMORY_STEP, PRESET_NUMBERS, PRESET_TABLE, WINDOW_SIZES, WINDOW_STEP
from .symbols import MAX_DISTANCE

_COMMON = [PRESET_NUMBERS[name] for name in ("libdeflate 7", "zlib 6", "libdeflate 6", "zlib-ng 6", "zlib 9")]
_OPTIMAL, *_SLOWEST = (PRESET_NUMBERS[f"libdeflate {level}"] for level in (10, 11, 12))
_PRESETS = _COMMON + [number for number in PRESET_NUMBERS.values() if number not in _COMMON + _SLOWEST]
_MEMORY_OF_QUOTA = {(64 << (memory + 7) % MEMORY_LEVELS + 1) - 1: memory for memory in range(MEMORY_LEVELS)}
_TRIAL_MISSES = 200  # a trial ends after so many, and is judged by how far it got
_MAX_PAUSE = 256  # batches


class _Search:
    """Trials of models on one batch."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._outcomes: dict[int, Outcome] = {}
        self.best = -1

    def _rank(self, model: int) -> tuple[int, int, int]:
        outcome = self._outcomes[model]
        return -outcome.size, outcome.misses, outcome.numbers

    def consider(self, models: list[int]) -> None:
        """Try models until one has no misses."""
        for model in models:
            max_misses = min(self._outcomes[self.best].misses, _TRIAL_MISSES) if self._outcomes else _TRIAL_MISSES
            if max_misses and model not in self._outcomes:
                self._outcomes[model] = self._batch.attempt(model, max_misses=max_misses)
                self.best = min(self._outcomes, key=self._rank)


def _with_settings(presets: list[int], settings: int) -> list[int]:
    return [preset + (0 if PRESET_TABLE[preset]["family"] == LIBDEFLATE else settings) for preset in presets]


def _best_model(batch: Batch, last_model: int | None) -> int:
    memories = [_MEMORY_OF_QUOTA[count] for count in batch.block_tokens()[:-1] if count in _MEMORY_OF_QUOTA]
    memory = MEMORY_STEP * max(memories, key=memories.count, default=0)
    distance = batch.max_distance()
    window = WINDOW_STEP * max((n for n in range(WINDOW_SIZES) if distance <= (MAX_DISTANCE >> n) - 262), default=0)

    search = _Search(batch)
    search.consider([] if last_model is None else [last_model])
    search.consider(_with_settings(_PRESETS, memory))
    search.consider(_with_settings(_PRESETS, memory + window))
    if search.best == _OPTIMAL or search.best in _SLOWEST:
        search.consider(_SLOWEST)
    elif not memories:
        preset = search.best % MEMORY_STEP
        window = search.best - search.best % WINDOW_STEP
        for memory in range(MEMORY_LEVELS):
            search.consider(_with_settings([preset], memory * MEMORY_STEP + window))
        search.consider(_with_settings(_PRESETS, search.best - search.best % MEMORY_STEP))
    return search.best


class Guess:
    """Remembers which encoder fitted the last stream of a file. It is for one thread at a time."""

    def __init__(self) -> None:
        self._model: int | None = None
        self._usual = Outcome(size=1, misses=0, numbers=0)  # of the last search
        self._pause = 0  # the batches with misses that pass between searches, which grows while they find nothing
        self._waited = 0

    def fit(self, batch: Batch, model: int | None) -> int:
        """List a batch's hints, and return their model. `model` is that of the stream's last batch, if any."""
        model = self._model if model is None else model
        if model is not None:
            outcome = batch.attempt(model, is_new=False)
            if not self._calls_for_search(outcome):
                return model
        self._model = _best_model(batch, model)
        self._usual = batch.attempt(self._model)
        self._pause = min(2 * self._pause + 1, _MAX_PAUSE) if self._usual.misses else 0
        self._waited = 0
        return self._model

    def _calls_for_search(self, outcome: Outcome) -> bool:
        if outcome.misses == 0:
            return False
        self._waited += 1
        is_much_worse = outcome.misses * self._usual.size > 8 * (self._usual.misses + 4) * outcome.size
        return self._waited > (self._pause // 8 if is_much_worse else self._pause)
