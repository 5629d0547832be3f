"""A GPU is proved before it is trusted. Torch's "meta" device stands in for one: it takes tensors, and returns none."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from covers import NAMES, land, middles, write_examples
from rasters import ROOT, read, scene, write
from threadpoolctl import threadpool_info

import terrafold
from terrafold.backend.jobs import index as index_job
from terrafold.backend.nn import device
from terrafold.backend.search.hamming import nearest_codes

TRAINED = ROOT / "tests" / "golden" / "trained" / "v1-hyperprior.tfold"


@pytest.fixture(autouse=True)
def every_index_on_torch(monkeypatch):
    monkeypatch.setattr(index_job, "WORTH_TORCH", 0)


@pytest.fixture(autouse=True)
def unproved():
    trial = device.device_fault
    trial.cache_clear()
    yield
    trial.cache_clear()


def run_every_command(source, archive, folder, steps=2):
    """The results of those that use a network and have notes."""
    examples = write_examples(folder / "examples.gpkg", {name: middles(kind, 3) for kind, name in enumerate(NAMES)})
    cover, model = write(folder / "land.tif", land()), folder / "model.safetensors"
    (folder / "in").mkdir()
    shutil.copy(source, folder / "in")
    assert terrafold.verify(TRAINED).ok
    return [
        terrafold.index(folder / "c.gpkg", source),
        terrafold.search(folder / "c.gpkg", query=source, window=(0, 0, 64, 64)),
        terrafold.classify(cover, folder / "cover.tif", examples=examples, bands=(1, 2, 3), patch=32),
        terrafold.decompress(archive, folder / "enhanced.tif", enhance=True),
        terrafold.decompress(TRAINED, folder / "trained.tif"),
        terrafold.compare(folder / "trained.tif", TRAINED),
        terrafold.compress(source, folder / "a.tfold", catalog=folder / "c.gpkg"),
        terrafold.batch(folder / "in", folder / "out", catalog=folder / "c.gpkg"),
        terrafold.train("hashing", source, model, steps=steps),
    ]


@pytest.mark.parametrize("when", ["in its trial", "part-way"])
def test_with_a_gpu_that_fails_every_command_finishes_on_the_cpu(when, source, archive, tmp_path, monkeypatch):
    monkeypatch.setattr(device, "reported_gpus", lambda: ["meta"])
    if when == "part-way":
        monkeypatch.setattr(device, "device_fault", lambda name: "")
    results = run_every_command(source, archive, tmp_path)
    for result in (results[0], *results[2:]):  # the query of a search needs no GPU
        assert sum("CPU" in note and "GPU (meta)" in note for note in result.notes) == 1, result
    assert len(results[7].written) == 1  # the batch did not start over for its catalog
    assert results[1].hits[0].window == (0, 0, 64, 64)
    terrafold.decompress(archive, tmp_path / "cpu.tif", enhance=True, device="cpu")
    assert np.array_equal(read(tmp_path / "cpu.tif"), read(tmp_path / "enhanced.tif"))
    assert not terrafold.decompress(archive, tmp_path / "plain.tif").notes


def test_a_card_that_is_reported_but_has_no_kernels(source, tmp_path, monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("the card works")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert "failed a trial" in terrafold.index(tmp_path / "c.gpkg", source).notes[-1]
    (fault,) = terrafold.doctor().faults
    assert "cuda" in fault.problem and "Repair" in fault.remedy
    with pytest.raises(terrafold.OptionError, match="'cuda' is not available"):
        terrafold.search(tmp_path / "c.gpkg", query=source, device="cuda")


def test_a_gpu_with_wrong_answers_is_tried_once_by_many_threads(monkeypatch):
    tried, trial = [], device._trial
    monkeypatch.setattr(device, "reported_gpus", lambda: ["meta"])
    monkeypatch.setattr(
        device, "_trial", lambda on: (tried.append(on.type), trial(torch.device("cpu")) * len(on.type))[1]
    )
    with ThreadPoolExecutor(8) as pool:
        assert {chosen.type for chosen in pool.map(device.torch_device, ["auto"] * 32)} == {"cpu"}
    assert tried == ["meta", "cpu"] and device.device_fault("meta") == "it gave wrong results"


def test_on_a_device_like_metal_no_network_runs_without_the_lock(source, archive, tmp_path, monkeypatch):
    monkeypatch.setattr(device, "SINGLE_THREADED", {"cpu"})
    locked = []

    def watch(module, inputs):
        if isinstance(module, torch.nn.Conv2d):  # the heads, which are linear, stay on the CPU
            locked.append(device.DEVICE_LOCK._is_owned())

    with torch.nn.modules.module.register_module_forward_pre_hook(watch):
        run_every_command(source, archive, tmp_path)
        terrafold.index(tmp_path / "wide.gpkg", write(tmp_path / "wide.tif", scene(height=64, width=2200)))
    assert len(locked) > 100 and all(locked)


@pytest.mark.parametrize(("capability", "is_used"), [((7, 5), False), ((8, 0), True)])
def test_bfloat16_only_where_it_is_not_emulated(capability, is_used, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch, "autocast", lambda *_: "autocast")
    assert (device.half_precision(torch.device("cuda")) == "autocast") == is_used


@pytest.mark.parametrize("width", [2, 4, 8, 16])
@pytest.mark.parametrize("count", [1, 40, 999])
def test_the_nearest_codes_are_those_of_a_plain_count(width, count):
    codes = np.random.default_rng(width).integers(0, 256, (500, width), np.uint8)
    codes[7] = ~codes[0]
    expected = np.unpackbits(codes ^ codes[0], axis=1).sum(1)
    rows, distances = nearest_codes(codes[0], codes, count)
    assert np.array_equal(rows, np.argsort(expected, kind="stable")[:count])
    assert np.array_equal(distances, expected[rows])


def test_a_search_loads_one_openmp_runtime(source, tmp_path):
    terrafold.index(tmp_path / "c.gpkg", source)
    assert terrafold.search(tmp_path / "c.gpkg", query=source).hits
    assert sum(pool["user_api"] == "openmp" for pool in threadpool_info()) == 1
