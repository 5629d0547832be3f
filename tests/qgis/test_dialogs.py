from pathlib import Path

import numpy as np
import pytest
from qgis.core import QgsApplication, QgsProject, QgsSettings
from qgis.PyQt.QtCore import QPoint, Qt
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QMessageBox
from scenes import box, click_map, on_screen, polygons, read, trigger

from terrafold.plugin import tasks
from terrafold.plugin.search_panel import LAST_CATALOG


@pytest.fixture
def canvas(qgis_iface):
    return qgis_iface.mapCanvas()


def opened(plugin, actions, text):
    trigger(getattr(plugin.menus, actions), text)
    return plugin.menus.commands.dialogs[-1]


def decoded(run, archive):
    return read(run("decompress", INPUT=archive, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"])


def test_the_compress_dialog_previews_then_runs_in_the_background(plugin, raster, source, until, said, monkeypatch):
    history = []
    monkeypatch.setattr(tasks, "add_to_history", lambda algorithm, *rest: history.append(algorithm.id()))
    dialog = opened(plugin, "raster", "Compress")
    until(lambda: "PSNR" in dialog.estimate.text())
    assert "10.0 times smaller" in dialog.estimate.text() and dialog.swipe.images[0] != dialog.swipe.images[1]
    QTest.mouseClick(dialog.swipe, Qt.MouseButton.LeftButton, pos=QPoint(0, 50))
    assert dialog.swipe.divider == 0
    dialog.preset.setCurrentText("Lossless (every value exact)")
    until(lambda: "every value is exact" in dialog.estimate.text())
    assert dialog.swipe.images[0] == dialog.swipe.images[1]
    dialog.run_button.click()
    assert not source.with_suffix(".tfold").exists() and history == ["terrafold:compress"]
    assert "of the source. Identical." in said() and source.with_suffix(".tfold").exists()


def test_the_compress_dialog_shows_how_bands_are_treated_and_overrules_it(plugin, raster, source, until, said, run):
    dialog = opened(plugin, "raster", "Compress")
    until(lambda: dialog.decisions.text() == "Bands 1 to 3: lossy")
    dialog.bands.texts["exact_bands"].setText("two")
    until(lambda: "not a number" in dialog.estimate.text())
    dialog.bands.texts["exact_bands"].setText("2")
    dialog.bands.choices["transform"].setCurrentText("Logarithm")
    until(lambda: dialog.decisions.text() == "Bands 1, 3: lossy in the logarithm\nBand 2: lossless")
    dialog.run_button.click()
    assert "logarithm" in said()
    assert np.array_equal(decoded(run, source.with_suffix(".tfold"))[1], read(source)[1])
    plugin.menus.commands.open_path(str(source.with_suffix(".tfold")))
    until(lambda: len(QgsProject.instance().mapLayers()) == 2)
    plugin.menus._iface.setActiveLayer(next(a for a in QgsProject.instance().mapLayers().values() if a is not raster))
    check = opened(plugin, "archive", "Verify against source")
    assert check.createProcessingParameters()["AGAINST"] in (raster.id(), raster.source())


def test_the_compress_dialog_asks_before_it_replaces(plugin, raster, source, monkeypatch):
    source.with_suffix(".tfold").write_text("earlier")
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.No)
    dialog = opened(plugin, "main", "Compress")
    dialog.run_button.click()
    assert dialog.isVisible() and source.with_suffix(".tfold").read_text() == "earlier"
    dialog.region.setChecked(True)
    dialog.run_button.click()
    assert "region" in dialog.problem.text()


def test_a_region_is_drawn_on_the_map(plugin, raster, source, canvas, run, said):
    dialog = opened(plugin, "raster", "Compress with region of interest")
    dialog.region.draw.click()
    click_map(canvas, 200, 200)
    QTest.keyClick(canvas, Qt.Key.Key_Escape)
    for corner in ((50, 50), (110, 50), (110, 110), (50, 110)):
        click_map(canvas, *corner)
    click_map(canvas, 50, 50, Qt.MouseButton.RightButton)
    dialog.region.quality.setCurrentText("Lossless")
    dialog.run_button.click()
    assert "Inside the region" in said() and canvas.mapTool() is None
    same = decoded(run, source.with_suffix(".tfold")) == read(source)
    assert same[:, 55:105, 55:105].all() and not same[:, 130:160, 150:170].all()


def test_a_polygon_layer_becomes_the_region(plugin, raster, qgis_iface, said):
    fields = polygons(box(40, 40, 60, 60))
    assert (plugin.menus.polygon[0], fields) in [call.args for call in qgis_iface.addCustomActionForLayer.mock_calls]
    qgis_iface.setActiveLayer(fields)
    dialog = opened(plugin, "polygon", "Use as region of interest")
    assert dialog.region.layer.currentLayer() is fields and dialog.layer.currentLayer() is raster
    dialog.run_button.click()
    assert "Inside the region" in said()


def test_the_actions_of_an_archive_layer(plugin, archive, source, qgis_iface, until, said, tmp_path):
    plugin.menus.commands.open_path(str(archive))
    until(QgsProject.instance().mapLayers)
    qgis_iface.setActiveLayer(QgsProject.instance().mapLayersByName("exact")[0])
    trigger(plugin.menus.archive, "Verify")
    assert "OK" in said()
    trigger(plugin.menus.archive, "Archive info")
    until(lambda: plugin.menus.commands.dialogs)
    assert "256 × 256 pixels" in plugin.menus.commands.dialogs[-1].text()
    dialog = opened(plugin, "archive", "Decompress")
    dialog.runAlgorithm()
    until(lambda: QgsProject.instance().mapLayersByName("Decompressed"))
    assert np.array_equal(read(QgsProject.instance().mapLayersByName("Decompressed")[0].source()), read(source))


def test_add_to_catalog_then_search_refine_and_keep(plugin, raster, source, canvas, until):
    QgsSettings().setValue(LAST_CATALOG, str(source.parent / "gone" / "catalog.gpkg"))
    trigger(plugin.menus.raster, "Find similar")
    panel = plugin.menus.commands.panel
    panel.catalog.setFilePath("")
    click_map(canvas, 100, 160)
    assert "Choose a catalog" in panel.status.text()
    opened(plugin, "raster", "Add to catalog").runAlgorithm()
    until(panel.catalog.filePath)

    click_map(canvas, 96, 160)
    until(lambda: panel.hits)
    assert panel.list.count() == 12 and panel.hits[0]["window"] == [64, 128, 64, 64]
    assert panel.list.item(0).icon().availableSizes()

    for button, is_listed in ((panel.good, True), (panel.bad, False)):
        before, marked = panel.hits, panel.hits[5]["patch"]
        panel.list.item(5).setSelected(True)
        button.click()
        until(lambda before=before: panel.hits is not before)
        assert (marked in [hit["patch"] for hit in panel.hits]) == is_listed

    before = panel.hits
    QTest.mousePress(canvas.viewport(), Qt.MouseButton.LeftButton, pos=on_screen(canvas, 128, 64))
    QTest.mouseRelease(canvas.viewport(), Qt.MouseButton.LeftButton, pos=on_screen(canvas, 192, 128))
    until(lambda: panel.hits is not before)
    assert panel.hits[0]["window"] == [128, 64, 64, 64]
    panel.keep.click()
    assert QgsProject.instance().mapLayersByName("Similar places")[0].featureCount() == 12

    assert not panel.all.polygons.isEnabled()
    panel.all.start.click()
    until(panel.all.layer)
    assert panel.all.layer().renderer().type() == "graduatedSymbol"
    panel.all.threshold.setValue(99)
    until(lambda: panel.all.layer().featureCount() == 1)
    panel.all.polygons.click()
    until(lambda: "Added 1 polygon" in panel.status.text())
    assert QgsProject.instance().mapLayersByName("Similarity from 0.99")[0].featureCount() == 1

    click_map(canvas, 4, 4)
    until(lambda: "nodata" in panel.status.text())
    QTest.mouseClick(
        panel.list.viewport(), Qt.MouseButton.LeftButton, pos=panel.list.visualItemRect(panel.list.item(0)).center()
    )
    assert canvas.center().distance(box(128, 64, 64, 64).center()) < 1


def test_the_example_models_reach_the_toolbox(plugin, said):
    trigger(plugin.menus.main, "Add example models")
    assert "Processing Toolbox" in said()
    assert len(list(Path(QgsApplication.qgisSettingsDirPath(), "processing", "models").glob("*.model3"))) == 2
