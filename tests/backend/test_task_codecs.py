import re

import numpy as np
import pytest
import torch
from covers import agreement, columns, land, write_classes
from rasters import psnr, read, write

import terrafold
from terrafold.backend.codec.neural import exact_prior, loading
from terrafold.backend.codec.neural.tile import network_input
from terrafold.backend.features.subbands import SubbandReader, transform
from terrafold.backend.models.codecs import model_at
from terrafold.backend.training.data import degrading
from terrafold.backend.training.recipes.task_steps import Quantiser
from terrafold.backend.training.tasks import classifier as classifier_task

VARIANTS = {
    "steps": ("task-steps", {"rate": 0.3, "steps": 25}),
    "groups": ("task-codec", {"groups": 3, "steps": 40}),
    "decoder": ("task-codec", {"decoder": True, "steps": 5}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tasks")
    write_classes(folder / "data")
    write(folder / "land.tif", land())
    return folder


@pytest.fixture(scope="module")
def trained(folder):
    results = {}

    def train(name):
        if name not in results:
            recipe, options = VARIANTS[name]
            results[name] = terrafold.train(
                recipe, folder / "data", folder / f"{name}.safetensors", threads=1, **options
            )
        return results[name]

    return train


def test_learned_steps_make_an_archive_that_needs_no_model(folder, trained, tmp_path, small_tiles):
    model, archive = trained("steps").output, tmp_path / "a.tfold"
    result = terrafold.compress(folder / "land.tif", archive, model=model, link_model=True)
    assert 0.28 < result.bits <= 0.3 and not (
        terrafold.info(archive).model_bytes or terrafold.info(archive).linked_model
    )
    terrafold.classify(archive, tmp_path / "a.gpkg", model=model)
    assert agreement(tmp_path / "a.gpkg") > 0.9
    result = terrafold.compress(folder / "land.tif", archive, model=model, psnr=45)
    with terrafold.open_archive(archive) as opened:
        decoded, tile = opened.read().data, opened.header.grid.window(0)
        assert len(np.unique(opened.header.lossy.subbands.gains)) > 10
        direct = SubbandReader(opened, [3, 0], 0).read(tile).subbands
    assert psnr(land(), decoded) == pytest.approx(result.psnr, abs=0.01) and 45 <= result.psnr < 45.3
    assert direct == pytest.approx(transform(decoded[[3, 0], :64, :64], np.ones((64, 64), bool), 0).subbands, abs=8)
    with pytest.raises(terrafold.ModelError, match="takes 5 band"):
        terrafold.compress(write(tmp_path / "b.tif", land()[:3]), archive, model=model)


def test_steps_out_of_range_are_refused(folder, trained, tmp_path):
    terrafold.compress(folder / "land.tif", tmp_path / "a.tfold", model=trained("steps").output)
    with terrafold.open_archive(tmp_path / "a.tfold") as opened:
        opened.header.lossy.subbands.gains[0][0] = 0
        with pytest.raises(ValueError, match="steps do not fit"):
            opened.header.check()


def test_training_also_meets_the_empty_subbands_of_a_coarse_archive():
    image = land()[:, :128, :128].astype(float)
    decoded, quiet = (degrading._coded(image, 6400, None, as_subbands)[0] for as_subbands in (False, True))
    noisy, empty = (np.abs(transform(each, image[0] > -1, 0).subbands[:, 3]).mean() for each in (decoded, quiet))
    assert empty < 0.1 and noisy > 10 and np.abs(decoded - quiet).mean() < 100


def test_a_fine_quantiser_changes_nothing():
    views = torch.randn(2, 3, 4, 24, 24, generator=torch.Generator().manual_seed(0))
    quantiser = Quantiser(views, 24, 1).eval()
    quantiser.offset.fill_(-12)
    assert quantiser(views).detach().numpy() == pytest.approx(views.numpy(), abs=2e-3)


def test_a_task_codec_is_classified_from_its_bitstream(folder, trained, tmp_path, small_tiles, monkeypatch):
    model, archive = trained("groups").output, tmp_path / "a.tfold"
    result = terrafold.compress(folder / "land.tif", archive, model=model)
    assert "holds no picture" in " ".join(result.notes) and not terrafold.info(archive).has_picture
    assert terrafold.verify(archive).ok
    terrafold.classify(folder / "land.tif", tmp_path / "plain.gpkg", model=model)
    monkeypatch.setattr(exact_prior, "ACCUMULATOR", np.int64)
    loading._codec_on.cache_clear()
    terrafold.classify(archive, tmp_path / "own.gpkg")
    loading._codec_on.cache_clear()
    plain, own = columns(tmp_path / "plain.gpkg"), columns(tmp_path / "own.gpkg")
    assert agreement(tmp_path / "own.gpkg") > 0.9 and own["confidence"] == pytest.approx(plain["confidence"], abs=0.02)
    with pytest.raises(terrafold.ModelError, match="holds no picture"):
        terrafold.decompress(archive, tmp_path / "a.tif")
    assert not (tmp_path / "a.tif").exists()


def test_a_task_codecs_estimate_is_its_size(folder, trained, tmp_path):
    result = trained("groups")
    source = write(tmp_path / "large.tif", np.tile(land(), (1, 3, 2)))
    size = terrafold.compress(source, tmp_path / "a.tfold", model=result.output, link_model=True).bytes
    empty = terrafold.compress(
        write(source, land()[:, :32, :32]), tmp_path / "a.tfold", model=result.output, link_model=True
    )
    codec = loading.load_codec(model_at(result.output))
    with torch.no_grad():
        estimate = float(codec.profiles(codec._vectors(network_input(codec, land())))[1].mean()) / 8
    assert (size - empty.bytes) / 179 == pytest.approx(estimate, rel=0.2)
    noted = float(re.search(r"takes ([\d.]+) bytes", result.notes[-1]).group(1))  # from five other patches
    assert estimate / 2 < noted < 2 * estimate


def test_a_decoder_gives_a_rough_picture(trained, tmp_path):
    image = land()[:, :70, :100] + np.uint16(40) * np.arange(5, dtype="uint16")[:, None, None]
    image[:, :32, :32] += 300
    result = terrafold.compress(write(tmp_path / "a.tif", image), tmp_path / "a.tfold", model=trained("decoder").output)
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "b.tif")
    decoded = read(tmp_path / "b.tif")
    assert "rough picture" in " ".join(result.notes) and psnr(image, decoded) == pytest.approx(result.psnr, abs=0.01)
    assert decoded[:, :32, :32].mean() - decoded[:, 32:64, 32:64].mean() == pytest.approx(300, abs=60)


@pytest.mark.parametrize("recipe", ["classifier", "task-codec"])
def test_the_papers_size_trains_and_classifies(folder, recipe, tmp_path, monkeypatch):
    monkeypatch.setattr(classifier_task, "BATCH", 4)
    terrafold.train(recipe, folder / "data", model := tmp_path / "m.safetensors", size="paper", steps=1, threads=1)
    assert sum(terrafold.classify(folder / "land.tif", tmp_path / "a.gpkg", model=model).counts) == 30
