"""Trained codecs. A few steps of training are enough, since each starts from a linear transform that works."""

import math
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import torch
from rasters import PLACED, psnr, read, scene, write

import terrafold
from terrafold.backend.codec.neural import exact_prior, loading
from terrafold.backend.codec.neural.base import LossContext, Tile
from terrafold.backend.codec.neural.lapped import Lapped
from terrafold.backend.codec.neural.loading import load_codec
from terrafold.backend.codec.neural.tile import network_input
from terrafold.backend.entropy.ans import Stream
from terrafold.backend.entropy.mixture import LookupTables, code_mixtures
from terrafold.backend.models.codecs import model_at
from terrafold.backend.models.files import model_bytes
from terrafold.backend.training import loop, run, trial
from terrafold.backend.training.recipes import adapt, network_codec
from terrafold.backend.training.tasks import codec as codec_task
from terrafold.backend.training.tasks import multitask

VARIANTS = {
    "adapt": ("adapt", {}),
    "spectral-spatial": ("spectral-spatial", {}),
    "masked": ("hyperprior", {}),
    "checkerboard": ("hyperprior", {"context": "checkerboard", "loss": "ssim"}),
    "recurrent": ("recurrent", {}),
    "roi": ("roi", {}),
    "klt-wavelet": ("combined", {}),
    "pixel-jpeg2000": ("combined", {"spectral": "pixel", "spatial": "jpeg2000"}),
    "pointwise-cnn": ("combined", {"spectral": "pointwise", "spatial": "cnn", "frozen": True}),
    "norm-hyperprior": ("combined", {"spectral": "pointwise-norm", "spatial": "hyperprior", "components": 2}),
    "variational-attention": ("combined", {"spectral": "variational", "spatial": "attention"}),
    "joint-hashing": ("joint-hashing", {}),
}
BOX = (*(PLACED["transform"] * (20, 70)), *(PLACED["transform"] * (60, 30)))


@pytest.fixture(scope="module")
def imagery(tmp_path_factory):
    return write(tmp_path_factory.mktemp("codecs") / "imagery.tif", scene(height=192, width=192, seed=4))


def shorten_training(patch):
    """Fewer examples to fit the linear start to, to train on and to validate on. The code that runs is the same."""
    batch, read_chips = codec_task.CodecTask.batch, network_codec.read_chips

    def two_validation_blocks(*arguments):
        chips = read_chips(*arguments)
        return replace(chips, validation=chips.validation[:2])

    patch.setattr(codec_task.CodecTask, "batch", lambda task, count: batch(task, min(count, 16)))
    patch.setattr(network_codec, "read_chips", two_validation_blocks)
    patch.setattr(codec_task, "BATCH_IMAGES", 2)
    patch.setattr(adapt, "ROUND_SAMPLES", 40_000)


@pytest.fixture(scope="module")
def model(imagery):
    """Trains each variant once, without the closing trial."""

    def trained(name, size="small"):
        (recipe, options), path = VARIANTS[name], imagery.with_name(f"{name}-{size}.safetensors")
        if not path.exists():
            if recipe == "joint-hashing":
                options = {"model": trained("masked", size), "patch": 64 if size == "small" else 32}
            steps = 5 if size == "small" else 1
            with pytest.MonkeyPatch.context() as patch:
                shorten_training(patch)
                patch.setattr(run.Run, "tried", lambda self, result, chips: result)
                if size == "paper":  # the small size covers checkpoints, which are hundreds of megabytes here
                    patch.setattr(loop._Checkpoint, "save", lambda self, position: None)
                    patch.setattr(codec_task, "CROP", 32)
                result = terrafold.train(recipe, imagery, path, size=size, steps=steps, threads=1, **options)
            assert result.steps == steps
        return path

    return trained


def decoded(path, window=None, level=0, **options):
    with terrafold.open_archive(path, **options) as archive:
        return archive.read(window, level).data.astype(int)


@pytest.mark.parametrize("name", VARIANTS)
def test_each_codec_decodes_alike_everywhere(model, name, tmp_path, small_tiles, monkeypatch):
    image, archive = scene(height=75, width=129), tmp_path / "a.tfold"
    image[:, :20, :30] = 0
    target = {} if name == "spectral-spatial" else {"bits": 3 if "jpeg" in name else 1.2}
    source = write(tmp_path / "a.tif", image, nodata=0)
    result = terrafold.compress(source, archive, model=model(name), link_model=True, threads=2, **target)
    shutil.copy(model(name), tmp_path)
    terrafold.decompress(archive, tmp_path / "out.tif", threads=1)
    pixels = read(tmp_path / "out.tif").astype(int)
    assert np.array_equal(pixels == 0, image == 0) and result.target_met
    assert psnr(np.ma.masked_equal(image, 0), pixels) == pytest.approx(result.psnr, abs=0.01) and result.psnr > 22
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert dataset.transform == PLACED["transform"]
    assert np.array_equal(decoded(archive, (60, 50, 69, 20)), pixels[:, 50:70, 60:])
    assert np.abs(decoded(archive, level=2) - pixels[:, ::4, ::4]).mean() < 300
    # Symbols are checked against their checksum as they are decoded. Pixels come from floats.
    assert np.abs(decoded(archive, threads=5, device="torch") - pixels).max() <= 1
    monkeypatch.setattr(exact_prior, "ACCUMULATOR", np.int64)
    loading._codec_on.cache_clear()
    assert np.array_equal(decoded(archive), pixels)
    loading._codec_on.cache_clear()


@pytest.mark.slow
def test_each_codec_decodes_without_vector_instructions(model, tmp_path):
    source = write(tmp_path / "source.tif", scene(height=72, width=88))
    for name in VARIANTS:
        target = {} if name == "spectral-spatial" else {"psnr": 22}
        terrafold.compress(source, tmp_path / f"{name}.tfold", model=model(name), **target)
    script = "import sys, terrafold\nfor a in sys.argv[1:]: terrafold.decompress(a, a + '.tif', device='torch')"
    archives = list(tmp_path.glob("*.tfold"))
    environment = {**os.environ, "ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41"}
    subprocess.run([sys.executable, "-c", script, *archives], env=environment, check=True, cwd=tmp_path)
    assert all(np.abs(read(f"{archive}.tif") - decoded(archive)).max() <= 1 for archive in archives)


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_each_paper_size_takes_a_step_and_round_trips(model, name, tmp_path):
    image, path = scene(height=40, width=56), model(name, "paper")
    target = {} if name == "spectral-spatial" else {"bits": 1.5 if name == "recurrent" else 4}
    options = {"model": path, "link_model": True, **target}
    result = terrafold.compress(write(tmp_path / "a.tif", image), tmp_path / "a.tfold", **options)
    assert psnr(image, decoded(tmp_path / "a.tfold", model=path)) == pytest.approx(result.psnr, abs=0.01)
    assert result.psnr > 25


@pytest.mark.parametrize("name", [name for name in VARIANTS if name != "adapt"])
def test_a_stream_is_as_long_as_its_model_says(model, name):
    codec, stream = load_codec(model_at(model(name))), Stream()
    with torch.no_grad():
        image = network_input(codec, scene(height=192, width=192))
        estimate, real = codec(image, torch.zeros(1, 1, 1, 1)), codec.code(Tile(stream, (192, 192), 0, None), image)
    assert 8 * len(stream.finish()) == pytest.approx(float(estimate.bits), rel=0.03)
    assert torch.allclose(estimate.image, real, atol=1e-3)


@pytest.mark.parametrize("name", ["spectral-spatial", "checkerboard", "roi", "variational-attention"])
def test_training_keeps_its_tensors_on_their_device(model, name):
    codec = load_codec(model_at(model(name))).to("meta")
    loss = codec.loss(torch.empty(2, 3, 32, 32, device="meta"), LossContext(0.9, codec_task.squared_error, 0.5, False))
    assert loss.device.type == "meta"


@pytest.mark.parametrize("name", ["masked", "spectral-spatial", "roi", "recurrent", "variational-attention"])
def test_an_encoder_learns_that_larger_latents_take_more_bits(model, name):
    torch.manual_seed(0)
    codec = load_codec(model_at(model(name)))
    codec(network_input(codec, scene(height=32, width=32)), torch.zeros(1, 1, 1, 1)).bits.sum().backward()
    (gains,) = (parameter for own, parameter in codec.named_parameters() if own.endswith("linear.gains"))
    assert gains.grad[0].sum() > 0


def test_an_archive_holds_its_model_unless_it_links_it(model, source, tmp_path):
    own = shutil.copy(model("masked"), tmp_path / "own.safetensors")
    (tmp_path / "archives").mkdir()
    holding, linking = tmp_path / "archives" / "holding.tfold", tmp_path / "archives" / "linking.tfold"
    assert "Linking it" in terrafold.compress(source, holding, model=own, psnr=35).notes[0]
    assert (
        "cannot be decoded without" in terrafold.compress(source, linking, model=own, psnr=35, link_model=True).notes[0]
    )
    assert terrafold.info(linking).linked_model == "own.safetensors" and terrafold.info(holding).model_bytes > 10_000
    assert np.array_equal(decoded(holding), decoded(linking, model_folder=tmp_path))
    for options in ({}, {"model": model("roi")}):
        with pytest.raises(terrafold.ModelError, match=r"needs the model 'own\.safetensors'"):
            terrafold.decompress(linking, tmp_path / "out.tif", **options)
    data = bytearray(holding.read_bytes())
    data[len(data) // 2] ^= 1
    holding.write_bytes(data)
    with pytest.raises(terrafold.ModelError, match="model within the archive is damaged"):
        terrafold.verify(holding)
    assert not (tmp_path / "out.tif").exists()


def test_named_bands_in_another_order_are_rearranged(imagery, tmp_path, monkeypatch):
    def named(name, image, order):
        with rasterio.open(write(tmp_path / name, image[order]), "r+") as dataset:
            dataset.descriptions = [f"B{band}" for band in order]
        return tmp_path / name

    shorten_training(monkeypatch)
    monkeypatch.setattr(run.Run, "tried", lambda self, result, chips: result)
    path, results = tmp_path / "m.safetensors", []
    terrafold.train("roi", named("training.tif", read(imagery), [0, 1, 2]), path, steps=1)
    for order in ([0, 1, 2], [2, 0, 1]):
        terrafold.compress(named("a.tif", scene(), order), tmp_path / "a.tfold", model=path, psnr=35)
        results.append(decoded(tmp_path / "a.tfold")[np.argsort(order)])
    assert np.array_equal(*results)


def test_a_fixed_rate_is_used_or_stated(model, source, tmp_path):
    options = {"model": model("spectral-spatial"), "link_model": True}
    own = terrafold.compress(source, tmp_path / "a.tfold", **options)
    assert terrafold.compress(source, tmp_path / "a.tfold", bits=2 * own.bits, **options).bytes == own.bytes
    for target in ({"bits": own.bits / 2}, {"psnr": own.psnr + 1}):
        with pytest.raises(terrafold.OptionError, match=f"has one rate, which is {own.bits:.3f} bits a sample"):
            terrafold.compress(source, tmp_path / "b.tfold", **target, **options)
    with pytest.raises(terrafold.OptionError, match="has a highest rate"):
        terrafold.compress(source, tmp_path / "b.tfold", model=model("recurrent"), psnr=90)
    assert not (tmp_path / "b.tfold").exists()


@pytest.mark.parametrize("name", ["masked", "recurrent", "klt-wavelet"])
def test_one_model_serves_a_range_of_rates(model, name, tmp_path):
    source = write(tmp_path / "source.tif", scene(height=112, width=128))
    rates, options = (0.3, 0.6, 1.1), {"model": model(name), "link_model": True}
    results = [terrafold.compress(source, tmp_path / "a.tfold", bits=bits, **options) for bits in rates]
    assert all(0.97 * bits <= result.bits <= bits for bits, result in zip(rates, results))
    assert results[0].psnr < results[1].psnr < results[2].psnr


@pytest.mark.parametrize("name", ["roi", "masked", "adapt"])
def test_a_region_gains_under_a_trained_codec(model, name, source, tmp_path):
    options, inside = {"model": model(name), "link_model": True, "bits": 0.5}, np.zeros((160, 200), bool)
    inside[30:70, 20:60] = True
    terrafold.compress(source, tmp_path / "a.tfold", **options)
    uniform = psnr(read(source), decoded(tmp_path / "a.tfold", model=model(name)), inside)
    result = terrafold.compress(source, tmp_path / "a.tfold", roi_extent=BOX, roi_gain=4, **options)
    assert psnr(read(source), decoded(tmp_path / "a.tfold", model=model(name)), inside) >= uniform + 4
    assert result.bits <= 0.5


def test_what_does_not_fit_a_model_is_explained(model, source, tmp_path):
    data, adapted = model("masked").read_bytes(), model_at(model("adapt"))
    (tmp_path / "cut.safetensors").write_bytes(data[:-100])
    (tmp_path / "flipped.safetensors").write_bytes(data[:-100] + bytes([data[-100] ^ 1]) + data[-99:])
    stray = adapted.tensors | {"taps": adapted.tensors["taps"] + 1}
    (tmp_path / "stray.safetensors").write_bytes(model_bytes("adapt", adapted.config, stray))
    for raster, options, cause in (
        (write(tmp_path / "five.tif", scene(bands=5)), {}, "takes 3 band.*has 5"),
        (write(tmp_path / "unit.tif", scene("float32") / 9000), {}, "was trained on values from"),
        (source, {"lossless": True}, "for lossy coding"),
        (source, {"model": model("recurrent"), "roi_extent": BOX}, "cannot code a region more finely"),
        (source, {"model": tmp_path / "none"}, "Cannot read the model"),
        (source, {"model": source.with_name("five.tif")}, "not a Terrafold codec model"),
        *((source, {"model": tmp_path / f"{n}.safetensors"}, "is damaged") for n in ("cut", "flipped", "stray")),
    ):
        with pytest.raises(terrafold.TerrafoldError, match=cause):
            terrafold.compress(raster, tmp_path / "a.tfold", **{"model": model("masked"), **options})
    assert not (tmp_path / "a.tfold").exists()


def test_one_command_gives_an_archive_and_its_catalog_from_the_bitstream(model, source, tmp_path, monkeypatch):
    joint, catalog = model("joint-hashing"), tmp_path / "c.gpkg"
    terrafold.compress(source, tmp_path / "a.tfold", model=joint, psnr=45, catalog=catalog)
    monkeypatch.setattr(Lapped, "synthesise", None)
    assert terrafold.index(tmp_path / "again.gpkg", tmp_path / "a.tfold", model=joint).patches == 9
    best = terrafold.search(catalog, query=source, window=(64, 0, 64, 64)).hits[0]
    assert (best.source, best.window) == (str(tmp_path / "a.tfold"), (64, 0, 64, 64))


def test_training_ends_with_a_report_and_a_plain_verdict(imagery, tmp_path, monkeypatch):
    shorten_training(monkeypatch)
    result = terrafold.train("hyperprior", imagery, tmp_path / "<b>.safetensors", steps=10, combiner="mgda")
    assert [row.codec for row in result.trials] == ["new model", "default codec", "JPEG 2000"]
    assert "worse than the default" in result.verdict and result.trials[0].psnr < result.trials[1].psnr
    page = (tmp_path / "<b>.html").read_text("utf-8")
    assert result.verdict in page and "&lt;b&gt;.safetensors" in page and "data:image/png" in page
    rates = [
        terrafold.compress(imagery, tmp_path / "a.tfold", model=path, link_model=True).bits
        for path in (*result.points, result.output)
    ]
    assert len(rates) == 4 and rates == sorted(rates, reverse=True)
    better = [trial.Trial(trial.NEW, 1.0, 41.0, None), trial.Trial(trial.DEFAULT, 1.0, 40.0, None)]
    assert "better than the default codec on validation blocks, by 1.00 dB" in trial.verdict(better)


def test_a_run_that_diverges_ends_with_its_last_good_checkpoint(imagery, tmp_path, monkeypatch):
    backward, last_good = codec_task.CodecTask.backward, 0.4

    def spoilt(task, done):
        if done > last_good:
            next(task.module.parameters()).data.fill_(math.nan)
        return backward(task, done)

    shorten_training(monkeypatch)
    monkeypatch.setattr(codec_task.CodecTask, "backward", spoilt)
    result = terrafold.train("roi", imagery, tmp_path / "m.safetensors", steps=15)
    assert result.steps == 5 and "diverged" in result.notes[0] and result.trials[0].psnr > 30
    last_good = -1
    with pytest.raises(terrafold.DataError, match="diverged at once"):
        terrafold.train("roi", imagery, tmp_path / "n.safetensors", steps=15)
    assert not list(tmp_path.glob("n.*"))


def test_bad_training_requests_are_explained(imagery, tmp_path, model):
    for recipe, data, options, cause in (
        ("recurrent", imagery, {"spatial": "cnn"}, "does not take spatial"),
        ("hashing", imagery, {"combiner": "mgda"}, "cannot combine"),
        ("joint-hashing", imagery, {}, "builds on a codec"),
        ("joint-hashing", imagery, {"model": model("recurrent")}, "no latents"),
        ("roi", imagery, {"model": model("masked")}, "not a plain roi model"),
        ("combined", imagery, {"components": 4}, "has 3 bands"),
        ("adapt", write(tmp_path / "tiny.tif", scene(height=20, width=40)), {}, "needs 8 valid blocks"),
    ):
        with pytest.raises(terrafold.TerrafoldError, match=cause):
            terrafold.train(recipe, data, tmp_path / "m.safetensors", steps=1, **options)


def test_mgda_follows_its_equation():
    # ((g2 − g1) · g2) / |g2 − g1|² = (−3, 2) · (−1, 2) / 13; and each edge case.
    for first, second, weight in (([2, 0], [-1, 2], 7 / 13), ([1, 0], [3, 1], 1), ([3, 1], [1, 0], 0)):
        assert float(multitask.mgda_weight(torch.Tensor(first), torch.Tensor(second))) == pytest.approx(weight)
    shared, own = torch.zeros(2, requires_grad=True), torch.zeros(1, requires_grad=True)
    multitask.mgda_backward(2 * shared[0], 2 * shared[1] - shared[0] + 5 * own[0], [shared, own])
    assert shared.grad.tolist() == pytest.approx([8 / 13, 12 / 13]) and own.grad.tolist() == [5]


def test_the_lapped_transform_is_invertible():
    torch.manual_seed(0)
    linear, images = Lapped(3, 8, 192), torch.randn(2, 3, 24, 40)
    linear.fit(images)
    assert torch.allclose(linear.synthesise(linear.analyse(images)), images, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_any_symbol_survives_any_mixture(seed):
    rng, writer = np.random.default_rng(seed), Stream()
    mixtures = np.rint(rng.standard_cauchy((3000, 3, 3)) * 10.0 ** rng.integers(0, 9, (3000, 1, 1))).clip(-1e15, 1e15)
    symbols = np.rint(rng.standard_cauchy(3000) * 10.0 ** rng.integers(0, 5, 3000)).clip(-(2**20), 2**20).astype(int)
    code_mixtures(writer, LookupTables.computed(), mixtures, symbols)
    reader = Stream(writer.finish())
    assert np.array_equal(code_mixtures(reader, LookupTables.computed(), mixtures, 0 * symbols), symbols)
    reader.finish()


def disturbed(module, size):
    """Moves every weight of `module`, as a long training would."""
    torch.manual_seed(0)
    with torch.no_grad():
        for parameter in module.parameters():
            if parameter.requires_grad:
                parameter += size * torch.randn_like(parameter)


def test_roi_codes_no_region_as_it_learned_to_code_an_empty_one(model):
    codec = load_codec(model_at(model("roi")))
    disturbed(codec.mask_encoder, 0.3)
    disturbed(codec.hyper_mask_encoder, 0.3)
    codec.requires_grad_(False)
    image, level = network_input(codec, scene(height=64, width=64)), torch.zeros(1, 1, 1, 1)
    without, empty = codec(image, level), codec(image, level, torch.zeros(1, 1, 64, 64))
    assert torch.equal(without.bits, empty.bits) and torch.equal(without.image, empty.image)
    assert not torch.allclose(codec(image, level, torch.ones(1, 1, 64, 64)).image, empty.image)


@pytest.mark.parametrize(("name", "part"), [("masked", "analysis"), ("variational-attention", "spectral.encoder")])
def test_an_encoder_that_its_decoder_does_not_undo_caps_no_quality(model, name, part):
    codec, level = load_codec(model_at(model(name))), -6.0
    image = network_input(codec, scene(height=64, width=64))

    @torch.no_grad()
    def error():
        return float((codec.code(Tile(Stream(), (64, 64), round(256 * level), None), image) - image).square().mean())

    before = error()
    disturbed(codec.get_submodule(part), 0.1)
    assert error() < 1.5 * before
    assert (codec.train()(image, torch.full((1, 1, 1, 1), level)).image - image).square().mean() > 20 * before


def test_adapt_keeps_its_start_if_training_only_harms(imagery, tmp_path, monkeypatch):
    shorten_training(monkeypatch)
    monkeypatch.setattr(run.Run, "tried", lambda self, result, chips: result)
    monkeypatch.setattr(adapt.AdaptTask, "learning_rate", 0.2)
    source, sizes = write(tmp_path / "a.tif", scene(height=192, width=192)), []
    result = terrafold.train("adapt", imagery, path := tmp_path / "m.safetensors", steps=6, threads=1)
    for options in ({}, {"model": path, "link_model": True}):
        sizes.append(terrafold.compress(source, tmp_path / "a.tfold", psnr=45, **options).bytes)
    assert result.score == result.starting_score and sizes[1] < 1.03 * sizes[0]
