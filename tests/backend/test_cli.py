import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = Path(sys.executable).with_name("terrafold")


def run(*arguments):
    return subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, text=True)


def test_the_whole_job(source, tmp_path):
    archive, decoded = tmp_path / "größe 1.tfold", tmp_path / "größe 1.tif"
    made = json.loads(run("compress", source, archive, "--max-error", "2,4,8", "--json").stdout)
    assert made["bytes"] == archive.stat().st_size and made["max_error"] == 8
    assert "within 2, within 4, within 8" in run("info", archive).stdout
    assert run("verify", archive).stdout.startswith("OK")
    assert "200 × 160" in run("decompress", archive, decoded).stdout
    compared = json.loads(run("compare", source, decoded, "--json").stdout)
    assert compared["psnr"] == pytest.approx(made["psnr"])
    assert [band["max_error"] for band in compared["bands"]] == [2, 4, 8]


def test_a_terminal_shows_a_progress_bar_and_the_result(source, tmp_path):
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TQDM_NCOLS": "80", "TQDM_NROWS": "20"}
    done = subprocess.run(
        [COMMAND, "compress", source, tmp_path / "a.tfold"], stdout=subprocess.PIPE, stderr=theirs, env=environment
    )
    assert b"%|" in os.read(ours, 10_000)
    assert all(word in done.stdout.decode() for word in ("bytes", "ratio", "PSNR", "largest error"))


def test_failures_are_one_line(archive, source):
    archive.write_bytes(archive.read_bytes()[:-1])
    for arguments in (["info", source], ["verify", archive], ["compress", source], ["compress", source, source]):
        done = run(*arguments)
        assert done.returncode and done.stderr.count("\n") == 1 and done.stderr.startswith("terrafold")


def test_only_what_is_needed_is_imported(source, archive, tmp_path):
    script = (
        "import sys, terrafold; terrafold.info(sys.argv[2]); assert not {'numba', 'rasterio'} & set(sys.modules);"
        "terrafold.compress(*sys.argv[1:3]); terrafold.decompress(*sys.argv[2:]); assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script, source, archive, "b.tif"], cwd=tmp_path).returncode == 0
