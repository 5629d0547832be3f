"""The recurrent codec's signs, and the models of release 0.1.0 that store them raw."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from rasters import psnr, read, scene, write

import terrafold
from terrafold.backend.codec.neural import exact_prior
from terrafold.backend.codec.neural.lapped import Lapped
from terrafold.backend.codec.neural.sign_prior import LIMIT, PLANES, SignPrior
from terrafold.backend.entropy.adaptive import AdaptiveIntCoder
from terrafold.backend.entropy.ans import Stream
from terrafold.backend.models import files
from terrafold.backend.models.codecs import UserModel, model_at
from terrafold.backend.raster.jpeg2000 import decode_jpeg2000, encode_jpeg2000
from terrafold.backend.training import run
from terrafold.backend.training.tasks import codec as codec_task

GOLDEN = Path(__file__).parents[1] / "golden" / "trained"
LEFT, RIGHT = np.split(scene(height=192, width=384, seed=4), 2, axis=2)


def trained(folder, image, steps=1, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run.Run, "tried", lambda self, result, chips: result)
        patch.setattr(codec_task, "BATCH_IMAGES", 2)
        source = write(folder / "imagery.tif", image)
        return terrafold.train("recurrent", source, folder / "m.safetensors", steps=steps, threads=1, **options).output


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("recurrent"), LEFT)


@pytest.fixture
def prior():
    """With random weights, so that every feature matters."""
    torch.manual_seed(0)
    prior = SignPrior(Lapped(2, 4, 32))
    for parameter in prior.parameters():
        torch.nn.init.normal_(parameter, 0, 0.2)
    return prior


def latents(shape):
    rng = np.random.default_rng(0)
    return np.rint(rng.laplace(size=(32, *shape)) * np.geomspace(90, 0.05, 32)[:, None, None]).astype(np.int32)


@pytest.mark.parametrize(
    "values", [latents((5, 7)), latents((1, 1)), 0 * latents((2, 3)), LIMIT * np.sign(latents((2, 1)))]
)
def test_signs_come_back_whatever_the_arithmetic(prior, values, monkeypatch):
    prior.code(writer := Stream(), values, -100)
    monkeypatch.setattr(exact_prior, "ACCUMULATOR", np.int64)
    reader = Stream(writer.finish())
    assert np.array_equal(prior.code(reader, np.zeros_like(values), -100), values)
    reader.finish()


def test_training_counts_the_bits_that_coding_spends(prior):
    values = latents((12, 12))
    prior.code(stream := Stream(), values, 70)
    floats = torch.from_numpy(values)[None].float()
    assert 8 * len(stream.finish()) == pytest.approx(prior(floats, floats, np.array([70])).item(), rel=0.01)


@pytest.mark.parametrize("counts", [[33], [2, 3], [4, -1]])
def test_impossible_planes_are_refused(prior, counts):
    AdaptiveIntCoder().many(stream := Stream(), PLANES, np.pad(counts, (0, PLANES - len(counts))))
    with pytest.raises(terrafold.ArchiveError, match="planes of signs"):
        prior.code(Stream(stream.finish()), np.zeros((32, 2, 2), np.int32), 0)


def test_even_its_start_beats_jpeg_2000(start, tmp_path):
    image, archive = RIGHT, tmp_path / "a.tfold"
    result = terrafold.compress(write(tmp_path / "a.tif", image), archive, model=start, link_model=True, bits=1)
    assert result.psnr > psnr(image, decode_jpeg2000(encode_jpeg2000(image, result.bytes), image.shape))


def test_the_prior_learns_to_spend_little_on_flat_ground():
    torch.manual_seed(0)
    busy = torch.from_numpy(latents((8, 8)))[None].float()
    both, prior = torch.cat([busy, busy * (torch.rand_like(busy) < 0.01)]), SignPrior(Lapped(2, 4, 32))
    prior.fit(both)
    optimiser, history = torch.optim.Adam(prior.parameters(), 0.02), []
    for _ in range(30):
        optimiser.zero_grad()
        history.append(prior(both, both, np.zeros(2, int)))
        history[-1].sum().backward()
        optimiser.step()
    assert history[-1][1] < 0.4 * history[0][1] and history[-1][0] < history[0][0]


def test_a_reader_of_version_1_asks_for_an_upgrade(start, monkeypatch):
    model = model_at(start)
    other = files.model_bytes("roi", replace(model.config, network="roi", coded_signs=False), model.tensors)
    monkeypatch.setattr(files, "VERSION", 1)
    assert UserModel(other, "other").config.network == "roi"
    with pytest.raises(terrafold.ModelError, match="newer release"):
        UserModel(model.data, model.name)


def test_a_model_with_raw_signs_still_codes_and_trains(tmp_path):
    with terrafold.open_archive(GOLDEN / "v1-recurrent.tfold") as archive:
        (tmp_path / "old.safetensors").write_bytes(archive.user_model().data)
    model = trained(tmp_path, scene(bands=1, height=96, width=96, seed=2), model=tmp_path / "old.safetensors")
    assert not model_at(model).config.coded_signs
    terrafold.compress(tmp_path / "imagery.tif", tmp_path / "a.tfold", model=model, psnr=27)
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "out.tif")
    assert psnr(read(tmp_path / "imagery.tif"), read(tmp_path / "out.tif")) >= 27


def add_golden(folder):
    """test_golden.py decodes it. Most large weights are set to zero, so that the model within it is small."""
    model = model_at(trained(folder, scene(bands=1, height=96, width=96, seed=2), steps=30))
    tensors = {
        name: values * (np.arange(values.size).reshape(values.shape) % 97 == 0) + 0
        if values.size > 1024 and values.ndim == 4
        else values
        for name, values in model.tensors.items()
    }
    (sparse := folder / "sparse.safetensors").write_bytes(files.model_bytes("recurrent", model.config, tensors))
    terrafold.compress(folder / "imagery.tif", GOLDEN / "v2-recurrent.tfold", model=sparse, psnr=33)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        add_golden(Path(name))
