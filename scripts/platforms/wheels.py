"""Resolves the requirements for each system and Python, and holds set-up's rules to the wheels that exist.

It prints a table, and the longest path that set-up makes on Windows. It needs PyPI, and about 400 MB of downloads.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path, PureWindowsPath

from terrafold.installation.environment import CORE, LEARNING, Home, requirements
from terrafold.installation.graphics import TORCH_RANGE
from terrafold.installation.systems import Target, why_no_core, why_no_torch

SYSTEMS = {  # with uv's name for each
    "Windows x64": ("win32", "x86_64", "x86_64-pc-windows-msvc"),
    "Windows arm64": ("win32", "arm64", "aarch64-pc-windows-msvc"),
    "macOS 14 arm64": ("darwin", "arm64", "aarch64-apple-darwin"),
    "macOS 14 x64": ("darwin", "x86_64", "x86_64-apple-darwin"),
    "Linux x64": ("linux", "x86_64", "x86_64-manylinux_2_28"),
    "Linux arm64": ("linux", "arm64", "aarch64-manylinux_2_28"),
}
MINORS = range(10, 15)
USER = "C:/Users/" + "u" * 20
MAX_PATH = 260  # with the closing NUL


def resolve(platform: str, minor: int, lines: list[str]) -> dict[str, str]:
    """The version of each package; empty if there is no set of wheels."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "-", "--quiet", "--system-certs", "--only-binary", ":all:"]
    command += ["--python-platform", platform, "--python-version", f"3.{minor}", "--no-python-downloads"]
    variables = {**os.environ, "MACOSX_DEPLOYMENT_TARGET": "14.0"}
    done = subprocess.run(command, input="\n".join(lines), env=variables, capture_output=True, text=True)
    if done.returncode and "No solution found" not in done.stderr:
        raise RuntimeError(done.stderr)
    return dict(re.findall(r"^([\w.-]+)==(\S+)", done.stdout, re.MULTILINE))


def staged_versions(platform: str, minor: int) -> tuple[dict[str, str], dict[str, str]]:
    """The core, and then the add-on with the core's versions held, as set-up installs them."""
    core = resolve(platform, minor, requirements(CORE).read_text().splitlines())
    pins = [f"{name}=={version}" for name, version in core.items()]
    add_on = [*requirements(LEARNING).read_text().splitlines(), TORCH_RANGE]
    return core, resolve(platform, minor, pins + add_on) if core else {}


def cell(system: str, machine: str, platform: str, minor: int) -> str:
    """What set-up can install for this system and Python. Exits if that contradicts its rules."""
    target = Target(system, machine, (3, minor))
    core, whole = staged_versions(platform, minor)
    if bool(core) == bool(why_no_core(target)) or (core and bool(whole) == bool(why_no_torch(target))):
        sys.exit(f"installation/systems.py is out of date for {platform} and Python 3.{minor}.")
    if not whole:
        return "core" if core else "none"
    torch, numpy = (tuple(map(int, whole[name].split(".")[:2])) for name in ("torch", "numpy"))
    if torch < (2, 3) and numpy >= (2, 0):  # its metadata does not say so
        sys.exit(f"torch {whole['torch']} needs NumPy 1, and gets {whole['numpy']} on {platform}.")
    return f"torch {whole['torch']}, NumPy {numpy[0]}"


def installed_names(wheel: Path) -> list[str]:
    """Below site-packages, with the files that Python compiles."""
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    compiled = (re.sub(r"([^/]*)\.py$", r"__pycache__/\1.cpython-312.pyc", name) for name in names)
    return [*names, *compiled]


def longest_windows_path() -> str:
    """Of all files that set-up installs, for a user whose name has 20 characters."""
    core, whole = staged_versions(SYSTEMS["Windows x64"][2], 12)
    profile = Path(f"{USER}/AppData/Roaming/QGIS/QGIS3/profiles/default")
    home = Home(profile, "win32", {"LOCALAPPDATA": f"{USER}/AppData/Local"})
    paths = []
    for name, version in whole.items():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary", ":all:", "--dest", folder]
            command += ["--platform", "win_amd64", "--python-version", "3.12", f"{name}=={version}"]
            subprocess.run(command, check=True, capture_output=True)
            (wheel,) = Path(folder).glob("*.whl")
            for environment in (home.target, home.staged):
                prefix = environment.folder if name in core else environment.add_on
                paths += [
                    str(PureWindowsPath(str(prefix), "Lib/site-packages", file)) for file in installed_names(wheel)
                ]
    return max(paths, key=len)


def main() -> None:
    """Print the table and the longest path, and fail if Windows would refuse that."""
    print("| System |", " | ".join(f"3.{minor}" for minor in MINORS), "|")
    for title, system in SYSTEMS.items():
        print(f"| {title} |", " | ".join(cell(*system, minor) for minor in MINORS), "|", flush=True)
    path = longest_windows_path()
    print(f"The longest path on Windows has {len(path)} characters: {path}")
    if len(path) >= MAX_PATH:
        sys.exit("That is too long.")


if __name__ == "__main__":
    main()
