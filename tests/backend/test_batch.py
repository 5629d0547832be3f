import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest
import rasterio.shutil
import servers
from rasters import read, scene, write

import terrafold
from terrafold.backend import executors
from terrafold.backend.cli import main
from terrafold.backend.jobs import index as index_job


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in" / "deep er").mkdir(parents=True)
    for seed, name in enumerate(("a.tif", "b.tif", "deep er/ç.tif")):
        write(tmp_path / "in" / name, scene(seed=seed, height=128, width=128))
    return tmp_path / "in"


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*.tfold")}


def codes(catalog):
    with closing(sqlite3.connect(catalog)) as database:
        return database.execute("SELECT fid, source, x, y, code FROM patches").fetchall()


def test_processes_write_what_compress_writes_and_go_on_past_a_bad_file(folder, tmp_path, capsys):
    (folder / "bad.tif").write_text("not a raster")
    assert main(["batch", str(folder), str(tmp_path / "out"), "--psnr", "45", "--threads", "2", "--json"]) == 1
    said = capsys.readouterr()
    assert [Path(failure["source"]).name for failure in json.loads(said.out)["failed"]] == ["bad.tif"]
    assert "1 of 4 file(s) were not compressed" in said.err
    terrafold.compress(folder / "deep er" / "ç.tif", tmp_path / "one.tfold", psnr=45)
    written = contents(tmp_path / "out")
    assert sorted(written) == ["a.tfold", "b.tfold", "deep er/ç.tfold"]
    assert written["deep er/ç.tfold"] == (tmp_path / "one.tfold").read_bytes()


def test_an_interrupted_batch_goes_on_where_it_stopped(folder, tmp_path):
    def stop_in_the_second(share, stage):
        if share > 0.4:
            raise terrafold.Cancelled

    with pytest.raises(terrafold.Cancelled, match="finished archives are kept"):
        terrafold.batch(folder, tmp_path / "out", ratio=8, threads=1, progress=stop_in_the_second)
    assert list(contents(tmp_path / "out")) == ["a.tfold"]
    with (tmp_path / "out" / ".terrafold-batch.jsonl").open("a") as journal:
        journal.write('\n{"source": "b.t')
    result = terrafold.batch(folder, tmp_path / "out", ratio=8.0, threads=1)
    assert (result.skipped, len(result.written), result.problem) == (1, 2, "")
    (tmp_path / "out" / "a.tfold").unlink()
    os.truncate(tmp_path / "out" / "b.tfold", 500)
    result = terrafold.batch(folder, tmp_path / "out", ratio=8, threads=1)
    assert (result.skipped, len(result.written)) == (1, 2)


def test_an_archive_of_other_options_or_pixels_is_neither_skipped_nor_replaced(folder, tmp_path):
    terrafold.batch(folder, tmp_path / "out", threads=1)
    before = contents(tmp_path / "out")
    result = terrafold.batch(folder, tmp_path / "out", lossless=True, threads=1)
    assert (result.skipped, len(result.failed)) == (0, 3)
    write(folder / "a.tif", scene(seed=9))
    result = terrafold.batch(folder, tmp_path / "out", threads=1)
    assert result.skipped == 2 and "overwrite" in result.failed[0].cause
    assert contents(tmp_path / "out") == before

    def stop(share, stage):
        raise terrafold.Cancelled

    with pytest.raises(terrafold.Cancelled):  # the old archive is then still there, and must not pass for the new
        terrafold.batch(folder, tmp_path / "out", lossless=True, overwrite=True, threads=1, progress=stop)
    assert len(terrafold.batch(folder, tmp_path / "out", lossless=True, overwrite=True, threads=1).written) == 3
    with terrafold.open_archive(tmp_path / "out" / "a.tfold") as archive:
        assert np.array_equal(archive.read(), read(folder / "a.tif"))


def test_namesakes_get_an_archive_each_and_other_files_are_pointed_out(folder):
    shutil.copy(folder / "b.tif", folder / "A.tiff")
    (folder / "a.tif.aux.xml").write_text("<PAMDataset/>")
    (folder / "field notes.docx").write_text("")
    result = terrafold.batch(folder, folder, threads=1, catalog=folder.parent / "all.gpkg")
    assert sorted(contents(folder)) == ["A.tfold", "a.tif.tfold", "b.tfold", "deep er/ç.tfold"]
    assert any(note.startswith("1 file(s)") and "field notes.docx" in note for note in result.notes)
    assert len(codes(folder.parent / "all.gpkg")) == 16
    (folder / "A.tiff").unlink()
    assert terrafold.batch(folder, folder, threads=1).skipped == 3


def test_whatever_gdal_opens_is_taken_and_every_other_file_is_listed(tmp_path):
    folder, plain = tmp_path / "in", write(tmp_path / "plain.tif", scene("float32", bands=1, height=40, width=48))
    (folder / ".hidden").mkdir(parents=True)
    formats = {"E.DAT": "ENVI", "grid.flt": "EHdr", "saga.sdat": "SAGA", "tiles.gpkg": "GPKG", "a.tif": "GTiff"}
    formats["text.txt"] = "AAIGrid"
    for name, driver in formats.items():
        rasterio.shutil.copy(plain, folder / name, driver=driver)
    (folder / "E.hdr").rename(folder / "E.HDR")
    with zipfile.ZipFile(folder / "one.zip", "w") as pack:
        pack.write(plain, "plain.tif")
    for page in range(2):
        write(folder / "pages.tif", read(plain), append_subdataset=page > 0)
    write(folder / "a.tif.ovr", read(plain)[:, ::2, ::2])
    shutil.copy(plain, folder / ".hidden" / "b.tif")
    (folder / "linked").symlink_to(tmp_path)
    (folder / "grid.log").write_text("beside a header, but no raster" * 999)
    (folder / "points.csv").write_text("x,y,z\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n")
    (folder / "a.prj").write_text("unused, since a.tif has a CRS")
    (folder / "a.qml").write_text("<qgis/>")
    left_out = [".hidden/b.tif", "grid.log", "linked", "points.csv", "tiles.gpkg"]

    def run():
        result = terrafold.batch(folder, folder / "out", lossless=True, threads=1)
        names = [Path(name).relative_to(folder).as_posix() for name in result.left_out]
        assert not result.failed and all(name in result.notes[-1] for name in names)
        return names

    assert run() == left_out
    assert sorted(contents(folder / "out")) == [
        f"{name}.tfold" for name in ["E", "a", "grid", "one", "pages", "saga", "text", "tiles"]
    ]
    for name in ("E", "grid", "one", "saga", "text", "tiles"):
        with terrafold.open_archive(folder / "out" / f"{name}.tfold") as archive:
            assert np.array_equal(archive.read(), read(plain))
    (folder / "a.qml").write_text("<qgis>changed since</qgis>")
    assert run() == sorted([*left_out, "a.qml"])


def test_a_missing_or_empty_folder_is_an_error(tmp_path):
    for name, cause in (("none", "not a folder"), (".", "no raster")):
        with pytest.raises(terrafold.OptionError, match=cause):
            terrafold.batch(tmp_path / name, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_crash_costs_only_its_own_task_and_leaves_no_process():
    def halve(number):
        return os._exit(9) if number == 2 else number / 2

    results = dict(executors.spread(halve, range(5), 2, lambda: None))
    assert isinstance(results.pop(2), executors.WorkerLostError) and results == {0: 0, 1: 0.5, 3: 1.5, 4: 2}
    assert not [child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())]


def test_children_end_with_a_parent_that_is_killed(tmp_path):
    script = tmp_path / "script.py"  # which has no guard around its main part, as users' scripts seldom have
    script.write_text(
        "import os, time\nfrom terrafold.backend.executors import spread\n"
        "list(spread(lambda n: (print(os.getpid(), flush=True), time.sleep(300)), [1], 1, lambda: None))"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
        assert parent.stdout.read() == b""  # the pipe closes once every process that holds it has ended
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE


def test_indexing_on_processes_gives_the_same_catalog(folder, tmp_path, monkeypatch):
    (folder / "bad.tif").write_text("not a raster")
    terrafold.index(tmp_path / "here.gpkg", folder)
    monkeypatch.setattr(index_job, "WORTH_PROCESSES", 0)
    monkeypatch.setattr(index_job, "TASK_WORK", 0)
    assert len(terrafold.index(tmp_path / "there.gpkg", folder, threads=2).failed) == 1
    assert codes(tmp_path / "here.gpkg") == codes(tmp_path / "there.gpkg")


@pytest.fixture
def cluster(tmp_path):
    with servers.cluster(tmp_path) as started:
        yield started


@pytest.mark.slow
def test_a_cluster_writes_the_same_bytes_and_outlives_a_worker(folder, tmp_path, cluster, monkeypatch):
    from distributed import Client

    address, (scheduler, victim, _) = cluster
    for seed in range(5):
        write(folder / f"more{seed}.tif", scene(seed=seed, height=300, width=300))
    with Client(address) as client:
        client.wait_for_workers(2, timeout=100)
        victims = [worker for worker, pid in client.run(os.getpid).items() if pid == victim.pid]

        def kill_one_at_work(share, stage):
            if victim.poll() is None and share > 0 and any(client.processing(victims).values()):
                victim.send_signal(signal.SIGKILL)
                victim.wait()

        result = terrafold.batch(folder, tmp_path / "cluster", scheduler=address, progress=kill_one_at_work)
    assert victim.returncode == -signal.SIGKILL and (len(result.written), result.failed) == (8, [])
    terrafold.batch(folder, tmp_path / "local", threads=1)
    assert contents(tmp_path / "cluster") == contents(tmp_path / "local")

    terrafold.index(tmp_path / "there.gpkg", tmp_path / "local", scheduler=address)
    terrafold.index(tmp_path / "here.gpkg", tmp_path / "local")
    assert codes(tmp_path / "here.gpkg") == codes(tmp_path / "there.gpkg")

    scheduler.kill()
    scheduler.wait()
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 1)
    with pytest.raises(terrafold.ClusterError, match="Cannot reach"):
        terrafold.index(tmp_path / "none.gpkg", folder, scheduler=address)
    assert not (tmp_path / "none.gpkg").exists()
