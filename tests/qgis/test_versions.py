"""What differs between versions of QGIS, and between its GDAL and the backend's."""

import threading

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsApplication, QgsProcessingException, QgsProject, QgsRasterLayer, QgsTask
from qgis.PyQt.QtWidgets import QWidget
from scenes import read, trigger

from terrafold.processing_provider import compat, settings


def layer_of(source):
    """The project deletes it. One that a traceback keeps until GDAL has shut down would crash the exit."""
    return QgsProject.instance().addMapLayer(QgsRasterLayer(source))


def restored(run, layer, folder):
    run("compress", INPUT=layer, LOSSLESS=True, OUTPUT=folder / "a.tfold")
    return run("decompress", INPUT=folder / "a.tfold", OUTPUT="TEMPORARY_OUTPUT")["OUTPUT"]


@pytest.mark.skipif(not gdal.GetDriverByName("HDF4Image"), reason="this GDAL lacks HDF4 too")
def test_an_hdf4_file_and_its_subdataset(run, source, tmp_path):
    gdal.Translate(str(path := tmp_path / "modis.hdf"), str(source), format="HDF4Image")
    before, subdataset = path.read_bytes(), layer_of(f'HDF4_SDS:UNKNOWN:"{path}":0')
    for layer in (layer_of(str(path)), subdataset):
        assert np.array_equal(read(restored(run, layer, tmp_path)), read(layer.source()))
    assert run("compare", INPUT=subdataset, OTHER=subdataset)["MAX_ERROR"] == 0
    with pytest.raises(QgsProcessingException, match="also an input"):
        run("compress", INPUT=subdataset, OUTPUT=path)
    assert path.read_bytes() == before


def test_a_layer_with_open_options_is_stored_as_it_is_shown(run, source, tmp_path):
    gdal.Open(str(source)).BuildOverviews("NEAREST", [2])
    layer = layer_of(f"{source}|option:OVERVIEW_LEVEL=0")
    assert read(restored(run, layer, tmp_path)).shape == (3, layer.height(), layer.width()) == (3, 128, 128)


def test_a_damaged_source_is_not_handed_to_a_more_lenient_gdal(run, source, tmp_path):
    gdal.Translate(str(path := tmp_path / "cut.jpg"), str(source), outputType=gdal.GDT_Byte, scaleParams=[[]])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(QgsProcessingException, match="Cannot read"):
        run("compress", INPUT=layer_of(str(path)), LOSSLESS=True, OUTPUT=tmp_path / "a.tfold")


def test_tasks_that_wait_for_the_backend_keep_no_other_waiting(plugin, until):
    count, end, started = max(pool.maxThreadCount() for pool in compat.thread_pools()) + 2, threading.Event(), []

    class Waiting(QgsTask):
        def run(self):
            with settings.only_waiting():
                started.append(self)
                return end.wait(60)

    tasks = [Waiting() for _ in range(count)]
    for task in tasks:
        QgsApplication.taskManager().addTask(task)
    until(lambda: len(started) == count)
    assert all(task.status() == QgsTask.TaskStatus.Running for task in tasks[:1])
    end.set()
    until(lambda: QgsApplication.taskManager().countActiveTasks() == 0)


def test_rasters_are_offered_only_as_geotiff(plugin, run, archive, tmp_path):
    provider = QgsApplication.processingRegistry().providerById("terrafold")
    assert provider.supportedOutputRasterLayerFormatAndExtensions() == [("GTiff", "tif"), ("GTiff", "tiff")]
    with pytest.raises(QgsProcessingException, match="png"):
        run("decompress", INPUT=archive, OUTPUT=tmp_path / "a.png")


def test_an_algorithm_widget_of_qgis_4_2_is_connected_before_it_blocks(plugin, raster, monkeypatch):
    import processing

    events = []

    class AlgorithmWidget(QWidget):
        algorithmFinished = type("Signal", (), {"connect": lambda self, slot: events.append("connected")})()

        def exec(self):
            events.append("run")

    monkeypatch.setattr(processing, "createAlgorithmDialog", lambda *_: AlgorithmWidget())
    trigger(plugin.menus.raster, "Add to catalog")
    assert events == ["connected", "run"]
