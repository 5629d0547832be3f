"""Sorts sources into those that are finished, those to do, and those whose archive must not be replaced."""

from __future__ import annotations

import hashlib
import os
from dataclasses import fields, replace
from pathlib import Path, PurePosixPath

from ...definitions.location import Location
from ...definitions.options import AUTO, CompressOptions
from ..archive.journal import JournalEntry, state_of
from .failure import Failure
from .outputs import Outputs
from .sources import Sources

FILES = ("roi", "model", "roi_model")  # the options that name one
_WITHOUT_EFFECT = ("threads", "device", "model_folder", "dataset")


def settings_of(options: CompressOptions) -> str:
    """A digest of what shapes an archive. Defaults are left out, so that a later release's new options change none."""
    chosen = {}
    for field in fields(options):
        value = getattr(options, field.name)
        if field.name in _WITHOUT_EFFECT or _plain(value) == field.default:
            continue
        is_file = field.name in FILES and value != AUTO
        chosen[field.name] = repr(_file_state(Location(value)) if is_file else _plain(value))
    return hashlib.sha256(repr(sorted(chosen.items())).encode()).hexdigest()[:16]


def _file_state(location: Location) -> object:
    """One of GDAL's names counts too, since it says which part of its file is meant."""
    if location.is_path:
        return state_of(Path(location))
    file = location.file
    return location.absolute().text, file and state_of(file)


def _plain(value: object) -> object:
    """The same for 10, 10.0 and [10]."""
    if isinstance(value, (bool, str, os.PathLike)) or value is None:
        return value
    numbers = [float(part) for part in value] if hasattr(value, "__iter__") else [float(value)]  # type: ignore[arg-type]
    return numbers[0] if len(numbers) == 1 else numbers


class Plan:
    """The sources called `names`, as `to_do`, `finished` and `refused`. `settings` is from `settings_of`."""

    def __init__(self, sources: Sources, outputs: Outputs, names: list[str], settings: str, overwrite: bool) -> None:
        self.to_do: list[JournalEntry] = []
        self.finished: list[JournalEntry] = []
        self.refused: list[Failure] = []
        taken = {entry.output.casefold() for entry in outputs.entries.values()}
        for name in names:
            before = outputs.entries.get(name)
            named = PurePosixPath(sources.name if name == "." else name)
            short = str(named.with_suffix(".tfold"))
            long = f"{named}.tfold"  # for a.jp2 beside a.tif
            if before and before.output in (short, long):
                output = before.output
            else:
                output = long if short.casefold() in taken else short
            taken.add(output.casefold())
            now = JournalEntry(name, output, sources.state(name), settings, replaces=outputs.state(output))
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
