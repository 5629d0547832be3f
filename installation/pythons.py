"""Finds the Pythons of this computer, and tells which can hold the backend."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

from .processes import output_of
from .systems import NEWEST, Target, why_no_core, why_no_torch

VERSIONS = ("3.12", "3.13", "3.11", "3.10", "3.14")  # by how sure it is that every wheel exists
_PROBE = """
import ensurepip, json, platform, sqlite3, ssl, sys, sysconfig, venv
assert sys.maxsize > 2**32 and sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
print(json.dumps([sys.platform, sysconfig.get_platform(), platform.machine(), sys.version_info[:2]]))
"""


class Python(NamedTuple):
    """An interpreter that has answered the probe, and the wheels that it takes."""

    path: str
    target: Target


def registered() -> list[str]:
    """The Pythons that Windows' registry lists (PEP 514)."""
    registry: Any = import_module("winreg")
    access = registry.KEY_READ | registry.KEY_WOW64_64KEY
    found = []

    def children(hive: Any, path: str) -> list[str]:
        try:
            with registry.OpenKey(hive, path, 0, access) as key:
                return [f"{path}\\{registry.EnumKey(key, n)}" for n in range(registry.QueryInfoKey(key)[0])]
        except OSError:
            return []

    for hive in (registry.HKEY_CURRENT_USER, registry.HKEY_LOCAL_MACHINE):
        for company in children(hive, r"Software\Python"):
            for tag in children(hive, company):
                with suppress(OSError), registry.OpenKey(hive, rf"{tag}\InstallPath", 0, access) as key:
                    try:
                        found.append(registry.QueryValueEx(key, "ExecutablePath")[0])
                    except OSError:
                        found.append(os.path.join(registry.QueryValueEx(key, "")[0], "python.exe"))
    return found


def candidates(system: str, variables: Mapping[str, str], prefix: str) -> list[str]:
    """Where Pythons are usually installed. `prefix` is that of QGIS's own; `sys.executable` may be QGIS itself."""
    folders = [folder for folder in variables.get("PATH", "").split(";" if system == "win32" else ":") if folder]
    if system == "win32":
        local = variables.get("LOCALAPPDATA", "")
        programs = variables.get("PROGRAMFILES", "")
        usual = []
        for version in VERSIONS:
            name = f"Python{version.replace('.', '')}"
            usual += [f"{local}/Python/pythoncore-{version}-64", f"{local}/Programs/Python/{name}"]
            usual += [f"{programs}/{name}", f"C:/{name}"]
        found = [*(f"{folder}/python.exe" for folder in (*usual, *folders)), *registered(), f"{prefix}/python.exe"]
        # The Store's Python redirects what it writes under AppData to a private folder, where QGIS would not find it.
        return [path for path in found if "windowsapps" not in path.lower()]
    if system == "darwin":
        frameworks = [f"/Library/Frameworks/Python.framework/Versions/{version}/bin" for version in VERSIONS]
        folders = [f for f in (*frameworks, "/opt/homebrew/bin", "/usr/local/bin", *folders) if ".app/" not in f]
        folders = [folder for folder in folders if folder != "/usr/bin"]  # which only offers to install Xcode
    else:
        folders = ["/usr/bin", "/usr/local/bin", *folders, f"{prefix}/bin"]
    return [f"{folder}/python{version}" for version in (*VERSIONS, "3") for folder in folders]


def examine(path: str) -> Python | None:
    """None unless it is an ordinary 64-bit CPython with venv, ssl and sqlite3."""
    try:
        system, build, machine, version = json.loads(output_of([path, "-I", "-c", _PROBE]).rpartition("\n")[2])
    except (ValueError, TypeError):
        return None
    return Python(os.path.normpath(path), Target.of(system, build, machine, tuple(version)))


def usable(paths: Iterable[str]) -> Iterator[Python]:
    """Those that can hold at least the core."""
    for path in dict.fromkeys(paths):
        if os.path.isfile(path) and (python := examine(path)) and not why_no_core(python.target):
            yield python


def osgeo4w_libraries(python: str) -> str | None:
    """For the Python inside QGIS on Windows, ROOT/apps/Python312, the folder with its SQLite and OpenSSL."""
    apps = os.path.dirname(os.path.dirname(python))
    libraries = os.path.join(os.path.dirname(apps), "bin")
    return libraries if os.path.isfile(os.path.join(libraries, "o4w_env.bat")) else None


def is_ideal(python: Python, machine: str) -> bool:
    """Every wheel exists for it, it runs natively, and it will outlast the next upgrade of QGIS."""
    target = python.target
    has_wheels = target.version <= NEWEST and not why_no_torch(target)
    return has_wheels and target.machine == machine and not osgeo4w_libraries(python.path)
