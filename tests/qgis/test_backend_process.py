import os
import signal

import pytest
from qgis.core import QgsApplication, QgsMapRendererParallelJob, QgsProject
from qgis.PyQt.QtCore import QTimer
from scenes import trigger

from terrafold.installation.processes import clean_environment
from terrafold.plugin import tasks
from terrafold.processing_provider.client import BACKEND


@pytest.fixture
def long_job(plugin, source, tmp_path, until):
    """Starts a job that would run for an hour, and waits until it is at work."""

    def start(name="model"):
        feedback, ended, stages = tasks.Feedback(), [], []
        feedback.staged.connect(stages.append)
        parameters = {"INPUT": [str(source)], "MINUTES": 60, "OUTPUT": str(tmp_path / f"{name}.safetensors")}
        task = tasks.run_algorithm("train", parameters, feedback, ended.append)
        until(lambda: "Training" in stages or ended)
        assert not ended, feedback.errors
        return task, feedback, ended

    return start


def test_a_backend_that_does_not_answer_neither_blocks_the_window_nor_outlasts_a_cancel(long_job, until, tmp_path):
    BACKEND.stop()
    task, _, ended = long_job()
    (process,) = BACKEND.process_ids()
    os.kill(process, signal.SIGSTOP)
    ticks = []
    QTimer.singleShot(200, lambda: ticks.append(True))
    until(lambda: ticks)
    task.cancel()
    until(lambda: ended)
    assert ended == [None] and not BACKEND.process_ids() and not (tmp_path / "model.safetensors").exists()


def test_a_crash_gives_a_message_and_the_next_action_works(long_job, until, run, source, tmp_path):
    _, feedback, ended = long_job()
    for process in BACKEND.process_ids():
        os.kill(process, signal.SIGKILL)
    until(lambda: ended)
    assert "stopped unexpectedly" in feedback.errors[0]
    assert run("compress", INPUT=source, OUTPUT=tmp_path / "a.tfold")["TARGET_MET"]


def test_two_tasks_and_a_drawing_layer_at_once_then_unloading_leaves_nothing(
    plugin, archive, long_job, until, qgis_iface
):
    plugin.menus.commands.open_path(str(archive))
    until(QgsProject.instance().mapLayers)
    jobs = [long_job(name) for name in "ab"]
    qgis_iface.mapCanvas().zoomToFullExtent()
    drawing = QgsMapRendererParallelJob(qgis_iface.mapCanvas().mapSettings())
    drawing.start()
    until(lambda: not drawing.isActive())
    image = drawing.renderedImage()
    assert len({image.pixel(x, image.height() // 2) for x in range(image.width())}) > 10
    assert not any(ended for *_, ended in jobs)

    processes = BACKEND.process_ids()
    plugin.unload()
    until(lambda: all(ended for *_, ended in jobs))
    assert len(processes) >= 2 and not any(os.path.exists(f"/proc/{process}") for process in processes)
    assert QgsApplication.processingRegistry().providerById("terrafold") is None


def test_a_python_without_the_packages_leads_to_set_up(plugin, raster, until, monkeypatch):
    monkeypatch.setenv("TERRAFOLD_PYTHON", "/usr/bin/python3")
    trigger(plugin.menus.raster, "Compress")
    until(lambda: plugin.menus.commands.messages.setup_dialog)
    assert "terrafold:setup" in plugin.menus.commands.dialogs[-1].estimate.text()


def test_the_backend_does_not_inherit_the_libraries_of_qgis(monkeypatch):
    for name in ("PYTHONHOME", "PYTHONPATH", "PROJ_LIB", "GDAL_DATA", "GDAL_DRIVER_PATH"):
        monkeypatch.setenv(name, "/opt/qgis")
    monkeypatch.setenv("LD_LIBRARY_PATH", "/opt/qgis/lib:/opt/cuda/lib")
    environment = clean_environment()
    assert "/opt/qgis" not in environment.values() and environment["LD_LIBRARY_PATH"] == "/opt/cuda/lib"
