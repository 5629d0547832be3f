import importlib.util
import shutil
import sys
from pathlib import Path

import pytest
from qgis.core import Qgis, QgsApplication, QgsCoordinateReferenceSystem, QgsLayerTreeModel, QgsProject, QgsRasterLayer
from qgis.gui import QgsLayerTreeView
from qgis.PyQt import sip
from scenes import ROOT, write_scene

spec = importlib.util.spec_from_file_location("terrafold", ROOT / "__init__.py")
sys.modules["terrafold"] = terrafold = importlib.util.module_from_spec(spec)
spec.loader.exec_module(terrafold)


@pytest.fixture(scope="session")
def layer_tree(qgis_iface):
    """Newer versions of Processing ask the real view where to put their results."""
    view, model = QgsLayerTreeView(), QgsLayerTreeModel(QgsProject.instance().layerTreeRoot())
    view.setModel(model)
    qgis_iface.layerTreeView.return_value = view
    yield view
    qgis_iface.layerTreeView.return_value = None
    sip.delete(view)
    sip.delete(model)


@pytest.fixture
def plugin(qgis_iface, qgis_processing, layer_tree, qtbot, monkeypatch):
    """The loaded plugin, with the real backend. A test fails if it leaves an error in the message bar."""
    monkeypatch.delenv("TERRAFOLD_PYTHON", raising=False)
    project, canvas = QgsProject.instance(), qgis_iface.mapCanvas()
    canvas.setDestinationCrs(QgsCoordinateReferenceSystem("EPSG:32633"))
    canvas.freeze()
    qgis_iface.browserModel.return_value = None
    loaded = terrafold.classFactory(qgis_iface)
    loaded.initGui()
    yield loaded
    errors = [item.text() for item in qgis_iface.messageBar().items() if item.level() == Qgis.MessageLevel.Critical]
    with monkeypatch.context() as patch:  # starting the backend afresh for every test would take minutes
        patch.setattr("terrafold.processing_provider.client.Backend.stop", lambda self: None)
        patch.setattr("terrafold.processing_provider.views.Views.stop", lambda self: None)
        loaded.unload()
    qtbot.waitUntil(lambda: QgsApplication.taskManager().countActiveTasks() == 0, timeout=20_000)
    qgis_iface.messageBar().clearWidgets()
    canvas.setLayers([])
    project.clear()
    assert not errors and "torch" not in sys.modules


@pytest.fixture
def until(qtbot):
    """Long enough for the backend's first run, which compiles its kernels."""
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=240_000)


@pytest.fixture
def said(qgis_iface, until):
    """Waits for a message, and takes it off the bar."""

    def take():
        bar = qgis_iface.messageBar()
        until(bar.items)
        item = bar.items()[0]
        text = item.text()
        bar.popWidget(item)
        return text

    return take


@pytest.fixture
def run(plugin):
    import processing

    def run_algorithm(name, **parameters):
        plain = {key: str(value) if isinstance(value, Path) else value for key, value in parameters.items()}
        return processing.run(name if ":" in name else f"terrafold:{name}", plain)

    return run_algorithm


@pytest.fixture
def source(tmp_path):
    return write_scene(tmp_path / "scène 1.tif")


@pytest.fixture
def raster(plugin, source, qgis_iface):
    """`source` as the current layer, filling the map."""
    layer = QgsProject.instance().addMapLayer(QgsRasterLayer(str(source), "scene"))
    qgis_iface.setActiveLayer(layer)
    qgis_iface.mapCanvas().setExtent(layer.extent())
    return layer


@pytest.fixture
def archive(run, source, tmp_path, tmp_path_factory):
    if not (kept := tmp_path_factory.getbasetemp() / "exact.tfold").exists():
        run("compress", INPUT=source, LOSSLESS=True, OUTPUT=kept)
    return shutil.copyfile(kept, tmp_path / "exact.tfold")


@pytest.fixture
def open_layer(plugin, until):
    def open_path(name):
        before = set(QgsProject.instance().mapLayers())
        plugin.menus.commands.open_path(str(name))
        until(lambda: set(QgsProject.instance().mapLayers()) - before or plugin.menus._iface.messageBar().items())
        (added,) = set(QgsProject.instance().mapLayers()) - before
        return QgsProject.instance().mapLayer(added)

    return open_path
