import numpy as np
import pytest
from osgeo import gdal
from qgis.core import (
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsProject,
    QgsRasterLayer,
    QgsSingleBandGrayRenderer,
)
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtWidgets import QFileDialog
from scenes import box, ground, read, trigger, write_scene

from terrafold.plugin.archive_pixels import ArchivePixels
from terrafold.processing_provider.compat import IDENTIFY_VALUE


def picture(layer, extent, until, side=128):
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setDestinationCrs(layer.crs())
    settings.setOutputSize(QSize(side, side))
    settings.setExtent(extent)
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    until(lambda: not job.isActive())
    return job.renderedImage()


@pytest.fixture
def open_layer(plugin, until):
    def drop(path):
        assert plugin.menus.drop_handler.handleFileDrop(str(path))
        until(lambda: QgsProject.instance().mapLayersByName(path.stem))
        return QgsProject.instance().mapLayersByName(path.stem)[0]

    return drop


def test_the_menu_and_the_browser_open_archives(plugin, archive, source, until, monkeypatch):
    menus, project = plugin.menus, QgsProject.instance()
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(archive)], ""))
    trigger(menus.main, "Open archive")
    item = menus.browser_items.createDataItem(str(archive), None)
    item.handleDoubleClick()
    menus.drop_handler.handleCustomUriDrop(item.mimeUris()[0])
    until(lambda: project.count() == 3)
    assert all(layer.isValid() and layer.extent() == box(0, 0, 256, 256) for layer in project.mapLayers().values())
    assert not menus.browser_items.createDataItem(str(source), None)
    assert not menus.drop_handler.handleFileDrop(str(source))


def test_an_archive_draws_and_identifies_like_its_source(run, raster, source, open_layer, until, tmp_path):
    run("compress", INPUT=raster, LOSSLESS=True, OUTPUT=tmp_path / "styled.tfold")
    layer = open_layer(tmp_path / "styled.tfold")
    for extent in (box(0, 0, 128, 128), box(-20, 200, 64, 64)):
        assert picture(layer, extent, until) == picture(raster, extent, until)
    values = layer.dataProvider().identify(ground(70.5, 30.5), IDENTIFY_VALUE).results()
    assert list(values.values()) == read(source)[:, 30, 70].tolist()
    assert not any(layer.dataProvider().identify(ground(3, 3), IDENTIFY_VALUE).results().values())


def test_the_properties_of_an_archive_layer_are_those_of_its_source(archive, raster, open_layer):
    layer = open_layer(archive)
    assert (layer.width(), layer.rasterUnitsPerPixelX(), layer.crs()) == (256, 10, raster.crs())
    assert layer.dataProvider().bandStatistics(2).maximumValue == raster.dataProvider().bandStatistics(2).maximumValue
    assert "Largest error" in layer.htmlMetadata()


def test_only_the_window_and_level_in_view_are_decoded(run, open_layer, until, tmp_path, monkeypatch):
    run("compress", INPUT=write_scene(tmp_path / "large.tif", 2100), EFFORT=0, OUTPUT=tmp_path / "large.tfold")
    asked, fetch = set(), ArchivePixels._fetch
    monkeypatch.setattr(ArchivePixels, "_fetch", lambda *a: asked.add((a[4], *a[3])) or fetch(*a))
    layer = open_layer(tmp_path / "large.tfold")
    picture(layer, layer.extent(), until)
    assert asked == {(2, 0, 0, 525, 525)}
    picture(layer, box(1000, 600, 128, 128), until)
    assert asked == {(2, 0, 0, 525, 525), (0, 1000, 600, 128, 128)}


def test_a_project_keeps_its_archive_layer_and_style_when_both_move(archive, open_layer, until, tmp_path):
    layer, project = open_layer(archive), QgsProject.instance()
    layer.setRenderer(QgsSingleBandGrayRenderer(layer.dataProvider(), 3))
    layer.setDefaultContrastEnhancement()
    before = picture(layer, layer.extent(), until)
    assert project.write(str(tmp_path / "map.qgz"))
    project.clear()
    (tmp_path / "moved").mkdir()
    for name in ("map.qgz", archive.name):
        (tmp_path / name).rename(tmp_path / "moved" / name)
    assert project.read(str(tmp_path / "moved" / "map.qgz"))
    (layer,) = project.mapLayers().values()
    assert layer.isValid() and picture(layer, layer.extent(), until) == before


def test_an_archive_layer_is_input_to_the_algorithms(run, archive, source, open_layer, tmp_path):
    layer = open_layer(archive)
    assert run("verify", INPUT=layer)["OK"] and run("verify", INPUT=layer.id())["OK"]
    assert np.array_equal(read(run("decompress", INPUT=layer, OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]), read(source))
    assert run("compare", INPUT=source, OTHER=layer)["MAX_ERROR"] == 0
    assert run("compress", INPUT=layer, RATIO=20, OUTPUT=tmp_path / "small.tfold")["TARGET_MET"]
    assert run("buildcatalog", INPUT=[layer], OUTPUT=tmp_path / "c.gpkg")["PATCHES"] == 16


def test_a_palette_keeps_its_colours(run, open_layer, until, tmp_path):
    dataset, colours = gdal.GetDriverByName("GTiff").Create(str(tmp_path / "classes.tif"), 64, 64), gdal.ColorTable()
    colours.CreateColorRamp(0, (255, 0, 0, 255), 7, (0, 90, 255, 255))
    dataset.GetRasterBand(1).SetColorTable(colours)
    dataset.GetRasterBand(1).WriteArray(np.indices((64, 64))[1] // 8)
    del dataset
    run("compress", INPUT=tmp_path / "classes.tif", OUTPUT=tmp_path / "classes.tfold")
    layer, original = open_layer(tmp_path / "classes.tfold"), QgsRasterLayer(str(tmp_path / "classes.tif"))
    assert picture(layer, layer.extent(), until) == picture(original, original.extent(), until)


def test_a_damaged_archive_gives_a_message_and_no_layer(plugin, archive, said):
    data = bytearray(archive.read_bytes())
    for position in (30, len(data) // 2):
        data[position] ^= 1
        archive.write_bytes(data)
        data[position] ^= 1
        plugin.menus.commands.open_path(str(archive))
        assert "is damaged" in said() and not QgsProject.instance().mapLayers()
