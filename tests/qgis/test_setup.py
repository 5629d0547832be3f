import pytest
from qgis.core import QgsProcessingException
from scenes import ROOT, trigger

from terrafold.processing_provider import installer, interpreter, settings

PYTHON = ROOT / ".venv" / "bin" / "python"


@pytest.fixture
def no_backend(plugin, monkeypatch, tmp_path):
    monkeypatch.setattr(interpreter, "PLUGIN_FOLDER", tmp_path)
    monkeypatch.setattr(settings, "profile_environment", lambda: tmp_path / "profile" / "environment")
    return plugin.menus.commands.messages


@pytest.fixture
def pip(monkeypatch):
    """Stands in for pip's downloads with a script, by default one that links to this checkout's packages."""
    (packages,) = (ROOT / ".venv").glob("lib/*/site-packages")
    script = [
        f"import site; open(site.getsitepackages()[0] + '/lent.pth', 'w').write({str(packages)!r}); print('lent')"
    ]
    run = installer.Installer._run

    def offline(self, *command):
        return run(self, command[0], "-c", script[0]) if "pip" in command else run(self, *command)

    monkeypatch.setattr(installer.Installer, "_run", offline)
    return script


def test_without_a_backend_every_action_leads_to_set_up(plugin, no_backend, raster, run, tmp_path):
    menus = plugin.menus
    actions = (*menus.main, *menus.raster, *menus.archive, *menus.polygon)
    for act in (*(action.trigger for action in actions), lambda: menus.drop_handler.handleFileDrop("a.tfold")):
        act()
        assert no_backend.setup_dialog.isVisible() and not menus.commands.dialogs
        no_backend.setup_dialog.close()
    with pytest.raises(QgsProcessingException, match=r"not installed.*Set up"):
        run("compress", INPUT=raster, OUTPUT=tmp_path / "a.tfold")


def test_install_then_a_repair_that_fails_then_remove(plugin, no_backend, pip, until, run, source, tmp_path):
    trigger(plugin.menus.main, "Set up")
    dialog = no_backend.setup_dialog
    dialog.python.setFilePath(str(PYTHON))
    dialog.install_button.click()
    until(lambda: dialog.task is None)
    assert "Terrafold works" in dialog.status.text() and "lent" in dialog.log.toPlainText()
    assert settings.interpreter().startswith(str(tmp_path)) and dialog.install_button.text() == "Repair"

    pip[0] = "raise SystemExit('no network')"
    dialog.install_button.click()
    until(lambda: dialog.task is None)
    assert "Installing PyTorch failed" in dialog.status.text() and "no network" in dialog.log.toPlainText()
    assert run("compress", INPUT=source, OUTPUT=tmp_path / "a.tfold")["TARGET_MET"]

    dialog.remove_button.click()
    until(lambda: dialog.task is None)
    assert settings.interpreter() is None and not list((tmp_path / "profile").iterdir())


def test_a_cancelled_installation_leaves_nothing(no_backend, pip, until, tmp_path):
    pip[0] = "import time; print('downloading'); time.sleep(999)"
    no_backend.show_setup()
    dialog = no_backend.setup_dialog
    dialog.install_button.click()
    until(lambda: "downloading" in dialog.log.toPlainText())
    dialog.cancel_button.click()
    until(lambda: dialog.task is None)
    assert "cancelled" in dialog.status.text() and not list((tmp_path / "profile").iterdir())


def test_a_missing_or_unsuitable_python_is_explained(no_backend, run, monkeypatch):
    with pytest.raises(QgsProcessingException, match=r"not a 64-bit Python 3\.10"):
        run("setup", PYTHON="/bin/false")
    monkeypatch.setattr(installer, "candidates", lambda *_: ["/nowhere/python3"])
    with pytest.raises(QgsProcessingException, match=r"No 64-bit Python.*python3-venv"):
        run("setup")


def test_where_python_is_looked_for_on_windows_and_macos():
    environment = {"LOCALAPPDATA": "C:/Local", "PATH": "C:/Local/Microsoft/WindowsApps;D:/Tools"}
    windows = installer.candidates("win32", environment, "C:/OSGeo4W/apps/Python312")
    assert windows[0] == "C:/Local/Programs/Python/Python312/python.exe" and "D:/Tools/python.exe" in windows
    assert "C:/Local/Microsoft/WindowsApps/python.exe" not in windows
    macos = installer.candidates("darwin", {"PATH": "/Applications/QGIS.app/Contents/MacOS/bin:/usr/bin"}, "")
    assert "/opt/homebrew/bin/python3" in macos
    assert not any("QGIS.app" in path or path.startswith("/usr/bin") for path in macos)
