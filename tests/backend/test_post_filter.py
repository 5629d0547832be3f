import subprocess
import sys
from importlib.machinery import ModuleSpec

import numpy as np
import pytest
import torch
from rasters import landscape, scene, write

import post_filter as recipe
import terrafold
from terrafold.backend.codec.engines import make_engine
from terrafold.backend.codec.wavelet import filter_devices, post_filter, projection
from terrafold.backend.codec.wavelet.filter_kernels import KernelEvaluator
from terrafold.backend.codec.wavelet.filtered_tile import FilteredTile
from terrafold.backend.codec.wavelet.tile import WaveletTile
from terrafold.backend.entropy.ans import Stream
from terrafold.backend.entropy.trellis import RATE_WEIGHT
from terrafold.backend.models.post_filter import PostFilter, find_post_filter
from terrafold.backend.nn import device as devices
from terrafold.backend.nn.post_filter import PostFilterNetwork, TorchPostFilter
from terrafold.backend.resources import BUNDLED_HASHES
from terrafold.backend.transforms import lifting
from terrafold.backend.transforms.klt import Basis
from terrafold.definitions.errors import ArchiveError

MODEL = find_post_filter(BUNDLED_HASHES["wavelet-best-2"])
CPU = KernelEvaluator(MODEL)


def random_inputs(shape, reach=300):
    return np.random.default_rng(0).integers(-reach, reach + 1, (2, 24, *shape), np.int16)


def fields(bands=3, height=120, width=131):
    """Slanted plots with sharp edges, which the wavelet draws badly. In 1/64 of a step."""
    rows, columns = np.indices((height, width))
    plots = ((rows + 0.4 * columns) // 19 * 7 + (columns - 0.4 * rows) // 23).astype(int)
    colours = np.random.default_rng(1).normal(0, 150, (bands, plots.max() + 8))
    return np.rint(colours[:, plots] + 100 * landscape(bands, height, width))


def coded(image, filtered, gains=None):
    """The parts, and the image that the encoder expects."""
    streams = [Stream() for _ in range(4)]
    decoded = new_tile(streams, image.shape, filtered, gains).encode(image.copy())
    return [stream.finish() for stream in streams], decoded


def new_tile(streams, shape, filtered=True, gains=None):
    arguments = make_engine(MODEL.base, "cpu"), streams, shape[0], shape[1:], gains
    return FilteredTile(CPU, *arguments) if filtered else WaveletTile(*arguments)


@pytest.mark.parametrize(("shape", "reach"), [((1, 1), 300), ((2, 19), 30), ((21, 8), 300), ((9, 11), 2047)])
def test_the_kernels_and_torch_give_the_same_integers(shape, reach):
    inputs = random_inputs(shape, reach)
    heads = CPU(inputs)
    assert heads.any() and np.array_equal(heads, TorchPostFilter(MODEL, torch.device("cpu"))(inputs))


def test_the_torch_filter_stays_on_its_device():
    heads = TorchPostFilter(MODEL, torch.device("meta")).run(torch.zeros(2, 5, 6, 24, device="meta"))
    assert heads.device.type == "meta" and heads.shape == (2, 5, 6, 32)


def test_the_integer_network_follows_the_trained_one():
    torch.manual_seed(0)
    network, inputs = PostFilterNetwork(), random_inputs((12, 12), 100)
    with torch.no_grad():
        network.weights[-2].mul_(10)
        floats = torch.from_numpy(inputs).float()
        expected = network(floats[:, :16] / 64, floats[:, 16:] / 128).permute(0, 2, 3, 1).numpy() * 256
    heads = KernelEvaluator(PostFilter(network.integers() | {"base": np.zeros(8, np.uint8)}))(inputs)
    assert np.std(heads.reshape(expected.shape) - expected) < 0.1 * expected.std()


def test_the_recipe_sees_what_coding_lost():
    image = fields(height=64, width=64)
    planes = recipe.coded_planes(image, 64)
    errors = np.array([plane.cells[..., -4:].numpy() for plane in planes], float)
    centred = np.rint(image - image.mean())
    assert (errors**2).sum() == pytest.approx(((coded(centred, False)[1] - centred) ** 2).sum(), rel=0.02)


@pytest.mark.parametrize("with_gains", [False, True])
def test_it_lowers_the_cost_and_the_decoder_agrees(with_gains, monkeypatch):
    monkeypatch.setattr(post_filter, "STRIP_PIXELS", 8000)
    image, gains = fields(), None
    if with_gains:
        gains = np.where(np.indices(image.shape[1:])[1] > 70, 40, 16)
        image = np.rint(image * 40 / 16)
    costs = []
    for filtered in (False, True):
        parts, decoded = coded(image, filtered, gains)
        errors = (decoded - image) / 64 * (1 if gains is None else gains / 40)
        costs.append((errors**2).sum() + RATE_WEIGHT * 8 * sum(map(len, parts)))
    assert costs[1] < 0.97 * costs[0]
    assert np.array_equal(new_tile([Stream(part) for part in parts], image.shape, True, gains).decode(0), decoded)


def test_a_useless_network_is_switched_off():
    rng = np.random.default_rng(0)
    heads, errors = rng.integers(-200, 200, (30, 30, 8, 4), np.int16), rng.normal(0, 30, (4, 30, 30))
    assert not post_filter.fit_mixture(heads, errors).any()
    errors += (heads[:, :, 0] * 20.0 - heads[:, :, 5] * 40.0).transpose(2, 0, 1) / 256
    assert np.abs(post_filter.fit_mixture(heads, errors) - [20, 0, 0, 0, 0, -40, 0, 0]).max() <= 3


def test_a_weight_out_of_range_is_refused():
    stream, basis = Stream(), Basis(np.ones((1, 1), np.int64))
    with pytest.raises(ArchiveError):  # the encoder checks too, after writing
        post_filter.TileFilter(CPU, stream, basis, (4, 4), None, 0).code_mixtures(np.full((1, 1, 8), 300))
    with pytest.raises(ArchiveError, match="post-filter"):
        post_filter.TileFilter(CPU, Stream(stream.finish()), basis, (4, 4), None, 0).code_mixtures()


@pytest.mark.parametrize("level", [0, 1, 2])
def test_subbands_and_coarser_levels_need_no_network(level):
    image = fields()
    parts, _ = coded(image, True)
    streams = [Stream(part) for part in parts[: 4 - level]]
    tile = FilteredTile(None, make_engine(MODEL.base, "cpu"), streams, 3, image.shape[1:])
    low = tile.decode(level) * 2**level if level else tile.subbands(0)[0]
    for stream in streams:
        stream.finish()
    for _ in range(max(level, 1)):
        image = lifting.analyse(image)[0]
    assert np.std(low - image) < 64


def test_transposed_synthesis_is_the_transpose():
    rng, shape = np.random.default_rng(0), (41, 36)
    image = np.zeros((1, *shape))
    image[:, 9:-9, 9:-9] = rng.normal(0, 1e5, (23, 18))
    low, details = projection.transposed_synthesis(image)
    others = [np.rint(rng.normal(0, 1e5, subband.shape)) for subband in (low, *details)]
    expected = sum((own * other).sum() for own, other in zip((low, *details), others))
    assert (lifting.synthesise(others[0], others[1:], shape) * image).sum() == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 40), (2, 37, 1), (1, 2, 2), (5, 33, 47), (200, 34, 34)])
def test_any_shape(round_trip, shape):
    image = scene(bands=shape[0], height=shape[1], width=shape[2])
    result, decoded = round_trip(image, psnr=35, effort="best")
    assert result.max_error == np.abs(image.astype(float) - decoded).max() and result.target_met


def test_tiles_nodata_and_a_region_on_every_device(tmp_path, small_tiles):
    image = (fields() + 2000).astype("uint16")
    image[:, np.add(*np.indices(image.shape[1:])) < 50] = 0
    region = np.zeros((1, *image.shape[1:]), "uint8")
    region[:, 70:100, 30:80] = 1
    source, files = write(tmp_path / "in.tif", image, nodata=0), set()
    for device in ("torch", "cpu"):
        options = {"bits": 1, "effort": "best", "roi": write(tmp_path / "roi.tif", region), "device": device}
        result = terrafold.compress(source, tmp_path / "a.tfold", **options)
        files.add((tmp_path / "a.tfold").read_bytes())
        with terrafold.open_archive(tmp_path / "a.tfold", device=device) as archive:
            decoded = archive.read().data
        assert result.max_error == np.abs(image.astype(float) - decoded).max()
        assert np.array_equal(decoded == 0, image == 0)
    assert len(files) == 1


@pytest.mark.parametrize("fault", ["", "inexact", "out of memory"])
def test_auto_moves_to_a_gpu_after_enough_work_and_back_if_it_fails(monkeypatch, fault):
    calls, run = [], TorchPostFilter.__call__

    def on_gpu(self, inputs):
        calls.append(inputs.shape[2])
        if fault == "out of memory" and len(calls) > 1:
            raise RuntimeError(fault)
        return run(self, inputs) + (fault == "inexact")

    monkeypatch.setattr(TorchPostFilter, "__call__", on_gpu)
    monkeypatch.setattr(
        TorchPostFilter,
        "__init__",
        lambda self, model, _, init=TorchPostFilter.__init__: init(self, model, torch.device("cpu")),
    )
    monkeypatch.setattr(devices, "torch_device", lambda name: torch.device("cuda"))
    monkeypatch.setattr(filter_devices, "may_have_gpu", lambda: True)
    monkeypatch.setattr(filter_devices, "CELLS_BEFORE_GPU", 300)
    monkeypatch.setattr(filter_devices, "AUTO_DEVICE", record := type(filter_devices.AUTO_DEVICE)())
    evaluate, inputs = filter_devices.AutoEvaluator(MODEL), random_inputs((10, 10))
    for _ in range(3):
        assert np.array_equal(evaluate(inputs), CPU(inputs))
    assert calls == {"": [32, 10, 10], "inexact": [32], "out of memory": [32, 10]}[fault]
    assert ("GPU failed" in record.note) == bool(fault)


@pytest.mark.parametrize(("library", "has_driver"), [("cuda", True), ("cuda", False), ("cpu", True)])
def test_a_gpu_needs_a_driver_and_a_build_for_it(tmp_path, monkeypatch, library, has_driver):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / f"libtorch_{library}.so").touch()
    monkeypatch.setattr(filter_devices, "find_spec", lambda _: ModuleSpec("torch", None, origin=str(tmp_path / "x.py")))
    monkeypatch.setattr(filter_devices, "DRIVER_FILES", [tmp_path if has_driver else tmp_path / "none"])
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.delenv("SYSTEMROOT", raising=False)
    assert filter_devices.may_have_gpu() == (library == "cuda" and has_driver)


def test_without_a_gpu_torch_is_never_imported(source, tmp_path):
    script = """import sys
from terrafold.backend.cli import main
from terrafold.backend.codec.wavelet import filter_devices
filter_devices.CELLS_BEFORE_GPU, filter_devices.may_have_gpu = 0, lambda: False
for line in ("compress source.tif a.tfold --effort best", "decompress a.tfold b.tif"):
    assert main(line.split()) == 0 and "torch" not in sys.modules, line"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


def test_the_context_model_codes_without_its_own_filter():
    assert not MODEL.context_model.weights.filtered and make_engine(MODEL.base, "cpu").model.weights.filtered
