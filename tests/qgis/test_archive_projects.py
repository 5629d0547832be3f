"""What QGIS saves of an archive layer, and what becomes of the layer when its file or its backend goes."""

import os
import re
import shutil
import signal
import threading
import zipfile

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsLayerDefinition,
    QgsProcessingException,
    QgsProject,
    QgsRasterDataProvider,
    QgsRasterLayer,
    QgsRasterRange,
    QgsSingleBandGrayRenderer,
)
from qgis.PyQt.QtGui import QImage
from scenes import ROOT, box, identify, picture, polygons, read, write_scene, zonal_sums

from terrafold.processing_provider.archive_names import archive_of
from terrafold.processing_provider.views import VIEWS


@pytest.fixture
def layer(archive, open_layer):
    layer = open_layer(archive)
    layer.setRenderer(QgsSingleBandGrayRenderer(layer.dataProvider(), 3))
    layer.setDefaultContrastEnhancement()
    return layer


def reopened(path):
    QgsProject.instance().clear()
    QgsProject.instance().read(str(path))
    (layer,) = QgsProject.instance().mapLayers().values()
    return layer


def test_a_project_and_a_definition_hold_the_path_and_move_with_it(layer, archive, until, tmp_path):
    project, before = QgsProject.instance(), picture(layer, layer.extent(), until)
    copy = project.addMapLayer(layer.clone())
    assert archive_of(copy) == str(archive) and picture(copy, copy.extent(), until) == before
    project.removeMapLayer(copy)
    layer.setCrs(QgsCoordinateReferenceSystem("EPSG:32634"))
    layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(7, 7)])
    assert project.write(str(tmp_path / "map.qgz"))
    assert QgsLayerDefinition.exportLayerDefinition(str(tmp_path / "a.qlr"), project.layerTreeRoot().children())[0]
    for text in (zipfile.ZipFile(tmp_path / "map.qgz").read("map.qgs").decode(), (tmp_path / "a.qlr").read_text()):
        assert "<datasource>./exact.tfold<" in text and not any(word in text for word in ("127.0", ".vrt", "vsi"))
    project.clear()
    (moved := tmp_path / "moved").mkdir()
    for name in ("map.qgz", "a.qlr", archive.name):
        (tmp_path / name).rename(moved / name)
    assert project.read(str(moved / "map.qgz"))
    assert QgsLayerDefinition.loadLayerDefinition(str(moved / "a.qlr"), project, project.layerTreeRoot())[0]
    assert project.count() == 2
    for layer in project.mapLayers().values():
        assert layer.isValid() and gdal.Open(layer.source()) and archive_of(layer) == str(moved / archive.name)
        assert layer.crs().authid() == "EPSG:32634" and picture(layer, layer.extent(), until) == before
        assert [own.min() for own in layer.dataProvider().userNoDataValues(1)] == [7]


def test_a_project_of_release_0_1_draws_as_it_did(plugin, until):
    layer = reopened(ROOT / "tests" / "released" / "0.1.0-project" / "project.qgs")
    drawn = picture(layer, layer.extent(), until, 32)
    assert layer.providerType() == "gdal"
    assert drawn == QImage(str(ROOT / "tests" / "released" / "0.1.0-project" / "drawn.png")).convertToFormat(
        drawn.format()
    )


def test_a_virtual_raster_of_an_archive_layer_is_saved_with_the_archive(layer, source, tmp_path):
    parts, own = QgsRasterDataProvider.VirtualRasterParameters(), QgsRasterDataProvider.VirtualRasterInputLayers()
    own.name, own.uri, own.provider = "x", layer.source(), layer.providerType()
    parts.crs, parts.extent, parts.width, parts.height = layer.crs(), layer.extent(), 256, 256
    parts.formula, parts.rInputLayers = '"x@1" * 2', [own]
    project = QgsProject.instance()
    project.addMapLayer(
        QgsRasterLayer(QgsRasterDataProvider.encodeVirtualRasterProviderUri(parts), "v", "virtualraster")
    )
    project.removeMapLayer(layer)
    assert project.write(str(tmp_path / "map.qgs"))
    assert ".vrt" not in re.search("<datasource>.*", (tmp_path / "map.qgs").read_text())[0]
    block = reopened(tmp_path / "map.qgs").dataProvider().block(1, box(70, 30, 1, 1), 1, 1)
    assert block.value(0, 0) == 2 * read(source)[0, 30, 70]


@pytest.mark.parametrize("missing", ["archive", "backend"])
def test_an_unavailable_layer_keeps_its_path_and_style(plugin, layer, archive, missing, said, tmp_path, monkeypatch):
    project, path = QgsProject.instance(), tmp_path / "map.qgs"
    assert project.write(str(path))
    project.clear()
    with monkeypatch.context() as patch:
        if missing == "archive":
            archive.rename(tmp_path / "away")
        else:
            patch.setattr("terrafold.processing_provider.settings.interpreter", lambda: None)
        assert not reopened(path).isValid() and ("Cannot open" if missing == "archive" else "Set up") in said()
        assert project.write(str(path)) and "<datasource>./exact.tfold<" in path.read_text()
    if missing == "archive":
        (tmp_path / "away").rename(archive)
    plugin.menus.commands.messages.after_setup()
    for layer in (lambda: project.mapLayersByName("exact")[0], lambda: reopened(path)):
        assert layer().isValid() and layer().renderer().usesBands() == [3]


def test_a_layer_outlasts_a_reload_of_the_plugin(plugin, layer, archive, source, tmp_path, monkeypatch):
    monkeypatch.setattr("terrafold.processing_provider.client.Backend.stop", lambda self: None)
    plugin.unload()
    assert not layer.isValid() and QgsProject.instance().write(str(tmp_path / "map.qgs"))
    assert ".vrt" not in (tmp_path / "map.qgs").read_text()
    plugin.initGui()
    for again in (lambda: layer, lambda: reopened(tmp_path / "map.qgs")):
        assert identify(again(), 70, 30) == read(source)[:, 30, 70].tolist() and again().renderer().usesBands() == [3]


def test_a_layer_follows_its_file(run, layer, archive, until, said, tmp_path):
    other, zones = write_scene(tmp_path / "other.tif", 300, seed=1), polygons(box(20, 20, 50, 50))
    zonal_sums(run, layer, zones)
    run("compress", INPUT=other, LOSSLESS=True, OUTPUT=tmp_path / "other.tfold")
    shutil.copyfile(archive, tmp_path / "first.tfold")
    (tmp_path / "other.tfold").replace(archive)
    for has_followed in (lambda: True, lambda: layer.width() == 300):  # a script gives QGIS no time to follow
        until(has_followed)
        assert zonal_sums(run, layer, zones) == [read(other)[0, 20:70, 20:70].sum()]
    archive.unlink()
    assert "Cannot open" in said() and not layer.isValid()
    (tmp_path / "first.tfold").rename(archive)
    until(layer.isValid)
    assert layer.width() == 256 and layer.renderer().usesBands() == [3]


def test_a_tool_gets_its_pixels_though_the_backend_dies_while_it_waits(run, layer, source, said):
    process = VIEWS.process_id()
    layer.dataProvider().reloadData()
    gdal.VSICurlClearCache()
    os.kill(process, signal.SIGSTOP)
    threading.Timer(0.3, os.kill, (process, signal.SIGKILL)).start()
    assert bytes(layer.dataProvider().block(1, layer.extent(), 256, 256).data()) == read(source)[0].tobytes()
    assert "backend stopped" in said() and VIEWS.process_id() not in (process, None)
    assert np.array_equal(read(run("gdal:translate", INPUT=layer, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]), read(source))


def test_a_damaged_tile_is_never_silently_blank(run, archive, said):
    data = bytearray(archive.read_bytes())
    data[len(data) // 2] ^= 1
    archive.write_bytes(data)
    layer = QgsProject.instance().addMapLayer(QgsRasterLayer(str(archive), "damaged", "terrafold"))
    with pytest.raises(QgsProcessingException, match="damaged in tile 0"):
        run("gdal:translate", INPUT=layer, OUTPUT="TEMPORARY_OUTPUT")
    with pytest.raises(QgsProcessingException, match="damaged in tile 0"):
        zonal_sums(run, layer, polygons(box(20, 20, 50, 50)))
    assert "may have gaps" in said()
