"""Makes, repairs and removes the backend's isolated environment. It never touches QGIS's own packages."""

from __future__ import annotations

import os
import queue
import shutil
import signal
import subprocess  # set-up runs Python and pip  # nosec B404
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from .client import BACKEND, NO_WINDOW, BackendError
from .interpreter import PLUGIN_FOLDER, READY, clean_environment, python_in

TESTED_TORCH = "2.13.0"
VERSIONS = ("3.12", "3.13", "3.11", "3.10", "3.14")  # by how sure it is that every wheel exists
_PROBE = "import sys, venv, ensurepip, ssl; sys.exit(sys.version_info < (3, 10) or sys.maxsize < 2**32)"
NO_PYTHON = {
    "win32": "Install Python 3.12 (64-bit) from the Microsoft Store or from Python's own installer",
    "darwin": "Install Python 3.12 with Python's own installer or Homebrew; the one inside QGIS cannot be used",
    "linux": "Install the packages python3 and python3-venv",
}


def candidates(platform: str, environment: Mapping[str, str], prefix: str) -> list[str]:
    """Where Pythons are usually installed. `prefix` is that of QGIS's own; `sys.executable` may be QGIS itself."""
    folders = [folder for folder in environment.get("PATH", "").split(";" if platform == "win32" else ":") if folder]
    if platform == "win32":
        local, programs = environment.get("LOCALAPPDATA", ""), environment.get("PROGRAMFILES", "")
        roots = [f"{local}/Programs/Python", programs, "C:"]
        installed = [f"{root}/Python{version.replace('.', '')}/python.exe" for version in VERSIONS for root in roots]
        # The Store's python.exe only opens the Store; its versioned names exist once Python is really there.
        store = [f"{local}/Microsoft/WindowsApps/python{version}.exe" for version in VERSIONS]
        on_path = [f"{folder}/python.exe" for folder in folders if "WindowsApps" not in folder]
        return [*installed, *store, *on_path, f"{prefix}/python.exe"]
    if platform == "darwin":
        frameworks = [f"/Library/Frameworks/Python.framework/Versions/{version}/bin" for version in VERSIONS]
        folders = [f for f in (*frameworks, "/opt/homebrew/bin", "/usr/local/bin", *folders) if ".app/" not in f]
        folders = [folder for folder in folders if folder != "/usr/bin"]  # which only offers to install Xcode
    else:
        folders = ["/usr/bin", "/usr/local/bin", *folders, f"{prefix}/bin"]
    return [f"{folder}/python{version}" for version in (*VERSIONS, "3") for folder in folders]


def is_suitable(python: str) -> bool:
    try:
        done = subprocess.run(  # no shell  # nosec B603
            [python, "-I", "-c", _PROBE],
            env=clean_environment(),
            capture_output=True,
            timeout=20,
            creationflags=NO_WINDOW,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0


def find_python() -> str:
    for python in dict.fromkeys(candidates(sys.platform, os.environ, sys.base_prefix)):
        if os.path.isfile(python) and is_suitable(python):
            return os.path.normpath(python)
    remedy = NO_PYTHON.get(sys.platform, NO_PYTHON["linux"])
    raise BackendError(f"No 64-bit Python 3.10 or later with venv was found. {remedy}, then try again.", "Setup")


def remove(folder: Path) -> None:
    BACKEND.stop()
    try:
        (folder / READY).unlink(missing_ok=True)
        if folder.exists():
            shutil.rmtree(folder)
    except OSError as error:
        raise BackendError(f"Cannot remove {folder}: {error.strerror}. Close other QGIS windows.", "Setup") from error


class Installer:
    def __init__(
        self, log: Callable[[str], None], progress: Callable[[float, str], None], cancelled: Callable[[], bool]
    ) -> None:
        self._log, self._progress, self._cancelled = log, progress, cancelled

    def _run(self, *command: str) -> bool:
        child = subprocess.Popen(  # no shell  # nosec B603
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**clean_environment(), "PYTHONUTF8": "1", "PYTHONUNBUFFERED": "1"},
            encoding="utf-8",
            errors="replace",
            creationflags=NO_WINDOW,
            start_new_session=True,
        )
        lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()

        def read() -> None:
            for line in child.stdout or ():
                lines.put(line.rstrip())
            lines.put(None)

        threading.Thread(target=read, daemon=True).start()
        while not self._cancelled():
            with suppress(queue.Empty):
                if (line := lines.get(timeout=0.1)) is None:
                    return child.wait() == 0
                self._log(line)
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL) if hasattr(os, "killpg") else child.kill()
        child.wait()
        raise BackendError("Set-up was cancelled.", "Cancelled")

    def _step(self, share: float, stage: str, *commands: list[str]) -> None:
        """Runs the commands until one works."""
        self._progress(share, stage)
        if not any(self._run(*command) for command in commands):
            raise BackendError(
                f"{stage} failed. The log names the cause; check the network and the free space.", "Setup"
            )

    def install(self, folder: Path, python: str, cuda: bool, torch_index: str) -> str:
        """Also repairs. An environment that works is only replaced once its successor does. Returns the self-test."""
        python = python or find_python()
        if not is_suitable(python):
            raise BackendError(f"{python} is not a 64-bit Python 3.10 or later with venv. Choose another.", "Setup")
        if cuda and sys.platform != "linux" and not torch_index:
            raise BackendError("Here the CUDA build needs PyTorch's package index, which its website gives.", "Setup")
        earlier = folder.with_name(f"{folder.name}-earlier")
        if (folder / READY).exists():
            remove(earlier)
            folder.rename(earlier)
        remove(folder)
        try:
            verdict = self._build(folder, python, cuda, torch_index)
        except BaseException:
            remove(folder)
            if earlier.exists():
                earlier.rename(folder)
            raise
        shutil.rmtree(earlier, ignore_errors=True)
        return verdict

    def _build(self, folder: Path, python: str, cuda: bool, torch_index: str) -> str:
        self._step(0.02, "Making the environment", [python, "-I", "-m", "venv", str(folder)])
        own = str(python_in(folder))
        pip = [own, "-m", "pip", "install", "--no-input", "--disable-pip-version-check", "--only-binary", ":all:"]
        source = [f"--index-url={torch_index}"] if torch_index else []
        # The plain build is CPU-only on Windows and macOS. On Linux it has CUDA, and also runs without.
        builds = [f"torch=={TESTED_TORCH}+cpu"] * (sys.platform == "linux" and not cuda) + [
            f"torch=={TESTED_TORCH}",
            "torch",
        ]
        self._step(0.08, "Installing PyTorch", *([*pip, *source, build] for build in builds))
        self._step(
            0.45, "Installing the other packages", [*pip, "--requirement", str(PLUGIN_FOLDER / "requirements.txt")]
        )
        reply = BACKEND.call(
            own, "selftest", {}, lambda share, stage: self._progress(0.8 + 0.2 * share, stage), self._cancelled
        )
        (folder / READY).touch()
        return reply["result"]
