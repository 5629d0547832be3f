"""Every recipe gains on its validation examples, by more than it can without the optimiser."""

import pytest
import torch
from covers import town, write_classes
from rasters import scene, write

import terrafold
from terrafold.backend.training import run
from terrafold.backend.training.recipes import adapt, saliency
from terrafold.backend.training.tasks import codec, enhancer
from terrafold.definitions.registry import RECIPES

pytestmark = pytest.mark.slow
FRESH = {"validation": 0.3, "from_scratch": True}
CASES = {  # the data, the least gain in score, and the options
    "hashing": ("classes", 0.2, FRESH),
    "adapt": ("scene.tif", 0.01, {}),
    "spectral-spatial": ("scene.tif", 0.005, {}),
    "combined": ("scene.tif", 0.002, {"spectral": "pointwise", "spatial": "hyperprior"}),
    "hyperprior": ("scene.tif", 0.005, {}),
    "recurrent": ("scene.tif", 0.0002, {}),
    "joint-hashing": ("classes", 0.15, {"validation": 0.3, "patch": 32, "steps": 40}),
    "roi": ("scene.tif", 0.005, {}),
    "classifier": ("classes", 0.35, FRESH),
    "few-shot": ("classes", 0.35, FRESH),
    "zero-shot": ("classes", 0.5, FRESH),
    "task-steps": ("classes", 0.35, FRESH),
    "task-codec": ("classes", 0.3, FRESH),
    "saliency": ("towns", 0.2, {"steps": 30}),
    "enhancer": ("scene.tif", 0.0005, {"no_codebook": True}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learning")
    write_classes(folder / "classes")
    write(folder / "scene.tif", scene(height=192, width=192, seed=4))
    (folder / "towns").mkdir()
    for seed in range(2):
        image, roofs = town(seed)
        write(folder / "towns" / f"town{seed}.tif", image)
        write(folder / "towns" / f"town{seed}_roofs.tif", roofs[None].astype("uint8"))
    (folder / "attributes.csv").write_text("class,a,b,c\nfine,1,0,0\nmedium,0,1,0\nwide,0,0,1\n")
    return folder


@pytest.fixture
def gain(folder, tmp_path, monkeypatch):
    """Trains briefly, on small batches and without a codec's closing trial."""
    monkeypatch.setattr(run.Run, "tried", lambda self, result, chips: result)
    monkeypatch.setattr(codec, "BATCH_IMAGES", 2)
    monkeypatch.setattr(saliency, "CROP", 48)
    monkeypatch.setattr(adapt, "ROUND_SAMPLES", 150_000)
    validate = enhancer.EnhancerTask.validate

    def without_grain(task):
        """Grain is random and lowers the PSNR, which would hide what the correction gains."""
        with monkeypatch.context() as patch:
            patch.setattr(torch, "randn_like", torch.zeros_like)
            return validate(task)

    monkeypatch.setattr(enhancer.EnhancerTask, "validate", without_grain)

    def train(recipe):
        data, _, options = CASES[recipe]
        options = {"steps": 20, "threads": 1, **options}
        if recipe == "zero-shot":
            options["attributes"] = folder / "attributes.csv"
        if recipe == "joint-hashing":
            options["model"] = terrafold.train("hyperprior", folder / data, tmp_path / "c.safetensors", steps=1).output
        result = terrafold.train(recipe, folder / data, tmp_path / "model.safetensors", **options)
        return result.score - result.starting_score

    return train


@pytest.mark.parametrize("recipe", RECIPES)
def test_it_learns(recipe, gain):
    assert gain(recipe) > CASES[recipe][1]


@pytest.mark.parametrize("recipe", RECIPES)
def test_without_the_optimisers_step_it_does_not(recipe, gain, monkeypatch):
    monkeypatch.setattr(torch.optim.AdamW, "step", lambda self: None)
    assert gain(recipe) < CASES[recipe][1]
