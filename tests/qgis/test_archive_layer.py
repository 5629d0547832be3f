import numpy as np
from osgeo import gdal
from qgis.core import (
    QgsProject,
    QgsRasterLayer,
    QgsSingleBandGrayRenderer,
)
from qgis.PyQt.QtWidgets import QFileDialog
from scenes import box, identify, picture, read, trigger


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
    assert identify(layer, 70, 30) == read(source)[:, 30, 70].tolist()
    assert not any(identify(layer, 3, 3))


def test_the_properties_of_an_archive_layer_are_those_of_its_source(archive, raster, open_layer):
    layer = open_layer(archive)
    assert (layer.width(), layer.rasterUnitsPerPixelX(), layer.crs()) == (256, 10, raster.crs())
    assert layer.dataProvider().bandStatistics(2).maximumValue == raster.dataProvider().bandStatistics(2).maximumValue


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


def test_a_default_style_is_saved_beside_the_archive(archive, open_layer):
    layer = open_layer(archive)
    layer.setRenderer(QgsSingleBandGrayRenderer(layer.dataProvider(), 2))
    assert layer.saveDefaultStyle()[1] and archive.with_suffix(".qml").is_file()
    assert open_layer(archive).renderer().usesBands() == [2]
