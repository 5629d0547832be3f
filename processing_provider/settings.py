"""Terrafold's entries in the Processing settings, and calls to the backend that they name."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsSettings
from qgis.PyQt.QtCore import QCoreApplication, QLockFile

from ..installation.environment import LEARNING, Home, find_interpreter
from ..installation.failures import SetupError
from .archive_names import for_backend
from .client import BACKEND, BackendError, Launch
from .compat import thread_pools
from .proxy import backend_variables

PYTHON = "TERRAFOLD_PYTHON"
DEVICE = "TERRAFOLD_DEVICE"
THREADS = "TERRAFOLD_THREADS"
MODEL_FOLDER = "TERRAFOLD_MODEL_FOLDER"
DEFAULTS = {PYTHON: "", DEVICE: "auto", THREADS: 0, MODEL_FOLDER: ""}


def tr(text: str) -> str:
    """Translates in the one context that all of the plugin's texts share."""
    return QCoreApplication.translate("Terrafold", text)


def value(name: str) -> Any:
    """Read from QgsSettings, where Processing keeps it, because `qgis_process` may not load Processing's own code."""
    return QgsSettings().value(f"Processing/Configuration/{name}", DEFAULTS[name], type(DEFAULTS[name]))


def register(group: str, icon: Any) -> None:
    """Adds the entries to Processing's options under the heading `group`, if Processing's Python code is there."""
    try:
        from processing.core.ProcessingConfig import ProcessingConfig, Setting
    except ImportError:
        return
    ProcessingConfig.settingIcons[group] = icon
    for name, label, kind in (
        (PYTHON, tr("Python of the backend (empty: the one that set-up made)"), Setting.STRING),
        (DEVICE, tr("Device (auto, cpu, cuda, mps)"), Setting.STRING),
        (THREADS, tr("Threads (0: every core)"), Setting.INT),
        (MODEL_FOLDER, tr("Folder of your models (empty: in the QGIS profile)"), Setting.FOLDER),
    ):
        setting = Setting(group, name, label, DEFAULTS[name], valuetype=kind)
        ProcessingConfig.addSetting(setting)
        setting.read()


def unregister() -> None:
    """Takes the entries out of Processing's options."""
    try:
        from processing.core.ProcessingConfig import ProcessingConfig
    except ImportError:
        return
    for name in set(DEFAULTS) & set(ProcessingConfig.settings):
        ProcessingConfig.removeSetting(name)


def profile_folder() -> Path:
    """Of the QGIS user profile that is in use."""
    return Path(QgsApplication.qgisSettingsDirPath())


def home() -> Home:
    """Where set-up keeps its environments for this profile."""
    return Home(profile_folder())


def installed_parts() -> list[str]:
    """Of the environment that set-up made."""
    current = home().current()
    return list(current.parts()) if current else []


def lacks_learning() -> bool:
    """False for a Python that the user named, since only the backend can tell what that has."""
    current = home().current()
    return current is not None and interpreter() == str(current.python) and LEARNING not in current.parts()


@contextmanager
def setup_lock() -> Iterator[None]:
    """One set-up at a time, also across QGIS windows. The lock of a process that has died is taken over."""
    home().folder.mkdir(parents=True, exist_ok=True)
    lock = QLockFile(str(home().folder / "setup.lock"))
    lock.setStaleLockTime(0)
    if not lock.tryLock(0):
        if lock.error() == QLockFile.LockError.LockFailedError:
            raise SetupError(tr("Set-up is running already. Wait for it to end."))
        raise SetupError(tr("Cannot write in {0}. Free some space there, then try again.").format(home().folder))
    try:
        yield
    finally:
        lock.unlock()


def model_folder() -> Path:
    """Where a model's bare file name is looked for. The folder may not exist yet."""
    return Path(value(MODEL_FOLDER) or profile_folder() / "terrafold" / "models")


def interpreter() -> str | None:
    """The backend's Python, or None if there is none."""
    return find_interpreter(value(PYTHON), home())


def run_options() -> dict[str, Any]:
    """The backend's `RunOptions`, as the settings have them."""
    threads = max(value(THREADS), 0) or None
    device = value(DEVICE).strip() or "auto"
    return {"threads": threads, "device": device, "model_folder": str(model_folder())}


def remedy() -> str:
    """The sentence that ends an error which set-up can mend. Dialogs look for it to offer set-up."""
    return tr("Choose Set up in the Raster menu's Terrafold entry, or run the algorithm terrafold:setup.")


def add_on_needed() -> str:
    """The message for a missing learning add-on, which differs while set-up is running."""
    try:
        with setup_lock():
            return f"{tr('This needs the learning add-on (PyTorch), which is not installed.')} {remedy()}"
    except (SetupError, OSError):
        return tr("This needs the learning add-on, which set-up is installing. Try again when that has ended.")


@contextmanager
def only_waiting() -> Iterator[None]:
    """QGIS's pools have one thread a core. A thread that only waits lends its place to others."""
    for pool in thread_pools():
        pool.releaseThread()
    try:
        yield
    finally:
        for pool in thread_pools():
            pool.reserveThread()


def launch() -> Launch:
    """The configured Python with QGIS's proxy. Raises BackendError if there is no Python."""
    if (python := interpreter()) is None:
        raise BackendError(tr("Terrafold's backend is not installed."), "NoBackend")
    return Launch(python, tuple(backend_variables().items()))


@contextmanager
def explained() -> Iterator[None]:
    """If there is no backend that works, the error says how to get one."""
    try:
        yield
    except BackendError as error:
        if error.kind == "AddOnError" and "remote files" not in str(error) and lacks_learning():
            raise BackendError(add_on_needed(), error.kind) from error
        if error.kind != "NoBackend":
            raise
        raise BackendError(f"{error} {remedy()}", error.kind) from error


def call(method: str, arguments: dict[str, Any], *callbacks: Any) -> dict[str, Any]:
    """`Backend.call` on the configured interpreter. The source of an archive layer stands for its archive."""
    named = {name: for_backend(value) for name, value in arguments.items()}
    with explained(), only_waiting():
        return BACKEND.call(launch(), method, named, *callbacks)
