"""The bundled search model, and DINOv2."""

import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import torch
from covers import NAMES, agreement, land, middles, write_examples
from rasters import scene, write
from safetensors.torch import save_file

import distilled
import terrafold
from terrafold.backend.features.loading import bundled, encoder_for
from terrafold.backend.features.subbands import transform
from terrafold.backend.jobs import index as index_job
from terrafold.backend.models import dinov2
from terrafold.backend.nn.dinov2 import IMAGENET_MEAN, IMAGENET_SPREAD, Dinov2, photograph
from terrafold.backend.nn.distilled_numpy import NumpyNetwork
from terrafold.backend.raster.bands import choose_with_infrared
from terrafold.backend.raster.source import Source
from terrafold.backend.training.data.tiles import Tiles
from terrafold.backend.training.tasks.distillation import DistillationTask

WIDTH = 64


def patches(*images):
    return np.stack([transform(image, np.ones(image.shape[1:], bool), 0).subbands for image in images])


def described(*images):
    return encoder_for(bundled("search-2"), "cpu", few_patches=True).encode(patches(*images))[1]


def test_numpy_and_torch_give_the_same_descriptors():
    images = [scene(bands=4, height=64, width=64, seed=seed) for seed in range(3)]
    images[1][3], images[2][:] = 0, images[2][0]
    images[2][3] = 0
    on_torch = encoder_for(bundled("search-2"), "cpu").encode(patches(*images))[1]
    assert np.allclose(described(*images), on_torch, atol=1e-4)
    assert np.linalg.norm(on_torch, axis=1) == pytest.approx(1, abs=1e-4)


def test_a_large_job_on_torch_makes_the_same_catalog_as_a_small_one(source, tmp_path, monkeypatch):
    terrafold.index(tmp_path / "numpy.gpkg", source)
    monkeypatch.setattr(index_job, "WORTH_TORCH", 0)
    monkeypatch.delattr(NumpyNetwork, "_block")
    terrafold.index(tmp_path / "torch.gpkg", source)
    small, large = (terrafold.search(tmp_path / f"{name}.gpkg", like=[1]).hits for name in ("numpy", "torch"))
    assert len(small) > 3 and [hit.patch for hit in small] == [hit.patch for hit in large]
    assert [hit.distance for hit in small] == pytest.approx([hit.distance for hit in large], abs=2e-3)


def test_a_small_index_does_not_load_torch(source, tmp_path):
    script = "import sys, terrafold; terrafold.index(*sys.argv[1:]); sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "c.gpkg", source], check=True)


def test_a_query_loads_neither_torch_nor_ogr(source, tmp_path):
    terrafold.index(tmp_path / "c.gpkg", source)
    script = "import sys, terrafold; terrafold.search(sys.argv[1], query=sys.argv[2]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script, tmp_path / "c.gpkg", source], text=True).split()
    assert "rasterio" in loaded and not {"torch", "pyogrio"} & set(loaded)


def test_haze_gain_a_turn_and_lost_infrared_leave_a_place_nearest_to_itself():
    places = [scene(bands=4, height=64, width=64, seed=seed).astype(float) for seed in range(8)]
    known, first = described(*places), places[0]
    hazy = (
        first * np.array([1.1, 1, 0.9, 1])[:, None, None] + first.mean() * np.array([0.2, 0.3, 0.5, 0.1])[:, None, None]
    )
    changed = [*described(hazy, np.rot90(first, 1, (1, 2)), first[:, ::-1]), *described(first[:3])]
    assert (np.array(changed) @ known.T).argmax(1).tolist() == [0] * 4
    assert described(first / 10_000)[0] @ known[0] == pytest.approx(1, abs=1e-3)


def test_infrared_tells_water_from_forest_of_the_same_colour(tmp_path):
    rng = np.random.default_rng(0)
    image = rng.normal(np.array([400, 600, 700, 3000])[:, None, None], 25, (4, 64, 384))
    image[3, :, 64:128] /= 15
    image[3, :, 256:320] /= 15
    with rasterio.open(write(tmp_path / "a.tif", image.astype("uint16")), "r+") as dataset:
        dataset.descriptions = "red", "green", "blue", "nir"
    assert not terrafold.index(tmp_path / "c.gpkg", tmp_path / "a.tif").notes
    hits = terrafold.search(tmp_path / "c.gpkg", like=[2]).hits
    assert [hit.window[0] for hit in hits[:2]] == [64, 256] and hits[2].distance > 3 * hits[1].distance


@pytest.mark.parametrize(("model", "is_seen"), [("search-2", True), ("search-1", False)])
def test_a_large_patch_is_told_by_its_fine_texture_unless_the_model_is_old(model, is_seen, tmp_path):
    plain = scene(height=256, width=256).astype("float32")
    striped = plain + 0.3 * plain.std() * np.resize(np.float32([1, 0, -1, 0]), 256)
    source = write(tmp_path / "a.tif", np.concatenate([plain, striped], 2))
    terrafold.index(tmp_path / "c.gpkg", source, model=model, patch=256)
    assert (terrafold.search(tmp_path / "c.gpkg", like=[1]).hits[1].distance > 0.02) == is_seen


def test_one_band_is_told_by_its_relief_and_its_level():
    heights = [scene(bands=1, height=64, width=64, seed=seed)[[0, 0, 0]] - 0.0 for seed in (1, 2)]
    steep, gentle = ([2000 + (image - image.mean()) * factor for image in heights] for factor in (0.2, 0.002))
    query, *others = described(steep[0], steep[1], gentle[1])
    assert np.isfinite(query).all() and query @ others[0] > query @ others[1] + 0.05


@pytest.mark.parametrize(
    ("names", "kind", "expected"),
    [
        (["B1", "B2", "B3", "B4", "B5", "B7"], "uint8", [2, 1, 0, 3]),
        (["B1", "B2", "B3", "B4", "B5", "B6", "B7"], "uint16", [3, 2, 1, 4]),
        (["B1", "B2", "B3", "B4", "B5", "B6", "B7", "B9", "B10", "B11"], "uint16", [3, 2, 1, 4]),
        (["B02", "B03", "B04", "B08"], "uint16", [2, 1, 0, 3]),
        (["B05", "B06", "B07", "B8A", "B11", "B12"], "uint16", [0, 0, 0, 3]),
        ([""] * 12, "uint16", [3, 2, 1, 7]),
        ([""] * 8, "uint16", [4, 2, 1, 6]),
        (["nir", "red", "green", "blue"], "uint16", [1, 2, 3, 0]),
        (["red", "green", "blue", "height"], "uint16", [0, 1, 2]),
        (["VV", "VH"], "uint16", [0, 0, 0]),
    ],
)
def test_infrared_is_found_in_the_usual_products(tmp_path, names, kind, expected):
    path = write(tmp_path / "a.tif", scene(kind, bands=len(names), height=8, width=8))
    with rasterio.open(path, "r+") as dataset:
        dataset.descriptions = names
    source = Source(str(path))
    assert choose_with_infrared(source.profile, None, "a")[0] == expected
    source.close()


def test_the_recipe_of_the_bundled_model_lowers_its_loss():
    torch.manual_seed(0)

    def tiles(side, bands):
        images = torch.rand(10, bands, side, side).cumsum(2)
        return Tiles(images, images, torch.arange(10) % 2, torch.randn(10, 70), torch.randn(10, 70, 8, 8))

    small, large = tiles(64, 3), tiles(128, 4)
    sets = dict.fromkeys(("eurosat", "eurosat_ms", "merced"), small)
    streams = distilled.streams_of(sets | dict.fromkeys(("merced_close", "scenes", "seasons"), large), 2)
    streams = [distilled.replace(stream, batch=2, twice=min(stream.twice, 2)) for stream in streams]
    network = distilled.DistilledNetwork(distilled.DistilledConfig(128, 64, list("abcd"), distilled.SHARES))
    task = DistillationTask(network, streams, (small.images, small.groups), 1e-3)
    optimiser, losses = torch.optim.Adam(task.module.parameters(), 3e-4), []
    for _ in range(2):
        torch.manual_seed(1)
        optimiser.zero_grad()
        losses.append(task.backward(0))
        optimiser.step()
    assert losses[1] < losses[0]


def tiny_weights(seed):
    """Random, under the names of the published file."""
    torch.manual_seed(seed)
    linear = dict.fromkeys(("attention.attention.query", "attention.attention.key", "attention.attention.value"), WIDTH)
    weights = {
        "embeddings.cls_token": torch.randn(1, 1, WIDTH),
        "embeddings.position_embeddings": 0.1 * torch.randn(1, 1 + 4 * 4, WIDTH),
        **{f"encoder.layer.0.layer_scale{n}.lambda1": torch.ones(WIDTH) for n in (1, 2)},
    }
    shapes = {f"encoder.layer.0.{name}": (WIDTH, WIDTH) for name in (*linear, "attention.output.dense")}
    shapes |= {"encoder.layer.0.mlp.fc1": (96, WIDTH), "encoder.layer.0.mlp.fc2": (WIDTH, 96)}
    shapes |= dict.fromkeys(("encoder.layer.0.norm1", "encoder.layer.0.norm2", "layernorm"), (WIDTH,))
    for name, shape in (shapes | {"embeddings.patch_embeddings.projection": (WIDTH, 3, 14, 14)}).items():
        weights[f"{name}.weight"] = torch.randn(shape) / np.prod(shape[1:]) ** 0.5
        weights[f"{name}.bias"] = 0.1 * torch.randn(shape[0])
    return weights


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "tiny").mkdir()
    save_file(tiny_weights(0), tmp_path / "tiny" / "model.safetensors")
    return tmp_path / "tiny"


def test_the_transformer_agrees_with_that_of_torch():
    weights, images = tiny_weights(0), torch.rand(2, 3, 56, 56)

    def pair(name, *others):
        parts = [f"encoder.layer.0.{part}" for part in others]
        return {name + kind: torch.cat([weights[f"{part}.{kind}"] for part in parts]) for kind in ("weight", "bias")}

    block = torch.nn.TransformerEncoderLayer(WIDTH, 1, 96, 0, "gelu", 1e-6, batch_first=True, norm_first=True)
    state = pair("self_attn.in_proj_", *(f"attention.attention.{part}" for part in ("query", "key", "value")))
    names = {"self_attn.out_proj": "attention.output.dense", "linear1": "mlp.fc1", "linear2": "mlp.fc2"}
    for name, own in {**names, "norm1": "norm1", "norm2": "norm2"}.items():
        state |= pair(f"{name}.", own)
    block.load_state_dict(state)
    mean, spread = torch.tensor([IMAGENET_MEAN, IMAGENET_SPREAD])[..., None, None]
    projection = [weights[f"embeddings.patch_embeddings.projection.{kind}"] for kind in ("weight", "bias")]
    tokens = torch.conv2d((photograph(images) - mean) / spread, *projection, 14).flatten(2).mT
    tokens = torch.cat([weights["embeddings.cls_token"].expand(2, 1, -1), tokens], 1)
    tokens = block(tokens + weights["embeddings.position_embeddings"])
    expected = torch.layer_norm(tokens, (WIDTH,), weights["layernorm.weight"], weights["layernorm.bias"], 1e-6)
    summary, grid = Dinov2(weights, torch.device("cpu"))(images, 4)
    assert torch.allclose(torch.cat([summary[:, None], grid.flatten(2).mT], 1), expected, atol=1e-3)


def test_a_catalog_remembers_the_folder_of_its_weights_and_knows_them_by_their_hash(folder, source, tmp_path):
    catalog, query = tmp_path / "c.gpkg", {"query": source, "window": (64, 64, 64, 64)}
    terrafold.index(catalog, source, model=folder)
    best = terrafold.search(catalog, **query).hits[0]
    assert best.window == (64, 64, 64, 64) and best.distance < 0.05
    moved = shutil.move(folder, tmp_path / "moved")
    with pytest.raises(terrafold.ModelError, match="have moved or changed"):
        terrafold.search(catalog, **query)
    assert terrafold.search(catalog, like=[best.patch]).hits[0].patch == best.patch
    assert terrafold.search(catalog, model=moved, **query).hits[0] == best
    save_file(tiny_weights(1), moved / "model.safetensors")
    with pytest.raises(terrafold.ModelError, match="was built with the model tiny"):
        terrafold.search(catalog, model=moved, **query)


@pytest.mark.parametrize("model", ["folder", "search-2"])
def test_classify_takes_the_search_models_with_examples(model, folder, tmp_path):
    model, cover = folder if model == "folder" else model, write(tmp_path / "land.tif", land())
    examples = write_examples(tmp_path / "e.gpkg", {name: middles(kind, 4) for kind, name in enumerate(NAMES)})
    terrafold.classify(cover, tmp_path / "cover.gpkg", model=model, examples=examples, patch=32)
    assert agreement(tmp_path / "cover.gpkg") > 0.8
    with pytest.raises(terrafold.OptionError, match="no classes of its own"):
        terrafold.classify(cover, tmp_path / "cover.gpkg", model=model)


def test_a_folder_without_whole_weights_is_explained(folder, source, tmp_path):
    file = folder / "model.safetensors"
    file.write_bytes(file.read_bytes()[:-100])
    for model, cause in ((folder, "is damaged"), (tmp_path, r"has no model\.safetensors")):
        with pytest.raises(terrafold.ModelError, match=cause):
            terrafold.index(tmp_path / "c.gpkg", source, model=model)
    assert not (tmp_path / "c.gpkg").exists()


def test_without_a_connection_the_error_says_so(source, tmp_path, monkeypatch):
    from huggingface_hub import constants, file_download

    with socket.socket() as unused:  # bound and not listening, so it refuses
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}/model.safetensors"
        monkeypatch.setattr(file_download, "hf_hub_url", lambda *arguments, **keywords: url)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr("time.sleep", lambda seconds: None)
        with pytest.raises(terrafold.ModelError, match=r"no connection.*give that folder"):
            terrafold.index(tmp_path / "c.gpkg", source, model="dinov2")
    assert not (tmp_path / "c.gpkg").exists()


def test_a_download_with_another_hash_is_refused(folder, monkeypatch):
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_, revision: folder / "model.safetensors")
    with pytest.raises(terrafold.ModelError, match="wrong hash"):
        dinov2.downloaded()


def test_the_published_weights_find_a_place_if_they_have_been_downloaded(tmp_path):
    from huggingface_hub import try_to_load_from_cache

    if not isinstance(try_to_load_from_cache(dinov2.REPOSITORY, dinov2.FILE, revision=dinov2.REVISION), str):
        pytest.skip("DINOv2 has not been downloaded")
    source = write(tmp_path / "land.tif", land()[:3, :32, :128])
    terrafold.index(tmp_path / "c.gpkg", source, model="dinov2", patch=32)
    turned = write(tmp_path / "turned.tif", land()[:3, 31::-1, 64:96] // 2)
    assert terrafold.search(tmp_path / "c.gpkg", query=turned).hits[0].window == (64, 0, 32, 32)
