import numpy as np
import pytest
import rasterio
import torch
from rasters import PLACED, psnr, read, scene, write
from safetensors.torch import save_file

import terrafold
from terrafold.backend.enhancement.enhance import BUNDLED
from terrafold.backend.nn import enhancer
from terrafold.backend.nn.enhancer import load_enhancer
from terrafold.backend.nn.grain import Grain
from terrafold.backend.training.tasks import enhancer as enhancer_task
from terrafold.backend.training.tasks.perceptual import Perceptual


def both(source, **options):
    """The plain decode, the enhanced one, and the result of that."""
    archive, plain, enhanced = (source.with_name(name) for name in ("a.tfold", "plain.tif", "enhanced.tif"))
    terrafold.compress(source, archive, **options)
    terrafold.decompress(archive, plain)
    result = terrafold.decompress(archive, enhanced, enhance=True)
    return read(plain), read(enhanced), result


def marks(path):
    with rasterio.open(path) as dataset:
        return dataset.tags().get("TERRAFOLD_ENHANCED", "")


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_enhancement_is_marked_and_stays_close(tmp_path, dtype):
    image = scene(dtype, height=90, width=101)
    image[:, :20, :30] = 0
    plain, enhanced, result = both(write(tmp_path / "in.tif", image, nodata=0), psnr=30)
    assert result.enhanced and "invented" in marks(tmp_path / "enhanced.tif") and not marks(tmp_path / "plain.tif")
    assert (plain != enhanced).mean() > 0.3 and np.array_equal(enhanced == 0, plain == 0)
    assert psnr(image, enhanced) > psnr(image, plain) - 1


@pytest.mark.parametrize("target", [{"lossless": True}, {"max_error": 200}])
def test_exact_archives_are_never_altered(source, tmp_path, target):
    plain, enhanced, result = both(source, **target)
    assert np.array_equal(plain, enhanced) and not result.enhanced and not marks(tmp_path / "enhanced.tif")
    assert "Nothing was enhanced" in result.notes[0]


@pytest.mark.parametrize("target", [{"roi_lossless": True}, {"roi_max_error": 50}])
def test_exact_regions_and_other_bands_are_never_altered(tmp_path, small_tiles, target):
    box = (*(PLACED["transform"] * (0, 70)), *(PLACED["transform"] * (80, 0)))  # holds a whole tile
    plain, enhanced, result = both(write(tmp_path / "in.tif", scene(bands=4)), psnr=30, roi_extent=box, **target)
    changed = plain != enhanced
    assert not changed[:, :70, :80].any() and not changed[3].any() and changed[:3, 70:].mean() > 0.9
    assert "Only bands 3, 2, 1" in result.notes[1]


def test_blocks_and_windows_leave_no_seams(tmp_path, small_tiles, monkeypatch):
    _, whole, _ = both(write(tmp_path / "in.tif", scene(height=70, width=600)), psnr=32)
    monkeypatch.setitem(enhancer.SHAPES, "small", enhancer.SHAPES["small"]._replace(tile=128))
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "blocks.tif", enhance=True)
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "part.tif", enhance=True, window=(301, 7, 50, 40))
    assert np.abs(read(tmp_path / "blocks.tif").astype(int) - whole).max() <= 1
    assert np.abs(read(tmp_path / "part.tif").astype(int) - whole[:, 7:47, 301:351]).max() <= 1


def test_flat_ground_gets_grain_and_no_mesh():
    network, flat = load_enhancer(BUNDLED.read_bytes(), BUNDLED.name), torch.zeros(1, 3, 256, 256)
    with torch.no_grad():
        change = network.change(flat, torch.randn(1, 1, 256, 256, generator=torch.Generator().manual_seed(0)))
    regular = torch.nn.functional.pixel_unshuffle(change[..., 32:-32, 32:-32], 8).mean((2, 3))
    assert regular.var() < 0.1 * change.var()


def test_the_bundled_model_gives_what_it_always_did():
    network, ramp = load_enhancer(BUNDLED.read_bytes(), BUNDLED.name), torch.arange(3072.0).reshape(1, 3, 32, 32)
    change = network.change((ramp / 7).sin(), ramp[:, :1].square().cos())[0, :, 5::13, 9]
    wanted = [-0.146, -0.011, -0.151, -0.102, 0.025, -0.103, -0.132, 0.056, -0.13]
    assert change.flatten().tolist() == pytest.approx(wanted, abs=0.003)


def test_grain_learns_the_errors_amplitude_in_each_band():
    torch.manual_seed(0)
    errors, spreads = 0.1 * torch.randn(1, 2, 64, 64), torch.zeros(1, 8, 1, 1, requires_grad=True)
    errors[:, 1] *= 3
    optimiser = torch.optim.SGD([spreads], 2.0)
    for _ in range(60):
        optimiser.zero_grad()
        Grain.loss(spreads.expand(-1, -1, 32, 32), errors).backward()
        optimiser.step()
    grain = Grain(2, 1)(spreads.detach().expand(-1, -1, 32, 32), torch.randn(1, 1, 64, 64))
    assert (grain.std((2, 3)) / errors.std((2, 3))).flatten().tolist() == pytest.approx([0.35, 0.35], abs=0.05)


def vgg_file(path):
    """Two narrow blocks, named as torchvision names them."""
    shapes = {0: (4, 3), 2: (4, 4), 5: (6, 4)}
    weights = {f"features.{n}.weight": torch.randn(*shape, 3, 3) for n, shape in shapes.items()}
    save_file(weights | {f"features.{n}.bias": torch.zeros(shape[0]) for n, shape in shapes.items()}, path)
    return path


def test_an_own_enhancer_goes_through_its_three_stages(tmp_path, monkeypatch):
    monkeypatch.setattr(enhancer_task, "STAGE_ENDS", (0.25, 0.5))
    source, archive = write(tmp_path / "in.tif", scene(bands=1, height=96, width=96)), tmp_path / "a.tfold"
    options = {"steps": 4, "threads": 1, "vgg": vgg_file(tmp_path / "vgg.safetensors")}
    model = terrafold.train("enhancer", source, tmp_path / "m.safetensors", **options).output
    terrafold.compress(source, archive, psnr=28)
    with pytest.raises(terrafold.ModelError, match=r"enhances red, green and blue, and .* has 1 lossy band"):
        terrafold.decompress(archive, tmp_path / "out.tif", enhance=True)
    terrafold.decompress(archive, tmp_path / "out.tif", enhance=True, model=model)
    with terrafold.open_archive(archive) as opened:
        assert (opened.read().data != read(tmp_path / "out.tif")).mean() > 0.3


def test_vgg_weights_are_read_by_their_names_and_never_unpickled(tmp_path):
    perceptual, images = Perceptual(vgg_file(tmp_path / "vgg.safetensors")), torch.rand(1, 3, 16, 16)
    assert [tuple(maps.shape[1:]) for maps in perceptual._features(images)] == [(4, 16, 16), (6, 8, 8)]
    assert perceptual(images, images) == 0 < perceptual(images, images.flip(3))
    torch.save({}, tmp_path / "vgg.pth")
    with pytest.raises(terrafold.ModelError, match="not a safetensors file"):
        Perceptual(tmp_path / "vgg.pth")


def test_the_papers_size_keeps_its_tensors_on_their_device():
    with torch.device("meta"):
        network = enhancer.Enhancer(enhancer.EnhancerConfig(3, size="paper"))
    images = torch.empty(1, 3, 128, 256, device="meta")
    change, logits = network.change(images, images[:, :1]), network(images).logits
    assert (change.shape, logits.shape, change.device.type) == ((1, 3, 128, 256), (1, 1024, 16, 32), "meta")


@pytest.mark.parametrize("options", [{"level": 1}, {"salvage": True}])
def test_what_enhancement_cannot_do_is_refused(archive, tmp_path, options):
    with pytest.raises(terrafold.OptionError, match=r"(?i)enhance"):
        terrafold.decompress(archive, tmp_path / "out.tif", enhance=True, **options)
