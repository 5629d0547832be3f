"""Nothing is lost: no partial output, no harm to an existing one, no change to a source."""

import os
import resource
import signal
import subprocess
import sys

import pytest
from rasters import scene, write

import terrafold
from terrafold.backend import output


@pytest.fixture(params=["compress", "decompress"])
def job(request, source, archive, tmp_path):
    """A job's name, its input, and an output that already exists alone in its folder."""
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "old").write_text("earlier")
    return request.param, source if request.param == "compress" else archive, tmp_path / "out" / "old"


def untouched(target):
    return os.listdir(target.parent) == [target.name] and target.read_text() == "earlier"


@pytest.mark.parametrize("nameless", [True, False])
@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_cancel(job, share, nameless, monkeypatch):
    name, source, target = job
    if not nameless:
        monkeypatch.setattr(output, "_nameless_file", lambda folder: None)

    def progress(done, stage):
        if done >= share:
            raise terrafold.Cancelled

    with pytest.raises(terrafold.Cancelled):
        getattr(terrafold, name)(source, target, progress=progress)
    assert untouched(target)
    assert getattr(terrafold, name)(source, target).bytes == target.stat().st_size


def test_a_full_disk(job):
    name, source, target = job
    done = subprocess.run(
        [sys.executable, "-m", "terrafold", name, source, target],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
        capture_output=True,
        text=True,
        cwd=target.parent,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "Free some space" in done.stderr
    assert untouched(target)


@pytest.mark.parametrize("limit", [100_000, 219_000])
def test_a_disk_that_fills_part_way(archive, tmp_path, limit):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def shrink(done, stage):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))

    try:
        with pytest.raises(terrafold.OutputError):
            terrafold.decompress(archive, tmp_path / "out.tif", progress=shrink)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.glob("*out.tif*"))


def test_a_killed_process(job):
    name, source, target = job
    script = (
        "import os, sys, terrafold\n"
        "getattr(terrafold, sys.argv[1])(*sys.argv[2:], progress=lambda done, _: done >= 1 and os.kill(os.getpid(), 9))"
    )
    done = subprocess.run([sys.executable, "-c", script, name, source, target], cwd=target.parent)
    assert done.returncode == -signal.SIGKILL and untouched(target)


def test_the_next_run_sweeps_a_partial_file_away(job):
    name, source, target = job
    (target.parent / ".old.partial-0badf00d").write_text("as a killed run leaves it, off Linux")
    getattr(terrafold, name)(source, target)
    assert os.listdir(target.parent) == ["old"]


def test_an_output_that_is_the_input_is_refused(job, tmp_path):
    name, source, _ = job
    before = source.read_bytes()
    (tmp_path / "soft").symlink_to(source)
    os.link(source, tmp_path / "hard")
    for target in (source, tmp_path / "soft", tmp_path / "hard", tmp_path / "out" / ".." / source.name):
        with pytest.raises(terrafold.OutputError, match="also the input"):
            getattr(terrafold, name)(source, target)
    assert source.read_bytes() == before


def test_a_file_that_the_source_depends_on_is_refused(tmp_path):
    source = write(tmp_path / "cube.bil", scene(), driver="ENVI", photometric=None)
    with pytest.raises(terrafold.OutputError, match="also the input"):
        terrafold.compress(source, tmp_path / "cube.hdr")


def test_unreadable_sources_and_missing_folders(source, tmp_path):
    with pytest.raises(terrafold.OutputError, match="does not exist"):
        terrafold.compress(source, tmp_path / "nowhere" / "a.tfold")
    with pytest.raises(terrafold.RasterError, match="does not exist"):
        terrafold.compress(tmp_path / "none.tif", tmp_path / "a.tfold")
    source.write_bytes(source.read_bytes()[:50_000])
    with pytest.raises(terrafold.RasterError, match="Cannot read"):
        terrafold.compress(source, tmp_path / "a.tfold")
    assert os.listdir(tmp_path) == [source.name]
