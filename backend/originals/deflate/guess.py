"""Finds the model that fits a stream. This only affects the size of the hints, and is no part of the format."""

from __future__ import annotations

from .batch import Batch, Outcome
from .models import (
    LIBDEFLATE,
    MEMORY_LEVELS,
    MEMORY_STEP,
    PRESET_NUMBERS,
    PRESETS,
    WINDOW_SIZES,
    WINDOW_STEP,
)
from .symbols import MAX_DISTANCE

_PRESETS = list(PRESETS.values())
_COMMON = [PRESET_NUMBERS[name] for name in ("libdeflate 7", "zlib 6", "libdeflate 6", "zlib-ng 6", "zlib 6 filtered")]
_QUICK = _COMMON + [number for number, preset in enumerate(_PRESETS) if not preset.passes and number not in _COMMON]
_OPTIMAL = [number for number, preset in enumerate(_PRESETS) if preset.passes == 2]
_SLOWEST = [number for number, preset in enumerate(_PRESETS) if preset.passes > 2]
_MEMORY_OF_QUOTA = {(64 << (memory + 7) % MEMORY_LEVELS + 1) - 1: memory for memory in range(MEMORY_LEVELS)}
_FEW_MISSES = 4
_MANY_MISSES = 200
_SMALL_BYTES = 1 << 16
_MAX_PAUSE = 256  # batches


class _Search:
    """Trials of models on one batch. One that gives up is judged by how far it got."""

    def __init__(self, batch: Batch, max_misses: int) -> None:
        self._batch = batch
        self._max_misses = max_misses
        self._outcomes: dict[int, Outcome] = {}
        self.best = _COMMON[0]

    def _rank(self, model: int) -> tuple[int, int, int]:
        outcome = self._outcomes[model]
        return -outcome.size, outcome.misses, outcome.numbers

    @property
    def has_fit(self) -> bool:
        """Whether the best trial got through the batch."""
        return bool(self._outcomes) and self._outcomes[self.best].misses <= self._max_misses

    def consider(self, presets: list[int], settings: int) -> None:
        """Try presets until one has no misses. `settings` is the rest of a model's number."""
        for preset in presets:
            model = preset if _PRESETS[preset].family == LIBDEFLATE else preset + settings
            max_misses = self._outcomes[self.best].misses - 1 if self.has_fit else self._max_misses
            if max_misses >= 0 and model not in self._outcomes:
                self._outcomes[model] = self._batch.trial(model, max_misses)
                self.best = min(self._outcomes, key=self._rank)

    def finish(self) -> Outcome:
        """Leave the best model's full run as the batch's last trial."""
        if self.has_fit and self.best == list(self._outcomes)[-1]:
            return self._outcomes[self.best]
        return self._batch.trial(self.best)


def _search(batch: Batch) -> tuple[int, Outcome]:
    """The best model, which is left as the batch's last trial."""
    memories = [_MEMORY_OF_QUOTA[count] for count in batch.spans["tokens"][:-1].tolist() if count in _MEMORY_OF_QUOTA]
    memory = MEMORY_STEP * max(sorted(set(memories)), key=memories.count, default=0)
    distance = int(batch.tokens.max(initial=0)) >> 10
    windows = [n for n in range(WINDOW_SIZES) if distance <= (MAX_DISTANCE >> n) - 262]
    is_small = batch.spans["size"].sum() <= _SMALL_BYTES

    for max_misses in (_FEW_MISSES, _MANY_MISSES):
        search = _Search(batch, max_misses)
        search.consider(_QUICK, memory)
        search.consider(_QUICK, memory + WINDOW_STEP * max(windows, default=0))
        if not memories:
            window = search.best - search.best % WINDOW_STEP
            for other in range(MEMORY_LEVELS):
                search.consider([search.best % MEMORY_STEP], MEMORY_STEP * other + window)
            search.consider(_QUICK, search.best - search.best % MEMORY_STEP)
        # Optimal parsing is slow to try, since it plans a whole span before its first miss.
        if is_small or not search.has_fit:
            search.consider(_OPTIMAL, 0)
        if search.best in _OPTIMAL or not (search.has_fit or max_misses == _FEW_MISSES):
            search.consider(_SLOWEST, 0)
        if search.has_fit:
            break
    return search.best, search.finish()


class Guess:
    """Remembers which encoder fitted the last stream of a file. It is for one thread at a time."""

    def __init__(self) -> None:
        self._model: int | None = None
        self._usual = Outcome(size=1, misses=0, numbers=0)  # after the last search
        self._pause = 0  # the batches with misses that pass between searches, which grows while they find no exact fit
        self._waited = 0

    def fit(self, batch: Batch, model: int | None) -> int:
        """List a batch's hints, and return their model. `model` is that of the stream's last batch, if any."""
        if model is None:
            model = self._model
        if len(batch.tokens) == 0:  # stored blocks tell little of their encoder
            model = PRESET_NUMBERS["zlib 6"] if model is None else model
            batch.predict(model)
            return model
        if model is None:
            model, outcome = _search(batch)
            batch.adopt_trial()
        else:
            outcome = batch.predict(model)
            if not self._calls_for_search(outcome):
                return model
            rival, rival_outcome = _search(batch)
            if rival_outcome.misses < outcome.misses:
                batch.adopt_trial()
                model = rival
                outcome = rival_outcome
        self._model = model
        self._usual = outcome
        self._pause = min(2 * self._pause + 1, _MAX_PAUSE) if outcome.misses else 0
        self._waited = 0
        return model

    def _calls_for_search(self, outcome: Outcome) -> bool:
        if outcome.misses == 0:
            return False
        self._waited += 1
        is_much_worse = outcome.misses * self._usual.size > 8 * (self._usual.misses + 4) * outcome.size
        return self._waited > (self._pause // 8 if is_much_worse else self._pause)
