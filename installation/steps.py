"""Runs the commands of set-up, with progress, a log and cancelling."""

from __future__ import annotations

import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .failures import CANCELLED, DISK, SetupError, explain
from .graphics import TorchSource
from .processes import run_logged

# Modules are compiled when they are first imported, which saves a minute and a sixth of the space.
PIP_INSTALL = ("-m", "pip", "install", "--only-binary", ":all:", "--no-compile", "--no-warn-script-location")
PIP_VARIABLES = {"PIP_NO_INPUT": "1", "PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_USER": "0", "PIP_PROGRESS_BAR": "off"}
_NOT_OFFERED = re.compile(r"No matching distribution found for torch|HTTP error 4\d\d")


def check_space(folder: Path, needed: int, what: str) -> None:
    """Raise SetupError unless the disk of `folder` has `needed` bytes free. `what` starts the message."""
    free = shutil.disk_usage(folder).free
    if free < needed:
        raise SetupError(
            f"{what} needs {needed / 1e9:.1f} GB while it installs, and the disk of {folder} has {free / 1e9:.1f}. "
            "Free some space, then try again.",
            DISK,
        )


@dataclass
class Steps:
    """Runs commands one after another, and reports to whoever shows set-up: QGIS or a terminal."""

    log: Callable[[str], None] = print
    progress: Callable[[float, str], None] = lambda share, stage: None
    cancelled: Callable[[], bool] = lambda: False
    variables: dict[str, str] = field(default_factory=dict)  # for every command, such as a proxy
    lines: list[str] = field(default_factory=list)  # what the last command printed

    def check_cancelled(self) -> None:
        """Raise SetupError of the kind CANCELLED if the user has asked to stop."""
        if self.cancelled():
            raise SetupError("Set-up was cancelled.", CANCELLED)

    def run(self, share: float, stage: str, command: Sequence[str], variables: Mapping[str, str] | None = None) -> None:
        """Report `stage` at `share` of the whole, and run the command. If it fails, SetupError says why."""

        def keep(line: str) -> None:
            self.lines.append(line)
            self.log(line)

        self.progress(share, stage)
        self.lines = []
        if not run_logged(command, {**PIP_VARIABLES, **self.variables, **(variables or {})}, keep, self.cancelled):
            self.check_cancelled()
            raise explain(stage, self.lines)

    def install_torch(self, share: float, pip: Sequence[str], sources: Sequence[TorchSource], disk: Path) -> None:
        """From the first source that has it, and that fits. A download that breaks off ends the search."""
        for source in sources:
            try:
                check_space(disk, source.needs, f"PyTorch {source.title},")
            except SetupError as error:
                failure = error
                continue
            try:
                return self.run(share, f"Installing PyTorch {source.title}", [*pip, *source.arguments])
            except SetupError as error:
                if error.kind == CANCELLED or not any(map(_NOT_OFFERED.search, self.lines)):
                    raise
                failure = error
        raise failure
