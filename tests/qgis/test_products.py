from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException, QgsProject, QgsRasterLayer
from scenes import identify, read, trigger

from terrafold.processing_provider.archive_names import archive_of


@pytest.fixture
def bundle(source, tmp_path):
    """A folder of three band files, a mask and a note."""
    (folder := tmp_path / "downloads" / "bundle").mkdir(parents=True)
    for band, name in enumerate(("blue", "green", "red"), 1):
        gdal.Translate(str(folder / f"x_{name}.tif"), str(source), bandList=[band])
    gdal.Translate(str(folder / "x_mask.tif"), str(source), bandList=[1], width=64, height=64)
    (folder / "readme.txt").write_text("flown in May")
    return folder


def test_a_folder_is_compressed_opened_as_sublayers_and_restored(plugin, run, bundle, source, tmp_path, until):
    trigger(plugin.menus.main, "Compress folder")
    assert plugin.menus.commands.dialogs[-1].algorithm().id() == "terrafold:compressfolder"
    result = run("compressfolder", INPUT=bundle.parent, LOSSLESS=True, OUTPUT=tmp_path / "archives")
    archive = tmp_path / "archives" / "bundle.tfold"
    assert (result["WRITTEN"], result["LEFT_OUT"], result["BYTES"]) == (1, 0, archive.stat().st_size)

    plugin.menus.commands.open_path(str(archive))
    until(lambda: hasattr(plugin.menus.commands.dialogs[-1], "tree"))
    dialog = plugin.menus.commands.dialogs[-1]
    assert [dialog.tree.topLevelItem(row).text(0) for row in range(2)] == ["bands", "x_mask"]
    dialog.tree.selectAll()
    dialog.accept()
    until(lambda: len(QgsProject.instance().mapLayers()) == 2)
    layer, mask = (QgsProject.instance().mapLayersByName(f"bundle {name}")[0] for name in ("bands", "x_mask"))
    assert (layer.renderer().redBand(), layer.renderer().blueBand(), mask.width()) == (3, 1, 64)
    assert identify(layer, 40, 30) == read(source)[:, 30, 40].tolist()
    assert QgsRasterLayer(archive_of(mask), "again", "terrafold").width() == 64
    item = plugin.menus.browser_items.createDataItem(str(archive), None)
    assert [child.path() for child in item.createChildren()] == [archive_of(layer), archive_of(mask)]

    assert run("decompress", INPUT=mask, OUTPUT="TEMPORARY_OUTPUT")["WIDTH"] == 64
    assert run("decompress", INPUT=archive, DATASET="x_mask", OUTPUT="TEMPORARY_OUTPUT")["WIDTH"] == 64
    assert run("restoreproduct", INPUT=layer, OUTPUT=tmp_path / "back")["FILES"] == 5
    assert np.array_equal(read(tmp_path / "back" / "x_red.tif"), read(source)[2])

    project = QgsProject.instance()
    assert project.write(str(tmp_path / "archives" / "map.qgs"))
    project.clear()
    assert project.read(str((tmp_path / "archives").rename(tmp_path / "moved") / "map.qgs"))
    assert sorted(layer.width() for layer in project.mapLayers().values()) == [64, 256]


def test_the_original_comes_back_from_processing_and_the_right_click_menu(plugin, run, source, tmp_path, until):
    archive = run("compress", INPUT=source, LOSSLESS=True, OUTPUT=tmp_path / "a.tfold")
    assert archive["KIND"] == run("verify", INPUT=archive["OUTPUT"], AGAINST=source)["KIND"] == "identical"
    restored = run("restoreoriginal", INPUT=archive["OUTPUT"], OUTPUT="TEMPORARY_OUTPUT")
    named = run("decompress", INPUT=archive["OUTPUT"], ORIGINAL=True, OUTPUT=tmp_path / "back.tif")
    assert Path(restored["ORIGINAL"]).read_bytes() == Path(named["OUTPUT"]).read_bytes() == source.read_bytes()

    plugin.menus.commands.open_path(archive["OUTPUT"])
    until(lambda: QgsProject.instance().mapLayers())
    plugin.menus._iface.setActiveLayer(next(iter(QgsProject.instance().mapLayers().values())))
    trigger(plugin.menus.archive, "Restore original")
    assert plugin.menus.commands.dialogs[-1].algorithm().id() == "terrafold:restoreoriginal"


def test_a_jpegs_archive_is_a_layer(plugin, run, source, tmp_path, until):
    gdal.Translate(
        str(photo := tmp_path / "a.jpg"), str(source), bandList=[1], outputType=gdal.GDT_Byte, scaleParams=[[]]
    )
    archive = run("compress", INPUT=photo, OUTPUT=tmp_path / "a.tfold")
    layer = QgsRasterLayer(archive["OUTPUT"], "photo", "terrafold")
    assert archive["KIND"] == "identical" and abs(identify(layer, 40, 30)[0] - int(read(photo)[30, 40])) <= 1


def test_compress_and_verify_take_a_product(run, bundle, archive, tmp_path):
    whole = run("compress", INPUT=bundle, MAX_ERROR="3", OUTPUT=tmp_path / "a.tfold")
    assert whole["ACHIEVED_MAX_ERROR"] == 3 and run("verify", INPUT=whole["OUTPUT"], AGAINST=bundle)["OK"]
    with pytest.raises(QgsProcessingException, match="holds one raster"):
        run("restoreproduct", INPUT=archive, OUTPUT=tmp_path / "back")
