"""Models of every released version keep giving the same results. Never replace these files.

`python tests/backend/test_golden_models.py` adds those of new recipes. Their large weights are cut
down to signs, so that they are small in a zip; they are of no use as models.
"""

import gzip
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from covers import LAYOUT, columns, land, write_classes
from rasters import ROOT, read, write
from safetensors.numpy import load

import terrafold
from terrafold.backend.models import files as model_file

FOLDER = ROOT / "tests" / "golden" / "models"
RESULTS = FOLDER / "results.json"
TABLE = "class,rough,broad\nfine,1,0\nmedium,0.4,0.3\nwide,0,1\n"
BRIGHT = (LAYOUT == 0).astype("uint16").repeat(32, 0).repeat(32, 1)[None]
RECIPES = {
    "zero-shot": {},
    "task-steps": {"rate": 0.5},
    "task-codec": {"groups": 2, "decoder": True},
    "saliency": {},
}


def results(recipe, model, folder):
    """Numbers that depend on all of a model."""
    source, archive = write(folder / "land.tif", land()[:, :64, :96]), model.with_suffix(".tfold").name
    if recipe == "saliency":
        result = terrafold.compress(write(source, land() + 2000 * BRIGHT), folder / "a.tfold", roi="auto", model=model)
        return [result.inside.samples / land().size]
    (folder / "table.csv").write_text(TABLE)
    options, decoded = {"attributes": folder / "table.csv"} if recipe == "zero-shot" else {}, []
    if recipe.startswith("task"):
        if not (FOLDER / archive).exists():
            terrafold.compress(source, FOLDER / archive, model=model, link_model=True)
        terrafold.decompress(source := FOLDER / archive, folder / "back.tif", model=model)
        decoded = (read(folder / "back.tif")[:, ::29, ::41].ravel() / 100).tolist()
    terrafold.classify(source, folder / "cover.gpkg", model=model, **options)
    layer = columns(folder / "cover.gpkg")
    return [*(layer["class_id"] + layer["confidence"]).tolist(), *decoded]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.gz")), ids=lambda path: path.stem)
def test_golden_models_give_what_they_always_did(path, tmp_path):
    (model := tmp_path / path.stem).write_bytes(data := gzip.decompress(path.read_bytes()))
    wanted = json.loads(RESULTS.read_text())[path.stem]
    assert results(model_file.recipe_of(data), model, tmp_path) == pytest.approx(wanted, abs=0.02)


def test_the_current_version_has_golden_models():
    """Of version 2 are only recurrent codecs, and an archive holds one."""
    assert model_file.VERSION == 2 and (FOLDER.parent / "trained" / "v2-recurrent.tfold").exists()
    assert all(list(FOLDER.glob(f"v*-{recipe}.safetensors.gz")) for recipe in RECIPES)


def add(recipe, folder, model):
    (folder / "table.csv").write_text(TABLE)
    options, data = {"attributes": folder / "table.csv"} if recipe == "zero-shot" else RECIPES[recipe], folder / "data"
    if recipe == "saliency":
        data = write(folder / "scene.tif", land() + 2000 * BRIGHT)
        options = {"labels": write(folder / "mask.tif", BRIGHT)}
    terrafold.train(recipe, data, model, steps=30, threads=1, **options)
    tensors = {
        name: (np.sign(value) * np.abs(value).mean()).astype("float16")
        if value.ndim > 1 and value.size > 2000
        else value
        for name, value in load(model.read_bytes()).items()
    }
    model.write_bytes(model_file.model_bytes(recipe, model_file._facts(model.read_bytes())["config"], tensors))
    (FOLDER / f"{model.name}.gz").write_bytes(gzip.compress(model.read_bytes(), mtime=0))
    return [round(value, 3) for value in results(recipe, model, folder)]


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    known = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    with tempfile.TemporaryDirectory() as temporary:
        write_classes(Path(temporary, "data"))
        for name in RECIPES:
            if not any(file.endswith(f"-{name}.safetensors") for file in known):
                file = f"v{model_file.VERSION}-{name}.safetensors"
                known[file] = add(name, Path(temporary), Path(temporary, file))
    RESULTS.write_text(json.dumps(known) + "\n")
