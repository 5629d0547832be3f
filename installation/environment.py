"""Where the backend's environment is, and what it holds."""

from __future__ import annotations

import hashlib
import json
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

PLUGIN_FOLDER = Path(__file__).resolve().parents[1]
CORE = "core"
LEARNING = "learning"
REMOTE = "remote"  # comes with the core where it can, and is no part of its own
READY = "terrafold-ready"  # lists the parts whose self-test has passed; release 0.1 left it empty, and had both


def requirements(part: str) -> Path:
    """The file of pip's requirements for CORE, LEARNING or REMOTE."""
    return PLUGIN_FOLDER / f"requirements-{part}.txt"


def _digest(part: str) -> str:
    lines = [line for line in requirements(part).read_text("utf-8").splitlines() if not line.startswith("#")]
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Environment:
    """A virtual environment. It is only ever run as `python -m`, so it may be renamed."""

    folder: Path

    @property
    def python(self) -> Path:
        """Where its interpreter is on this system, whether or not it exists yet."""
        return self.folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

    @property
    def add_on(self) -> Path:
        """The add-on has a prefix of its own, so that a failure is undone by deleting it."""
        return self.folder / "ml"

    def parts(self) -> dict[str, str]:
        """Each part that is ready, with a digest of the requirements that it was installed from."""
        try:
            text = (self.folder / READY).read_text("utf-8")
            parts = dict(json.loads(text)) if text else {CORE: "", LEARNING: ""}
        except (OSError, ValueError, TypeError):
            return {}
        return {part: parts[part] for part in (CORE, LEARNING) if part in parts} if self.python.exists() else {}

    def is_outdated(self) -> bool:
        """Whether any part was installed from other requirements than this release's."""
        return any(digest != _digest(part) for part, digest in self.parts().items())

    def record(self, *ready: str) -> None:
        """Mark these parts as ready for this release's requirements, beside those that already are."""
        partial = self.folder / f"{READY}.partial"
        partial.write_text(json.dumps({**self.parts(), **{part: _digest(part) for part in ready}}), "utf-8")
        partial.replace(self.folder / READY)


class Home:
    """The folder that set-up owns for one QGIS profile."""

    def __init__(self, profile: Path, system: str = sys.platform, variables: Mapping[str, str] = os.environ) -> None:
        self.in_profile = self.target = Environment(profile / "terrafold" / "environment")
        if system == "win32" and variables.get("LOCALAPPDATA"):
            # Under the profile, PyTorch's longest paths pass Windows' limit of 260 characters; and profiles roam.
            name = hashlib.sha256(profile.as_posix().casefold().encode()).hexdigest()[:6]
            self.target = Environment(Path(variables["LOCALAPPDATA"], "Terrafold", name, "env"))
        self.folder = self.target.folder.parent
        self.staged = Environment(self.folder / "new")
        self.replaced = Environment(self.folder / "old")
        self.python = self.folder / "python"
        self.scratch = self.folder / "tmp"
        self.downloads = self.folder / "downloads"

    def current(self) -> Environment | None:
        """On Windows, one that release 0.1 made in the profile serves until it is repaired."""
        return next((environment for environment in (self.target, self.in_profile) if environment.parts()), None)


def find_interpreter(setting: str, home: Home) -> str | None:
    """One that was named is returned even if it is missing, so that the error can say so."""
    if named := os.environ.get("TERRAFOLD_PYTHON") or setting.strip():
        return named
    python = (home.current() or Environment(PLUGIN_FOLDER / ".venv")).python
    return str(python) if python.exists() else None
