"""Sorts sources into those that are finished, those to do, and those whose archive must not be replaced."""

from __future__ import annotations

import hashlib
import os
from dataclasses import fields, replace
from pathlib import Path, PurePosixPath

from ...definitions.options import AUTO, CompressOptions
from ..archive.journal import JournalEntry, state_of
from .failure import Failure
from .outputs import Outputs
from .sources import Sources

FILES = ("roi", "model", "roi_model")  # the options that name one


def settings_of(options: CompressOptions) -> str:
    """A digest of what shapes an archive. Defaults are left out, so that a later release's new options change none."""
    chosen = {
        field.name: repr(state_of(Path(value)) if field.name in FILES and value != AUTO else _plain(value))
        for field in fields(options)
        if field.name not in ("threads", "device", "model_folder", "dataset")
        and _plain(value := getattr(options, field.name)) != field.default
    }
    return hashlib.sha256(repr(sorted(chosen.items())).encode()).hexdigest()[:16]


def _plain(value: object) -> object:
    """The same for 10, 10.0 and [10]."""
    if isinstance(value, (bool, str, os.PathLike)) or value is None:
        return value
    numbers = [float(part) for part in value] if hasattr(value, "__iter__") else [float(value)]  # type: ignore[arg-type]
    return numbers[0] if len(numbers) == 1 else numbers


class Plan:
    def __init__(self, sources: Sources, outputs: Outputs, names: list[str], settings: str, overwrite: bool) -> None:
        self.to_do: list[JournalEntry] = []
        self.finished: list[JournalEntry] = []
        self.refused: list[Failure] = []
        taken = {entry.output.casefold() for entry in outputs.entries.values()}
        for name in names:
            before = outputs.entries.get(name)
            named = PurePosixPath(sources.name if name == "." else name)
            short, long = str(named.with_suffix(".tfold")), f"{named}.tfold"  # the second for a.jp2 beside a.tif
            output = before.output if before and before.output in (short, long) else None
            output = output or (long if short.casefold() in taken else short)
            taken.add(output.casefold())
            now = JournalEntry(name, output, sources.state(name), settings, outputs.state(output))
            same = before is not None and replace(before, replaces=now.replaces) == now
            if before and same and now.replaces not in ([], before.replaces) and outputs.is_whole(output):
                self.finished.append(before)
            elif now.replaces and not (same or overwrite):
                cause = (
                    f"{outputs.path(output)} exists, and is not known to hold {sources.path(name)} as it is now, "
                    "with these options. Give another folder, or the overwrite option."
                )
                self.refused.append(Failure(sources.path(name), cause))
            else:
                self.to_do.append(now)
