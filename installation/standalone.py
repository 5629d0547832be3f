"""Gets a Python for a computer that has none: a build of python-build-standalone, pinned by its checksum.

uv installs the same builds, but getting uv needs a Python with pip, which is what is missing.
"""

from __future__ import annotations

import hashlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from urllib.parse import quote

from .failures import NETWORK, SetupError

VERSION = "3.12.16"
RELEASE = "20261215"
RELEASES = "https://github.com/astral-sh/python-build-standalone/releases/download"
BUILDS = {  # by system and machine: the build's name, and the SHA-256 of its file
    ("win32", "x86_64"): ("x86_64-pc-windows-msvc", "51ce1061f62891598a63d3adefd55d4e6381ac82f2d2dbc7fe352511789831da"),
    ("darwin", "arm64"): ("aarch64-apple-darwin", "608715a9847420a9928bdf8d2fb8138b85fdd688880a5f957c25513160597255"),
    ("darwin", "x86_64"): ("x86_64-apple-darwin", "c6383b7e07bfda82bde259e716b1a66b57e794601bc883c4a60a14d5685fa995"),
    ("linux", "arm64"): (
        "aarch64-unknown-linux-gnu",
        "377068f63325422b75679c9c1b3f9a73d5630ea545b289cfe4bc6b969dfd1c20",
    ),
    ("linux", "x86_64"): (
        "x86_64-unknown-linux-gnu",
        "482ab7e324d42b0701f9ae88a8a86e9591b84a9a89d69e91d760796474609aad",
    ),
}
Download = Callable[[str], bytes]  # raises SetupError


def executable(folder: Path, system: str) -> Path:
    """The interpreter of a build that is unpacked as `folder`. `system` is as `sys.platform`."""
    return folder / ("python.exe" if system == "win32" else "bin/python3")


def fetch(folder: Path, scratch: Path, system: str, machine: str, download: Download) -> Path:
    """Unpacks Python as `folder`, which appears whole or not at all. TERRAFOLD_PYTHON_MIRROR replaces RELEASES."""
    if (system, machine) not in BUILDS:
        raise SetupError(f"There is no Python to download for {system} on {machine}.")
    build, checksum = BUILDS[system, machine]
    name = f"cpython-{VERSION}+{RELEASE}-{build}-install_only_stripped.tar.gz"
    releases = os.environ.get("TERRAFOLD_PYTHON_MIRROR") or RELEASES
    data = download(f"{releases.rstrip('/')}/{RELEASE}/{quote(name)}")
    if hashlib.sha256(data).hexdigest() != checksum:
        raise SetupError("The Python that was downloaded is not the expected file, and was not used.", NETWORK)
    (scratch / name).write_bytes(data)
    shutil.unpack_archive(scratch / name, scratch)
    shutil.rmtree(folder, ignore_errors=True)
    (scratch / "python").rename(folder)
    return executable(folder, system)
