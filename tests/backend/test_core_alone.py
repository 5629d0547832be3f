"""Without PyTorch, or with a broken package: what still works, and what is said of the rest."""

import json
import os
import subprocess
import sys

import pytest
from rasters import ROOT

import terrafold
from terrafold.backend.jobs import doctor

TRAINED = ROOT / "tests" / "golden" / "trained"
SCRIPT = """
import contextlib, io, json, sys
sys.modules.update(dict.fromkeys(sys.argv[1].split()))
from terrafold.backend.cli import main
outcomes = []
for arguments in json.loads(sys.argv[2]):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as errors:
        outcomes.append([main(arguments), out.getvalue(), errors.getvalue()])
print(json.dumps(outcomes))
"""


def without(packages, folder, *commands, **variables):
    """The status, output and errors of each command."""
    listed = json.dumps([command.split() for command in commands])
    command = [sys.executable, "-c", SCRIPT, packages, listed]
    return json.loads(subprocess.check_output(command, cwd=folder, env={**os.environ, **variables}))


def test_the_core_needs_no_torch(source, tmp_path):
    (tmp_path / "adapt.tfold").symlink_to(TRAINED / "v1-adapt.tfold")
    outcomes = without(
        "torch pytorch_msssim",
        tmp_path,
        "batch . out --lossless",
        "compress source.tif a.tfold --roi-extent 500100 5999000 500900 5999900 --region-output region.gpkg",
        "compress source.tif b.tfold --roi region.gpkg --effort best",
        "compare source.tif a.tfold --report report.html --error-map errors.tif",
        "decompress a.tfold a.tif",
        "verify adapt.tfold",
        "info a.tfold",
        "doctor",
    )
    assert [status for status, *_ in outcomes] == [0] * 8, outcomes
    assert "pip install torch" in outcomes[-1][1] and "No fault" in outcomes[-1][1]


def test_what_needs_torch_says_so_in_one_line_and_writes_nothing(source, archive, tmp_path):
    (tmp_path / "net.tfold").symlink_to(TRAINED / "v1-roi.tfold")
    before = sorted(tmp_path.iterdir())
    for status, _, errors in without(
        "torch pytorch_msssim",
        tmp_path,
        "index c.gpkg source.tif",
        "search c.gpkg --query source.tif",
        "classify source.tif c.gpkg --examples e.gpkg",
        "train adapt source.tif --output m.safetensors",
        "compress source.tif a.tfold --catalog c.gpkg",
        "compress source.tif a.tfold --roi auto --roi-model m.safetensors",
        "compress source.tif a.tfold --device cuda",
        "batch . out --catalog c.gpkg",
        "decompress source.tfold a.tif --enhance",
        "decompress net.tfold a.tif",
        "verify net.tfold",
    ):
        assert status == 1 and errors.count("\n") == 1 and "needs the learning add-on" in errors and "Set up" in errors
    assert sorted(tmp_path.iterdir()) == before


def test_a_torch_without_its_runtime_on_windows_gets_the_remedy(source, tmp_path):
    (tmp_path / "torch.py").write_text("raise OSError('[WinError 1114] A DLL initialization routine failed: c10.dll')")
    index, report = without("", tmp_path, "index c.gpkg source.tif --model search-1", "doctor")
    assert index[0] == report[0] == 1 and "Visual C++" in index[2] and "Remedy: Install the latest Micro" in report[1]


def test_the_doctor_runs_with_no_package_at_all(tmp_path):
    ((status, report, _),) = without(" ".join([*doctor.CORE_PACKAGES, "torch"]), tmp_path, "doctor --json")
    faults = json.loads(report)["faults"]
    assert status == 1 and [fault["problem"].split()[0] for fault in faults] == list(doctor.CORE_PACKAGES)


def test_the_doctor_finds_nothing_here_and_checks_every_requirement():
    report, lines = terrafold.doctor(), (ROOT / "requirements-core.txt").read_text().splitlines()
    assert not report.faults and "GTiff" in report.facts["Drivers"]["Reads"]
    assert {line.split(">=")[0] for line in lines if ">=" in line} == set(doctor.CORE_PACKAGES)


@pytest.mark.parametrize(
    ("variable", "value", "remedy"),
    [("PROJ_DATA", ".", "Unset PROJ_LIB"), ("NUMBA_CACHE_DIR", "/dev/null/cache", "set NUMBA_CACHE_DIR")],
)
def test_the_doctor_finds_a_wrong_setting(variable, value, remedy, tmp_path):
    ((status, report, _),) = without("torch", tmp_path, "doctor", **{variable: value})
    assert status == 1 and remedy in report
