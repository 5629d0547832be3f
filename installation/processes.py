"""Starts other programs, free of QGIS's libraries and without a console window."""

from __future__ import annotations

import os
import queue
import re
import signal
import subprocess  # set-up runs Python and pip  # nosec B404
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)
_DROPPED = re.compile(
    r"PYTHON.*|PROJ_(LIB|DATA)|GDAL_(DATA|DRIVER_PATH)|GEOTIFF_CSV|QT_.*|LD_PRELOAD|__PYVENV_LAUNCHER__"
)
_LIBRARY_PATHS = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "DYLD_FRAMEWORK_PATH", "DYLD_FALLBACK_LIBRARY_PATH", "PATH")


def clean_environment() -> dict[str, str]:
    """This process's variables, without those that would lead a child to QGIS's Python, GDAL, PROJ or Qt."""
    environment = {name: value for name, value in os.environ.items() if not _DROPPED.fullmatch(name)}
    for name in set(_LIBRARY_PATHS) & set(environment):
        folders = environment[name].split(os.pathsep)
        environment[name] = os.pathsep.join(f for f in folders if not re.search("qgis|osgeo4w|grass", f, re.IGNORECASE))
    return environment


def backend_command(python: str | Path, module: str, *arguments: str) -> list[str]:
    """Runs the `main` of one of the backend's modules."""
    return [str(python), "-I", "-X", "utf8", str(Path(__file__).with_name("launch.py")), module, *arguments]


def output_of(command: Sequence[str]) -> str:
    """What a quick command prints; empty if it fails."""
    try:
        done = subprocess.run(  # no shell  # nosec B603
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=clean_environment(),
            timeout=20,
            creationflags=NO_WINDOW,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return done.stdout.decode("utf-8", "replace").strip() if done.returncode == 0 else ""


def run_logged(
    command: Sequence[str], variables: Mapping[str, str], log: Callable[[str], None], cancelled: Callable[[], bool]
) -> bool:
    """Passes each line that a long command prints to `log`. False if it fails, or is killed for being `cancelled`."""
    child = subprocess.Popen(  # no shell  # nosec B603
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**clean_environment(), "PYTHONUTF8": "1", "PYTHONUNBUFFERED": "1", **variables},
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
    try:
        while not cancelled():
            with suppress(queue.Empty):
                if (line := lines.get(timeout=0.1)) is None:
                    return child.wait() == 0
                log(line)
        return False
    finally:
        if child.poll() is None:
            with suppress(ProcessLookupError):
                if hasattr(os, "killpg"):
                    os.killpg(child.pid, signal.SIGKILL)
                else:
                    child.kill()
            child.wait()
