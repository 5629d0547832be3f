import os
import sys

import pytest
from qgis.core import QgsProcessingException
from qgis.PyQt.QtWidgets import QApplication, QPushButton
from scenes import qgis_proxy, trigger

from stand_in import stand_in_index
from terrafold.installation import installer
from terrafold.installation.environment import READY
from terrafold.installation.failures import SetupError
from terrafold.processing_provider import network, proxy, settings


@pytest.fixture
def index(tmp_path, monkeypatch):
    with stand_in_index(tmp_path / "plugin", monkeypatch) as served:
        yield served


@pytest.fixture
def messages(plugin, index, monkeypatch, tmp_path):
    """Of a plugin in an empty profile."""
    monkeypatch.setattr(settings, "profile_folder", lambda: tmp_path / "Zoë Müller")
    return plugin.menus.commands.messages


@pytest.fixture
def dialog(messages):
    messages.show_setup()
    yield messages.setup_dialog
    messages.setup_dialog.close()


def test_without_a_backend_every_action_leads_to_set_up(plugin, messages, raster, run, tmp_path):
    menus = plugin.menus
    actions = (*menus.main, *menus.raster, *menus.archive, *menus.polygon)
    for act in (*(action.trigger for action in actions), lambda: menus.drop_handler.handleFileDrop("a.tfold")):
        act()
        assert messages.setup_dialog.isVisible() and not menus.commands.dialogs
        messages.setup_dialog.close()
    with pytest.raises(QgsProcessingException, match=r"not installed.*Set up"):
        run("compress", INPUT=raster, OUTPUT=tmp_path / "a.tfold")


@pytest.mark.slow
def test_the_core_works_while_the_add_on_installs_fails_and_is_fetched_on_first_need(
    plugin, dialog, index, raster, until, said, run, qgis_iface, tmp_path
):
    def build_catalog():
        return run("buildcatalog", INPUT=[raster], OUTPUT=tmp_path / "c.gpkg")

    index.stall = index.cut = "torch"
    (tmp_path / "plugin" / "requirements-remote.txt").write_text("no-wheel-for-this-python\n")
    dialog.install_button.click()
    until(lambda: index.stalled.is_set() or dialog.task is None)
    assert "Terrafold is ready" in dialog.status.text() and "lent-core" in dialog.log.toPlainText()
    assert "Archives at URLs cannot be read" in dialog.log.toPlainText()
    assert settings.interpreter().startswith(str(tmp_path))
    assert run("compress", INPUT=raster, OUTPUT=tmp_path / "a.tfold")["TARGET_MET"]
    with pytest.raises(QgsProcessingException, match="add-on, which set-up is installing"):
        build_catalog()
    with pytest.raises(QgsProcessingException, match="running already"):
        run("setup")

    dialog.close()
    index.go_on.set()
    assert "core works, without the learning add-on" in said()
    with pytest.raises(QgsProcessingException, match=r"^[^\n]*needs the learning add-on[^\n]*Set up[^\n]*\s*$"):
        build_catalog()

    index.cut = ""
    trigger(plugin.menus.raster, "Find similar")
    (line,) = qgis_iface.messageBar().items()
    assert "needs the learning add-on" in line.text() and plugin.menus.commands.panel is None
    line.findChild(QPushButton).click()
    until(lambda: dialog.task is None)
    assert "add-on works" in dialog.status.text() and build_catalog()["PATCHES"] == 16

    dialog.remove_button.click()
    until(lambda: dialog.task is None)
    assert settings.interpreter() is None and not os.listdir(settings.home().folder)


def test_a_cancelled_installation_leaves_nothing(dialog, index, until):
    index.stall = "lent_core"
    dialog.install_button.click()
    until(lambda: index.stalled.is_set() or dialog.task is None)
    dialog.cancel_button.click()
    until(lambda: dialog.task is None)
    assert "cancelled" in dialog.status.text() and not os.listdir(settings.home().folder)


def test_an_environment_of_the_release_is_offered_an_upgrade(plugin, messages, said):
    released = settings.home().in_profile
    released.python.parent.mkdir(parents=True)
    released.python.symlink_to(sys.executable)
    (released.folder / READY).touch()
    trigger(plugin.menus.main, "Set up")
    assert "can be upgraded" in said() and messages.setup_dialog.install_button.text() == "Upgrade"
    assert settings.interpreter() == str(released.python) and not settings.lacks_learning()


def test_a_missing_or_unsuitable_python_is_explained(messages, index, run, monkeypatch):
    with pytest.raises(QgsProcessingException, match=r"not a 64-bit Python 3\.10"):
        run("setup", PYTHON="/bin/false", BUILD=0)
    monkeypatch.setattr(installer, "candidates", lambda *_: ["/nowhere/python3"])
    with pytest.raises(QgsProcessingException, match=r"No suitable Python.*download failed.*python3-venv"):
        run("setup")


def test_downloads_and_pip_go_the_way_of_qgis(index):
    index.files["/a+b.tar.gz"] = os.urandom(3 << 20)
    assert network.download(f"{index.url}/a%2Bb.tar.gz", None) == index.files["/a+b.tar.gz"]
    index.cut = "tar"
    with pytest.raises(SetupError, match="download failed"):
        network.download(f"{index.url}/a%2Bb.tar.gz", None)
    assert proxy.pip_variables() == {}
    with qgis_proxy(Host="127.0.0.1", Port="3128", User="zoë", Password="a@b"):
        assert proxy.pip_variables() == {"PIP_PROXY": "http://zo%C3%AB:a%40b@127.0.0.1:3128"}


@pytest.mark.parametrize(("python", "expected"), [("", "No fault was found"), ("/nowhere/python", "Remedy: Press")])
def test_the_report_is_copied(plugin, python, expected, until, monkeypatch):
    monkeypatch.setenv("TERRAFOLD_PYTHON", python)
    plugin.menus.commands.messages.show_setup()
    dialog = plugin.menus.commands.messages.setup_dialog
    dialog.pages.setCurrentWidget(dialog.report)
    until(dialog.report.copy_button.isEnabled)
    dialog.report.copy_button.click()
    assert QApplication.clipboard().text().startswith("In QGIS") and expected in QApplication.clipboard().text()
