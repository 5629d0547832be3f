"""Makes, upgrades, repairs and removes the backend's environment. It never touches QGIS's own packages.

The core is built beside its place, and moves in once its self-test has passed. The learning add-on goes into a
prefix of its own, which the environment only sees when it is whole. So whatever worked before a failure still does.
"""

from __future__ import annotations

import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from . import standalone
from .environment import CORE, LEARNING, READY, REMOTE, Environment, Home, requirements
from .failures import CANCELLED, DISK, NETWORK, SetupError, explain
from .graphics import nvidia_cards, torch_sources
from .processes import backend_command, output_of
from .pythons import Python, candidates, examine, is_ideal, osgeo4w_libraries, usable
from .steps import PIP_INSTALL, Steps, check_space
from .systems import best_machine, why_no_core, why_no_torch

CORE_BYTES = 1_200_000_000  # with its downloads
OBSOLETE = ("faiss-cpu",)  # packages that only earlier releases used
ADD_ON_LINK = "terrafold-learning.pth"
NO_PYTHON = {
    "win32": "install Python 3.12 (64-bit) with Python's own installer",
    "darwin": "install Python 3.12 with Python's own installer or Homebrew",
    "linux": "install the packages python3 and python3-venv",
}


@dataclass(frozen=True)
class Choices:
    """What the user may set. `torch_index` is a pip index to take PyTorch from, in place of the usual ones."""

    python: str = ""  # empty: one is found or downloaded
    build: str = "auto"  # see `torch_sources`
    torch_index: str = ""


def _site_packages(prefix: Path) -> list[Path]:
    found = [*prefix.glob("Lib/site-packages"), *prefix.glob("lib*/python*/site-packages")]
    return list(dict.fromkeys(folder.resolve() for folder in found))


def _delete(folder: Path) -> None:
    try:
        (folder / READY).unlink(missing_ok=True)
        if folder.exists():
            shutil.rmtree(folder)
    except OSError as error:
        raise SetupError(f"Cannot remove {folder}: {error.strerror}. Close other QGIS windows.") from error


def _rename(folder: Path, target: Path) -> None:
    """On Windows, a virus scanner may hold a file that the self-test has just used."""
    for pause in (0.5, 1, 2, 4):
        with suppress(PermissionError):
            folder.rename(target)
            return
        time.sleep(pause)
    folder.rename(target)


class Installer:
    """Each public method returns the self-test's verdict, or raises SetupError."""

    def __init__(
        self, home: Home, choices: Choices, steps: Steps, download: standalone.Download, stop: Callable[[], None]
    ) -> None:
        """`stop` ends the processes that run in the environment, before it is replaced."""
        self._home = home
        self._choices = choices
        self._steps = steps
        self._download = download
        self._stop = stop

    @contextmanager
    def _workspace(self) -> Iterator[None]:
        """pip's temporary files stay on the environment's disk, since /tmp may be too small for them."""
        home = self._home
        keep_downloads = False
        self._steps.variables.update(dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(home.scratch)))
        self._steps.variables["PIP_CACHE_DIR"] = str(home.downloads)
        try:
            _delete(home.scratch)
            home.scratch.mkdir(parents=True)
            yield
        except OSError as error:
            raise explain("Set-up", [str(error)]) from error
        except SetupError as error:
            keep_downloads = error.kind == NETWORK  # the next try goes on from them
            raise
        finally:
            shutil.rmtree(home.scratch, ignore_errors=True)
            shutil.rmtree(home.staged.folder, ignore_errors=True)
            if not keep_downloads:
                shutil.rmtree(home.downloads, ignore_errors=True)

    def _named_python(self, path: str) -> Python:
        python = examine(path)
        if python is None:
            raise SetupError(f"{path} is not a 64-bit Python 3.10 or later with venv. Choose another, or none.")
        if problem := why_no_core(python.target):
            raise SetupError(f"{path} will not do. {problem} Choose another, or none.")
        return python

    def _python(self) -> Python:
        """The first ideal one that is installed; else a download; else any that will do."""
        if self._choices.python:
            return self._named_python(self._choices.python)
        self._steps.progress(0.01, "Looking for Python")
        machine = best_machine(sys.platform)
        second_best = None
        own = str(standalone.executable(self._home.python, sys.platform))
        for python in usable([own, *candidates(sys.platform, os.environ, sys.base_prefix)]):
            if is_ideal(python, machine):
                return python
            second_best = second_best or python
        self._steps.progress(0.02, f"Downloading Python {standalone.VERSION}")
        try:
            path = standalone.fetch(
                self._home.python, self._home.scratch, system=sys.platform, machine=machine, download=self._download
            )
            return self._named_python(str(path))
        except SetupError as error:
            self._steps.check_cancelled()
            if second_best is None:
                remedy = NO_PYTHON.get(sys.platform, NO_PYTHON["linux"])
                raise SetupError(f"No suitable Python is installed. {error} Try again, or {remedy}.", NETWORK) from None
            self._steps.log(f"{error} {second_best.path} is used instead.")
            return second_best

    def _create(self, environment: Environment, python: Python) -> None:
        stage = "Making the environment"
        _delete(environment.folder)
        self._steps.run(0.05, stage, [python.path, "-I", "-m", "venv", "--without-pip", str(environment.folder)])
        if libraries := osgeo4w_libraries(python.path):  # a venv skips the sitecustomize.py that would add them
            line = f"import os; os.path.isdir({libraries!a}) and os.add_dll_directory({libraries!a})\n"
            (_site_packages(environment.folder)[0] / "osgeo4w.pth").write_text(line, "ascii")
        self._steps.run(0.07, stage, [str(environment.python), "-I", "-m", "ensurepip"])

    def _install(self, stage: str, environment: Environment, *parts: str) -> str:
        """Those parts, with the packages for remote archives if they can be had. Else it returns a note on that."""
        command = [str(environment.python), *PIP_INSTALL]
        command += [argument for part in parts for argument in ("--requirement", str(requirements(part)))]
        try:
            self._steps.run(0.1, stage, [*command, "--requirement", str(requirements(REMOTE))])
        except SetupError as error:
            if error.kind in (CANCELLED, DISK, NETWORK):
                raise
            self._steps.run(0.2, stage, command)
            return " Archives at URLs cannot be read, because fsspec, aiohttp and s3fs could not be installed."
        return ""

    def _test(self, share: float, environment: Environment, *parts: str) -> str:
        self._steps.run(share, "Compiling and testing", backend_command(environment.python, "selftest", *parts))
        return self._steps.lines[-1]

    def _works(self, environment: Environment) -> bool:
        try:
            self._test(0.9, environment, *environment.parts())
        except SetupError:
            self._steps.check_cancelled()
            return False
        return True

    def _move_in(self) -> None:
        home = self._home
        if home.current():
            self._stop()
        _delete(home.replaced.folder)
        try:
            if home.target.folder.exists():
                home.target.folder.rename(home.replaced.folder)
            _rename(home.staged.folder, home.target.folder)
        except OSError as error:
            if home.replaced.folder.exists():
                home.replaced.folder.rename(home.target.folder)
            raise SetupError(f"Cannot replace {home.target.folder}: it is in use. Close other QGIS windows.") from error
        shutil.rmtree(home.replaced.folder, ignore_errors=True)
        if home.in_profile != home.target:
            shutil.rmtree(home.in_profile.folder, ignore_errors=True)

    def _upgrade(self, environment: Environment) -> str:
        """In place, which keeps PyTorch. Empty if the result fails its test."""
        python = str(environment.python)
        parts = list(environment.parts())
        if not output_of([python, "-I", "-c", "import pip; print(pip.__version__)"]):
            return ""
        note = self._install("Upgrading the environment", environment, *parts)
        self._stop()
        self._steps.run(0.4, "Upgrading the environment", [python, "-m", "pip", "uninstall", "--yes", *OBSOLETE])
        if not self._works(environment):
            return ""
        environment.record(*parts)
        return f"The environment was upgraded. {self._steps.lines[-1]}{note}"

    def install_core(self) -> str:
        """Upgrades an environment of an earlier release. Any other is built anew, with the add-on if it had that."""
        current = self._home.current()
        staged = self._home.staged
        with self._workspace():
            may_upgrade = current and current.is_outdated() and self._choices == Choices()
            if current and may_upgrade and (verdict := self._upgrade(current)):
                return verdict
            check_space(self._home.folder, CORE_BYTES, "Terrafold")
            self._create(staged, self._python())
            note = self._install("Installing the core", staged, CORE)
            verdict = self._test(0.45, staged, CORE) + note
            staged.record(CORE)
            if current and LEARNING in current.parts():
                try:
                    verdict += f" {self._add_learning(staged)}"
                except SetupError as error:
                    if error.kind == CANCELLED or self._works(current):
                        raise SetupError(f"{error} The environment is as it was.", error.kind) from None
                    verdict += f" The learning add-on is missing. {error}"
            self._move_in()
            return verdict

    def _add_learning(self, environment: Environment) -> str:
        python = str(environment.python)
        steps = self._steps
        target = self._named_python(python).target
        if problem := why_no_torch(target):
            raise SetupError(problem)
        own_packages = _site_packages(environment.folder)[0]
        link = own_packages / ADD_ON_LINK
        pins = self._home.scratch / "core.txt"
        try:
            link.unlink(missing_ok=True)
            _delete(environment.add_on)
            installed = output_of([python, "-I", "-m", "pip", "freeze"]).splitlines()  # the core stays as it is
            pins.write_text("\n".join(line for line in installed if re.fullmatch(r"[\w.-]+==\S+", line)), "utf-8")
            pip = [python, *PIP_INSTALL, "--prefix", str(environment.add_on), "--constraint", str(pins)]
            sources = torch_sources(target, nvidia_cards(), self._choices.build, self._choices.torch_index)
            steps.install_torch(0.55, pip, sources, self._home.folder)
            folders = _site_packages(environment.add_on)
            command = [*pip, "--requirement", str(requirements(LEARNING))]
            steps.run(0.85, "Installing the add-on", command, {"PYTHONPATH": os.pathsep.join(map(str, folders))})
            # Relative, since Python reads this file in the system's code page, and the environment may move.
            relative = (os.path.relpath(folder, own_packages) for folder in _site_packages(environment.add_on))
            link.write_text("\n".join(relative) + "\n", "ascii")
            verdict = self._test(0.9, environment, LEARNING)
            environment.record(LEARNING)
        except BaseException:
            link.unlink(missing_ok=True)
            shutil.rmtree(environment.add_on, ignore_errors=True)
            raise
        return verdict

    def install_learning(self) -> str:
        """The core may be in use meanwhile. An add-on that is there already is only tested."""
        current = self._home.current()
        if current is None:
            raise SetupError("The learning add-on needs the core. Install that first.")
        with self._workspace():
            if LEARNING in current.parts():
                return self._test(0.9, current, LEARNING)
            return self._add_learning(current)

    def remove(self) -> str:
        """Stop the backend, and delete its environments, any downloaded Python and pip's files."""
        home = self._home
        self._stop()
        for environment in (home.target, home.in_profile, home.staged, home.replaced):
            _delete(environment.folder)
        for folder in (home.python, home.scratch, home.downloads):
            _delete(folder)
        return "The environment was removed."
