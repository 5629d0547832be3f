"""The decisions for systems that cannot be run here. scripts/platforms/wheels.py holds them to PyPI's wheels."""

import contextlib
import os
import sys
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import psutil
import pytest

import terrafold
from terrafold.backend import executors, output
from terrafold.installation import graphics, pythons, systems
from terrafold.installation.environment import Home
from terrafold.installation.failures import explain
from terrafold.installation.graphics import Card, torch_sources
from terrafold.installation.pythons import Python, candidates, is_ideal
from terrafold.installation.systems import Target, why_no_core, why_no_torch


def registry(values):
    """A stand-in for winreg, from the values of each key."""

    def children(key):
        return sorted({path[len(key) + 1 :].split("\\")[0] for path in values if path.startswith(key + "\\")})

    def open_key(hive, path, *_):
        if (key := f"{hive}\\{path}") not in values and not children(key):
            raise FileNotFoundError(key)
        return contextlib.nullcontext(key)

    def query(key, name):
        if name not in values[key]:
            raise FileNotFoundError(name)
        return values[key][name], 1

    return SimpleNamespace(
        HKEY_CURRENT_USER="HKCU",
        HKEY_LOCAL_MACHINE="HKLM",
        KEY_READ=1,
        KEY_WOW64_64KEY=2,
        OpenKey=open_key,
        EnumKey=lambda key, number: children(key)[number],
        QueryInfoKey=lambda key: (len(children(key)), 0, 0),
        QueryValueEx=query,
    )


def test_where_python_is_looked_for_on_windows(monkeypatch):
    keys = {
        r"HKCU\Software\Python\PythonCore\3.13\InstallPath": {"ExecutablePath": "E:/Own/python.exe"},
        r"HKCU\Software\Python\PyLauncher\Settings": {},
        r"HKCU\Software\Python\PythonCore\3.11\InstallPath": {"ExecutablePath": "C:/WindowsApps/PSF/python.exe"},
        r"HKLM\Software\Python\ContinuumAnalytics\Anaconda\InstallPath": {"": "F:/Anaconda"},
    }
    monkeypatch.setitem(sys.modules, "winreg", registry(keys))
    variables = {"LOCALAPPDATA": "C:/Local", "PATH": "C:/Local/Microsoft/WindowsApps;D:/Tools"}
    found = candidates("win32", variables, "C:/OSGeo4W/apps/Python312")
    folders = ("C:/Local/Python/pythoncore-3.14-64", "C:/Local/Programs/Python/Python312", "D:/Tools", "E:/Own")
    assert {f"{folder}/python.exe" for folder in (*folders, "F:/Anaconda")} <= set(found)
    assert found[-1] == "C:/OSGeo4W/apps/Python312/python.exe" and not any("WindowsApps" in path for path in found)


def test_where_python_is_looked_for_on_macos():
    found = candidates("darwin", {"PATH": "/Applications/QGIS.app/Contents/MacOS/bin:/usr/bin"}, "")
    assert "/opt/homebrew/bin/python3" in found
    assert not any("QGIS.app" in path or path.startswith("/usr/bin") for path in found)


def test_a_python_is_known_by_its_build_and_not_by_the_hardware(monkeypatch):
    assert Target.of("win32", "win-amd64", "ARM64", (3, 12)).machine == "x86_64"
    assert "x64 Python works" in why_no_core(Target.of("win32", "win-arm64", "ARM64", (3, 12)))
    monkeypatch.setattr(systems, "output_of", lambda command: "1")  # Apple silicon
    under_rosetta = Python("python3", Target.of("darwin", "macosx-10.13-universal2", "x86_64", (3, 12)))
    assert not is_ideal(under_rosetta, systems.best_machine("darwin")) and is_ideal(under_rosetta, "x86_64")
    assert pythons.examine(sys.executable).target == systems.this_python()


def test_an_intel_mac_gets_what_has_wheels():
    py312, py313, py314 = (Target("darwin", "x86_64", (3, minor)) for minor in (12, 13, 14))
    assert not why_no_core(py312) and not why_no_torch(py312)
    assert not why_no_core(py313) and "Python 3.12" in why_no_torch(py313) and "Python 3.12" in why_no_core(py314)
    assert not is_ideal(Python("python3", py313), "x86_64")


@pytest.mark.parametrize(
    ("system", "card", "builds"),
    [
        ("linux", None, ["cpu", "pypi"]),
        ("linux", (8.6, 590), ["pypi", "cpu"]),
        ("linux", (8.6, 550), ["cu126", "cpu", "pypi"]),
        ("linux", (6.1, 580), ["cu126", "cpu", "pypi"]),
        ("linux", (3.7, 470), ["cpu", "pypi"]),
        ("linux", (12.0, 570), ["cpu", "pypi"]),
        ("win32", None, ["pypi"]),
        ("win32", (7.5, 581), ["cu130", "pypi"]),
        ("darwin", None, ["pypi"]),
    ],
)
def test_the_build_for_the_hardware(system, card, builds, monkeypatch):
    monkeypatch.delenv("TERRAFOLD_TORCH_INDEXES", raising=False)
    sources = torch_sources(Target(system, "x86_64", (3, 12)), [Card("", *card)] if card else [])
    assert list(dict.fromkeys(source.arguments[-1].partition("+")[2] or "pypi" for source in sources)) == builds
    for *index, wanted in (source.arguments for source in sources):
        assert index in ([], [f"--index-url={graphics.TORCH_INDEXES}/{wanted.partition('+')[2]}"])


def test_cards_are_read_from_nvidia_smi(monkeypatch):
    monkeypatch.setattr(graphics, "output_of", lambda _: "Tesla T4, 7.5, 580.65.06\r\nQuadro K620, [N/A], 391.35")
    assert graphics.nvidia_cards() == [Card("Tesla T4", 7.5, 580)]


def test_the_longest_path_of_torch_fits_on_windows():
    user, longest = "C:/Users/" + "u" * 20, 167
    profiles = (Path(f"{user}/AppData/Roaming/QGIS/QGIS3/profiles/{name}") for name in ("default", "x" * 60))
    first, second = (Home(profile, "win32", {"LOCALAPPDATA": f"{user}/AppData/Local"}) for profile in profiles)
    for environment in (first.target, first.staged, second.target):
        assert len(str(PureWindowsPath(str(environment.add_on), "Lib", "site-packages", "x" * longest))) < 260
    assert first.folder != second.folder


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("ImportError: DLL load failed while importing _typeconv: A module could not be found.", "Visual C++"),
        ("ERROR: Could not install packages due to an OSError: [WinError 112] Not enough space", "disk is full"),
        ("WARNING: Retrying after connection broken by 'SSLError([SSL: CERTIFICATE_VERIFY_FAILED])'", "PIP_CERT"),
        ("WARNING: Retrying after connection broken by 'NewConnectionError'\nERROR: No matching distribution", "proxy"),
    ],
)
def test_a_failure_of_set_up_gets_its_remedy(line, remedy):
    assert remedy in str(explain("Installing", line.splitlines()))


def test_memory_limits_the_processes_without_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(executors, "thread_count", lambda *_: 16)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=5 << 30))
    assert executors.process_count(None, 100) == 3


@pytest.fixture
def held(monkeypatch):
    """The files that another program has open, which Windows then refuses to replace."""
    files, replace = set(), os.replace

    def like_windows(source, target):
        if Path(target) in files:
            error = PermissionError(13, "The process cannot access the file")
            error.winerror = 32
            raise error
        replace(source, target)

    monkeypatch.setattr(output, "WINDOWS", True)
    monkeypatch.setattr(output, "PATIENCE", (0, 0))
    monkeypatch.setattr(os, "replace", like_windows)
    return files


@pytest.mark.parametrize("suffix", ["", ".aux.xml"])
def test_an_output_that_is_open_is_refused_before_the_work(held, archive, tmp_path, suffix):
    (target := tmp_path / f"open.tif{suffix}").write_text("earlier")
    held.add(target)
    stages = []
    with pytest.raises(terrafold.OutputError, match=r"open in a program such as QGIS.*Remove its layer"):
        terrafold.decompress(archive, tmp_path / "open.tif", progress=lambda share, stage: stages.append(stage))
    assert not stages and target.read_text() == "earlier"


def test_an_output_that_is_opened_meanwhile_is_left_whole_and_an_open_catalog_is_updated(held, source, tmp_path):
    (target := tmp_path / "a.tfold").write_text("earlier")
    with pytest.raises(terrafold.OutputError, match="open in a program"):
        terrafold.compress(source, target, progress=lambda *_: held.add(target))
    assert target.read_text() == "earlier" and not list(tmp_path.glob(".*partial*"))
    terrafold.index(catalog := tmp_path / "c.gpkg", source)
    held.add(catalog)
    assert terrafold.index(catalog, source).unchanged == 1
