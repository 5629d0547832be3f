"""Tries several ways of writing the same thing, and keeps the smallest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ...entropy.ans import CHECKSUM, POSITION, Stream

Choice = TypeVar("Choice")
SMALL_SAMPLES = 1 << 16  # a trial of this many is cheap
PART_BYTES = 4  # the checksum of a part that is not empty


def _forks(streams: list[Stream]) -> list[Stream]:
    """Empty writers that go on from `streams`. Where those are one and the same, so are these."""
    forks = {id(stream): Stream() for stream in streams}
    for stream in streams:
        forks[id(stream)].coder_state[CHECKSUM] = stream.coder_state[CHECKSUM]
    return [forks[id(stream)] for stream in streams]


def _size(streams: list[Stream]) -> int:
    return sum(len(data) + PART_BYTES for stream in set(streams) if (data := stream.finish()))


def size_of(streams: list[Stream], write: Callable[[list[Stream], Choice], np.ndarray], choice: Choice) -> int:
    """The bytes that `write` would add. `streams` stay as they are."""
    forks = _forks(streams)
    write(forks, choice)
    return _size(forks)


def write_smallest(
    streams: list[Stream], write: Callable[[list[Stream], Choice], np.ndarray], choices: Sequence[Choice]
) -> np.ndarray:
    """Do what `write` does for the choice that takes the fewest bytes."""
    if len(choices) == 1:
        return write(streams, choices[0])

    def tried(choice: Choice) -> tuple[int, list[Stream], np.ndarray]:
        forks = _forks(streams)
        result = write(forks, choice)
        for fork in set(forks):  # the next trial needs the spare room
            fork.words = fork.words[: fork.coder_state[POSITION]].copy()
        return _size(forks), forks, result

    _, forks, result = min(map(tried, choices), key=lambda trial: trial[0])
    for stream, fork in dict(zip(streams, forks)).items():
        used = stream.coder_state[POSITION]
        added = fork.coder_state[POSITION]
        stream.reserve(added)
        stream.words[used : used + added] = fork.words
        stream.coder_state[POSITION] = used + added
        stream.coder_state[CHECKSUM] = fork.coder_state[CHECKSUM]
    return result


def code_choice(stream: Stream, bits: int, choice: int) -> int:
    """Write `choice` in so many raw `bits`, or read one. Returns what was coded."""
    return int(stream.raw(np.array([bits]), np.array([choice]))[0])
