"""A codec and a recipe are each added to a copy of the package, as one file and one line of the registry."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from covers import agreement, land, write_classes
from rasters import ROOT, psnr, read, write

import terrafold

TOYS = ROOT / "tests" / "backend" / "toys"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python with the extended copy in front of the installed package."""
    package = tmp_path_factory.mktemp("extended") / "terrafold"
    for folder in ("backend", "definitions", "installation"):
        shutil.copytree(ROOT / folder, package / folder)
    for name in ("__init__.py", "__main__.py", "preamble.py", "resources"):
        (package / name).symlink_to(ROOT / name)

    shutil.copy(TOYS / "delta.py", package / "backend" / "codec")
    shutil.copy(TOYS / "smoothed.py", package / "backend" / "training" / "recipes")
    text = (registry := package / "definitions" / "registry.py").read_text("utf-8")
    text = text.replace("CODECS = {\n", 'CODECS = {\n    "delta": "delta:DeltaCodec",\n')
    line = '    Recipe("smoothed", "Classifier with label smoothing", "smoothed", "classifier", "patch"),\n'
    registry.write_text(text.replace(")\nRECIPES =", f"{line})\nRECIPES ="), "utf-8")

    def run(folder, *arguments):
        variables = {**os.environ, "PYTHONPATH": str(package.parent)}
        done = subprocess.run([sys.executable, *arguments], cwd=folder, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def command(python, folder, line):
    return python(folder, "-m", "terrafold", *line.split())


def test_a_toy_codec(python, source, tmp_path):
    made = json.loads(command(python, tmp_path, "compress source.tif a.tfold --codec delta --ratio 4 --json"))
    command(python, tmp_path, "decompress a.tfold a.tif")
    assert 4 <= made["ratio"] < 4.2 and psnr(read(source), read(tmp_path / "a.tif")) == pytest.approx(made["psnr"])
    script = (
        "import terrafold; terrafold.compress('source.tif', 'b.tfold', codec='delta', psnr=45);"
        "terrafold.decompress('b.tfold', 'b.tif'); print(terrafold.info('b.tfold').tile)"
    )
    assert python(tmp_path, "-c", script).strip() == "128"
    assert 45 <= psnr(read(source), read(tmp_path / "b.tif")) < 45.3
    with pytest.raises(terrafold.ArchiveError, match="needs the codec 'delta'"):  # the package without it
        terrafold.verify(tmp_path / "a.tfold")


@pytest.mark.slow
def test_a_toy_recipe(python, tmp_path):
    write_classes(tmp_path / "data")
    write(tmp_path / "land.tif", land())
    command(python, tmp_path, "train smoothed data --output a.safetensors --steps 2 --threads 1")
    script = (
        "import terrafold; terrafold.train('smoothed', 'data', 'b.safetensors', model='a.safetensors', steps=25);"
        "terrafold.classify('land.tif', 'cover.gpkg', model='b.safetensors')"
    )
    python(tmp_path, "-c", script)
    assert agreement(tmp_path / "cover.gpkg") > 0.9


def test_a_codec_that_does_not_go_with_the_other_options_is_refused(source, tmp_path):
    for options, cause in (({"codec": "neural"}, "needs a model"), ({"codec": "wavelet", "lossless": True}, "lossy")):
        with pytest.raises(terrafold.TerrafoldError, match=cause):
            terrafold.compress(source, tmp_path / "a.tfold", **options)
