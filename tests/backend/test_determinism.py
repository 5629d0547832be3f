import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from rasters import read, scene, write

import terrafold
from terrafold.backend.codec import tile
from terrafold.backend.codec.wavelet import codec
from terrafold.backend.entropy.engine import SteppedEngine
from terrafold.backend.entropy.model import find_model
from terrafold.backend.nn.context import TorchEvaluator
from terrafold.backend.resources import BUNDLED_HASHES

TARGETS = [{"ratio": 8}, {"max_error": 3}, {"lossless": True}]


def decoded(path, **options):
    with terrafold.open_archive(path, **options) as archive:
        return archive.read().data


@pytest.mark.parametrize("target", TARGETS)
def test_threads_torch_and_int64_all_agree(tmp_path, small_tiles, monkeypatch, target):
    source = write(tmp_path / "source.tif", scene(height=66, width=133))  # six tiles: whole, cut short and tiny
    path, files = tmp_path / "a.tfold", set()
    for options in ({"threads": 1}, {"threads": 5}, {"device": "torch"}):
        terrafold.compress(source, path, **target, **options)
        files.add(path.read_bytes())
    assert len(files) == 1
    expected = decoded(path, threads=1)
    assert np.array_equal(expected, decoded(path, threads=7))
    assert np.array_equal(expected, decoded(path, device="torch"))
    for module in (tile, codec):
        monkeypatch.setattr(module, "make_engine", lambda name, _: SteppedEngine(find_model(name)))
    assert np.array_equal(expected, decoded(path))


def test_torch_without_vector_instructions_agrees(source, tmp_path):
    archive = terrafold.compress(source, tmp_path / "a.tfold", ratio=8).output
    command = [sys.executable, "-m", "terrafold", "decompress", archive, tmp_path / "out.tif", "--device", "torch"]
    subprocess.run(command, env={**os.environ, "ATEN_CPU_CAPABILITY": "default"}, check=True, cwd=tmp_path)
    assert np.array_equal(read(tmp_path / "out.tif"), decoded(archive))


def test_the_torch_network_stays_on_its_device():
    model = find_model(BUNDLED_HASHES["wavelet-1"])
    features = torch.zeros(10, model.weights.widths[0], device="meta")
    outputs = TorchEvaluator(model, torch.device("meta")).run(3, features)
    assert outputs.device.type == "meta" and outputs.shape == (10, model.weights.widths[-1])


def test_passes_of_several_tiles_go_to_the_device_as_one_batch(monkeypatch):
    model, rng = find_model(BUNDLED_HASHES["wavelet-1"]), np.random.default_rng(0)
    evaluator, batches = TorchEvaluator(model, torch.device("cpu")), []
    passes = [(index, rng.integers(0, 300, (50 + n, model.weights.widths[0]))) for n, index in enumerate((7, 2, 7, 0))]
    run_batch = evaluator.run_batch
    monkeypatch.setattr(evaluator, "run_batch", lambda requests: (batches.append(len(requests)), run_batch(requests)))
    with ThreadPoolExecutor(4) as pool:
        with evaluator._device_lock:
            futures = [pool.submit(evaluator, *each) for each in passes]
            while len(evaluator._waiting) < 4:
                time.sleep(0.01)
        for future, each in zip(futures, passes):
            assert np.array_equal(future.result(), SteppedEngine(model).evaluate(*each))
    assert batches == [4]


def test_commands_that_need_no_torch_do_not_import_it(source, tmp_path):
    script = """import sys
from terrafold.backend.cli import main
for line in ("compress source.tif a.tfold", "decompress a.tfold b.tif", "verify a.tfold", "compare source.tif a.tfold",
             "info a.tfold", "batch . out --lossless --threads 1"):
    assert main(line.split()) == 0 and "torch" not in sys.modules, line"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
