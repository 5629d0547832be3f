"""Which systems and Pythons have wheels of the backend's packages. scripts/platforms/wheels.py checks these rules."""

from __future__ import annotations

import platform
import re
import sys
import sysconfig
from typing import NamedTuple

from .processes import output_of

OLDEST = (3, 10)
NEWEST = (3, 14)
_MACHINES = {"amd64": "x86_64", "x86_64": "x86_64", "arm64": "arm64", "aarch64": "arm64"}


class Target(NamedTuple):
    """What decides which wheels a Python takes."""

    system: str  # as sys.platform
    machine: str  # "x86_64", "arm64", or another
    version: tuple[int, int]

    @staticmethod
    def of(system: str, build: str, machine: str, version: tuple[int, int]) -> Target:
        """From sysconfig's platform and platform's machine. On Windows the latter is the hardware, not the build."""
        name = (build.rpartition("-")[2] if system == "win32" else machine).lower()
        return Target(system, _MACHINES.get(name, name), version)


def this_python() -> Target:
    """The target of the interpreter that is running."""
    return Target.of(sys.platform, sysconfig.get_platform(), platform.machine(), sys.version_info[:2])


def best_machine(system: str) -> str:
    """The processor that the backend's Python should be built for, which need not be that of QGIS."""
    if system == "win32":
        return "x86_64"  # on ARM too, in emulation: see `why_no_core`
    if system == "darwin" and output_of(["/usr/sbin/sysctl", "-n", "hw.optional.arm64"]) == "1":
        return "arm64"  # under Rosetta, an Intel QGIS is told that it runs on Intel
    return this_python().machine


def why_no_core(target: Target) -> str:
    """Empty if the core's wheels exist, or may: a Python newer than NEWEST is left to pip."""
    if target.version < OLDEST:
        return "Terrafold needs Python 3.10 or later."
    if target.machine not in ("x86_64", "arm64"):
        return f"Terrafold needs a 64-bit Python for Intel, AMD or ARM, not one for {target.machine}."
    if target[:2] == ("win32", "arm64"):
        return "pyogrio has no build for Windows on ARM. An x64 Python works there."
    if target[:2] == ("darwin", "x86_64") and target.version >= (3, 14):
        return "Numba has no build for Intel Macs with Python 3.14 or later. Python 3.12 works there."
    return ""


def why_no_torch(target: Target) -> str:
    """Empty if PyTorch has a wheel."""
    if target[:2] == ("darwin", "x86_64") and target.version >= (3, 13):
        return "PyTorch has no build for Intel Macs with Python 3.13 or later. Set up with Python 3.12 to get it."
    return ""


def load_remedy(error: str) -> str:
    """For a package that is installed and does not import."""
    if re.search(r"WinError (1114|126|127)\b|DLL load failed", error):
        return (
            "Install the latest Microsoft Visual C++ Redistributable for x64 "
            "(https://aka.ms/vc14/vc_redist.x64.exe), restart QGIS, and try again."
        )
    return "Repair the environment in Raster → Terrafold → Set up, or install the package again with pip."
