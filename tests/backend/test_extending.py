"""A codec, a search model and a recipe are each added to a copy of the package, as one file and one registry line."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from covers import agreement, land, write_classes
from rasters import ROOT, psnr, read, scene, write

import terrafold
from terrafold.backend.models.files import model_bytes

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
    shutil.copy(TOYS / "thumbnail.py", package / "backend" / "features")
    registry = package / "definitions" / "registry.py"
    text = registry.read_text("utf-8")
    text = text.replace("CODECS = {\n", 'CODECS = {\n    "delta": Codec("delta:DeltaCodec"),\n')
    line = '    "thumbnail": SearchKind("thumbnail:ThumbnailEncoder", "pixels"),\n'
    text = text.replace("SEARCH_KINDS = {\n", f"SEARCH_KINDS = {{\n{line}")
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


def test_a_codec_without_true_grids_codes_enlarged_bands_as_they_are(python, tmp_path):
    enlarged = write(tmp_path / "enlarged.tif", scene(height=64, width=64).repeat(2, 1).repeat(2, 2))
    command(python, tmp_path, "compress enlarged.tif a.tfold --codec delta --psnr 45")
    command(python, tmp_path, "decompress a.tfold a.tif")
    assert psnr(read(enlarged), read(tmp_path / "a.tif")) >= 45


@pytest.mark.parametrize("indexed", ["scene.tif", "scene.tfold"])
def test_a_toy_search_model_gets_pixels_from_files_and_from_archives(python, indexed, tmp_path):
    image = scene(height=128, width=128)[:3]
    terrafold.compress(write(tmp_path / "scene.tif", image), tmp_path / "scene.tfold", psnr=50)
    write(tmp_path / "chip.tif", image[:, 64:96, 32:64], crs=None, transform=None)
    (tmp_path / "toy.safetensors").write_bytes(model_bytes("thumbnail", {}, {"unused": np.zeros(1)}))
    script = (
        f"import json, terrafold; terrafold.index('c.gpkg', '{indexed}', model='toy.safetensors');"
        "hits = terrafold.search('c.gpkg', query='chip.tif').hits;"
        "print(json.dumps([(hit.window, hit.distance) for hit in hits]))"
    )
    (window, nearest), (_, second), *_ = json.loads(python(tmp_path, "-c", script))
    assert window == [32, 64, 32, 32] and nearest < 0.01 < second
    with pytest.raises(terrafold.ModelError, match="not a Terrafold hashing model"):  # the package without it
        terrafold.search(tmp_path / "c.gpkg", query=tmp_path / "chip.tif")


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
