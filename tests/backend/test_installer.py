"""Set-up with a real pip against indexes on loopback. Every profile has spaces and letters beyond ASCII in its path."""

import hashlib
import io
import os
import subprocess
import sys
import tarfile
import urllib.request
from pathlib import Path

import pytest

from stand_in import LENT_TORCH, PACKAGES, PYTHON, stand_in_index
from terrafold.installation import installer as module
from terrafold.installation import standalone, steps
from terrafold.installation.environment import CORE, LEARNING, READY, Home
from terrafold.installation.failures import NETWORK, SetupError
from terrafold.installation.graphics import Card
from terrafold.installation.installer import Choices, Installer
from terrafold.installation.processes import backend_command
from terrafold.installation.steps import Steps
from terrafold.installation.systems import this_python

pytestmark = pytest.mark.slow


@pytest.fixture
def index(tmp_path, monkeypatch):
    with stand_in_index(tmp_path / "plugin", monkeypatch) as served:
        yield served


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path / "Zoë Müller" / "プロファイル 1")


def lend_pip(environment):
    """This checkout's pip, which is compiled already. ensurepip takes seconds to unpack and compile another."""
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "pip").symlink_to(PACKAGES / "pip")
    return True


@pytest.fixture
def quick(monkeypatch):
    """A self-test that only imports, and a lent pip, for the tests that are about something else."""
    run_logged = steps.run_logged

    def run_or_lend(command, *others):
        return lend_pip(Path(command[0]).parents[1]) if "ensurepip" in command else run_logged(command, *others)

    monkeypatch.setattr(steps, "run_logged", run_or_lend)
    script = "import sys; [__import__({'core': 'tqdm', 'learning': 'torch'}[p]) for p in sys.argv[1:]]; print('works')"
    monkeypatch.setattr(module, "backend_command", lambda python, _, *parts: [str(python), "-c", script, *parts])


@pytest.fixture
def empty_torch(index, quick):
    index.add("whl/cpu", "torch", "2.13.0+cpu", {"torch/__init__.py": ""})


def download(url):
    try:
        with urllib.request.urlopen(url) as reply:
            return reply.read()
    except OSError as error:
        raise SetupError(f"The download failed: {error}.", NETWORK) from error


def installer(home, cancelled=bool, **choices):
    return Installer(home, Choices(**choices), Steps(cancelled=cancelled), download, lambda: None)


def imports(home, name):
    return subprocess.run([home.current().python, "-I", "-c", f"import {name}"], capture_output=True).returncode == 0


def test_the_core_works_alone_and_the_add_on_follows(home, index, source, tmp_path):
    def terrafold(*arguments):
        command = backend_command(home.current().python, "cli", *map(str, arguments))
        return subprocess.run(command, capture_output=True, encoding="utf-8")

    assert installer(home).install_core().startswith("Terrafold works")
    assert list(home.current().parts()) == [CORE] and not imports(home, "torch")
    assert "ratio 10" in terrafold("compress", source, tmp_path / "a.tfold").stdout
    (line,) = terrafold("index", tmp_path / "c.gpkg", source).stderr.splitlines()
    assert "needs the learning add-on" in line and "Set up" in line

    assert "add-on works" in installer(home).install_learning()
    assert "/whl/cpu/torch" in index.served[-1] and not home.current().is_outdated()
    assert "patches" in terrafold("index", tmp_path / "c.gpkg", source).stdout
    assert os.listdir(home.folder) == ["environment"]
    installer(home).remove()
    assert home.current() is None and not os.listdir(home.folder)


def test_a_lost_connection_in_either_stage_then_the_next_try(home, index, empty_torch):
    index.cut = "lent_core"
    with pytest.raises(SetupError, match="core failed: the connection failed"):
        installer(home).install_core()
    assert home.current() is None and not home.staged.folder.exists()
    index.cut = "torch"
    index.add("simple", "torch", "2.13.0", {"torch/__init__.py": ""})
    installer(home).install_core()
    with pytest.raises(SetupError, match="the connection failed"):
        installer(home).install_learning()
    assert not any("/simple/torch" in path for path in index.served)  # gigabytes, over a connection that breaks
    assert imports(home, "tqdm") and not imports(home, "torch") and list(home.current().parts()) == [CORE]
    index.cut = ""
    installer(home).install_learning()
    assert imports(home, "torch")

    with pytest.raises(SetupError, match="as it was"):  # a repair, whose add-on cannot be had
        installer(home, torch_index=f"{index.url}/nothing").install_core()
    assert imports(home, "torch") and list(home.current().parts()) == [CORE, LEARNING]


def test_a_cancel_in_either_stage_then_the_next_try(home, index, empty_torch):
    for index.stall, step in (("lent_core", Installer.install_core), ("torch", Installer.install_learning)):
        before = sorted(home.folder.rglob("*.pth")), sorted(home.folder.glob("*"))
        index.stalled.clear()
        with pytest.raises(SetupError, match="cancelled"):
            step(installer(home, index.stalled.is_set))
        assert (sorted(home.folder.rglob("*.pth")), sorted(home.folder.glob("*"))) == before
        index.stall = ""
        step(installer(home))
    assert imports(home, "torch")


def test_a_disk_that_is_full_or_fills_then_the_next_try(home, index, empty_torch, monkeypatch):
    home.folder.mkdir(parents=True)
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=60m", "tmpfs", home.folder], capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted")
    try:
        with pytest.raises(SetupError, match=r"needs 1.2 GB .* has 0.1\. Free some space"):
            installer(home).install_core()
        for checker in (module, steps):
            monkeypatch.setattr(checker, "check_space", lambda *_: None)
        installer(home).install_core()
        index.add("whl/cpu", "torch", "2.13.0+cpu", {"torch/__init__.py": "", "torch/large.so": bytes(80 << 20)})
        with pytest.raises(SetupError, match="the disk is full"):
            installer(home).install_learning()
        assert imports(home, "tqdm") and not home.current().add_on.exists()
        subprocess.run(["mount", "-o", "remount,size=200m", home.folder], check=True)
        installer(home).install_learning()
        assert imports(home, "torch")
    finally:
        subprocess.run(["umount", "--lazy", home.folder], check=True)


def test_the_build_for_the_card_then_pypi_and_a_broken_one_is_taken_out(home, index, quick, monkeypatch):
    index.files = {path: data for path, data in index.files.items() if "/whl/" not in path}
    index.add("whl/cu126", "torch", "2.13.0+cu126", {"torch/__init__.py": "raise OSError('no libcudart')"})
    index.add("simple", "torch", "2.13.0", {"torch/__init__.py": ""})
    monkeypatch.setattr(module, "nvidia_cards", lambda: [Card("GeForce GTX 1080", 6.1, 550)])
    installer(home).install_core()
    with pytest.raises(SetupError, match="no libcudart"):
        installer(home).install_learning()
    assert list(home.current().parts()) == [CORE] and not home.current().add_on.exists()
    installer(home, build="cpu").install_learning()
    assert "/simple/torch" in index.served[-1] and imports(home, "torch")


def test_an_environment_of_the_release_is_used_and_upgraded_in_place(home, index, monkeypatch):
    index.add("simple", "torch", "2.13.0", {"torch/__init__.py": LENT_TORCH})
    index.add("simple", "faiss-cpu", "1.9", {"faiss/__init__.py": ""})
    released = home.in_profile
    subprocess.run([PYTHON, "-m", "venv", "--without-pip", released.folder], check=True)
    lend_pip(released.folder)
    subprocess.run([released.python, "-m", "pip", "install", "-q", "lent-core", "torch", "faiss-cpu"], check=True)
    (released.folder / READY).touch()
    on_windows = Home(released.folder.parents[1], "win32", {"LOCALAPPDATA": "C:/Local"})
    assert home.current() == on_windows.current() == released and released.is_outdated()
    index.served.clear()
    assert "upgraded" in installer(home).install_core()
    assert not released.is_outdated() and list(released.parts()) == [CORE, LEARNING]
    assert not index.served and not imports(home, "faiss")


def test_without_a_python_one_is_downloaded_and_checked(home, index, quick, monkeypatch):
    monkeypatch.setattr(module, "candidates", lambda *_: ["/nowhere/python3", "/bin/false"])
    with pytest.raises(SetupError, match=r"No suitable Python.*404.*python3-venv"):
        installer(home).install_core()
    packed, script = io.BytesIO(), f'#!/bin/sh\nexec "{PYTHON}" "$@"\n'.encode()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        entry = tarfile.TarInfo("python/bin/python3")
        entry.size, entry.mode = len(script), 0o755
        archive.addfile(entry, io.BytesIO(script))
    key = sys.platform, this_python().machine
    name = f"cpython-{standalone.VERSION}+{standalone.RELEASE}-{standalone.BUILDS[key][0]}-install_only_stripped"
    index.files[f"/python/{standalone.RELEASE}/{name}.tar.gz"] = packed.getvalue()
    with pytest.raises(SetupError, match="not the expected file"):
        installer(home).install_core()
    assert not home.python.exists()
    standalone.BUILDS[key] = standalone.BUILDS[key][0], hashlib.sha256(packed.getvalue()).hexdigest()
    installer(home).install_core()
    assert (home.python / "bin" / "python3").exists() and imports(home, "tqdm")


def test_the_python_of_osgeo4w_is_the_last_resort_and_gets_its_libraries(home, index, quick, tmp_path, monkeypatch):
    root = tmp_path / "QGIS é"
    (root / "bin").mkdir(parents=True)
    (root / "bin" / "o4w_env.bat").touch()
    (python := root / "apps" / "Python312" / "python.exe").parent.mkdir(parents=True)
    python.symlink_to(PYTHON.resolve())
    monkeypatch.setattr(module, "candidates", lambda *_: [str(python)])
    made, added = installer(home), []
    with made._workspace():
        chosen = made._python()
        monkeypatch.setattr(made._steps, "run", lambda _, stage, command: "venv" in command and subprocess.run(command))
        made._create(home.target, chosen)
    monkeypatch.setattr(os, "add_dll_directory", added.append, raising=False)
    exec(next(home.target.folder.rglob("osgeo4w.pth")).read_text("ascii"), {})
    assert Path(chosen.path) == python and added == [str(root / "bin")]


def test_a_python_that_will_not_do_is_named(home, index):
    with pytest.raises(SetupError, match=r"/bin/false is not a 64-bit Python 3\.10"):
        installer(home, python="/bin/false").install_core()
