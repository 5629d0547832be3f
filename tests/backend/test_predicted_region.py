import numpy as np
import pytest
import shapely
import torch
from covers import columns, town
from rasterio import features
from rasters import PLACED, psnr, read, write

import terrafold
from terrafold.backend.cli import main
from terrafold.backend.encoder import predicted_region as predict
from terrafold.backend.nn.saliency import Saliency, SaliencyConfig
from terrafold.backend.training.recipes import saliency as saliency_recipe


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saliency")
    for seed in range(2):
        image, roofs = town(seed)
        write(folder / f"town{seed}.tif", image)
        write(folder / f"town{seed}_roofs.tif", roofs[None].astype("uint8"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(saliency_recipe, "CROP", 48)
        result = terrafold.train("saliency", folder, folder / "m.safetensors", steps=50, threads=1)
    assert result.examples == 2
    return result.output


def test_a_predicted_region_gains_and_comes_back_as_a_layer(model, round_trip, tmp_path):
    image, roofs = town(7)
    plain, before = round_trip(image, bits=1)
    result, after = round_trip(image, bits=1, roi="auto", roi_model=model, region_output=tmp_path / "region.gpkg")
    assert result.bytes < 1.03 * plain.bytes and psnr(image, after, roofs) > psnr(image, before, roofs) + 1
    region = features.rasterize(columns(result.region_output)["shape"], roofs.shape, transform=PLACED["transform"]) > 0
    assert region[roofs].mean() > 0.9 and region.mean() < 0.3 and 3 * region.sum() == result.inside.samples


def test_blocks_predict_the_same_region_as_the_whole(model, tmp_path, monkeypatch):
    source, areas = write(tmp_path / "in.tif", np.tile(town(8)[0], 3)), []
    for predict_block in (1024, 128):
        monkeypatch.setattr(predict, "BLOCK", predict_block)
        arguments = [
            source,
            tmp_path / "a.tfold",
            "--roi",
            "auto",
            "--model",
            model,
            "--region-output",
            tmp_path / "r.gpkg",
        ]
        assert main(["compress", *map(str, arguments)]) == 0
        areas.append(shapely.union_all(columns(tmp_path / "r.gpkg")["shape"]))
    assert areas[0].symmetric_difference(areas[1]).area < 0.01 * areas[0].area


def test_a_batch_goes_on_where_nothing_is_found(model, tmp_path):
    (tmp_path / "in").mkdir()
    write(tmp_path / "in" / "town.tif", town(9)[0])
    write(tmp_path / "in" / "void.tif", np.zeros((3, 64, 64), "uint16"), nodata=0)
    options = {"roi": "auto", "roi_model": model, "roi_lossless": True, "psnr": 35, "threads": 1}
    found, empty = terrafold.batch(tmp_path / "in", tmp_path / "out", **options).written
    assert found.inside.max_error == 0 and empty.inside is None and "finds no region" in empty.notes[0]
    assert terrafold.batch(tmp_path / "in", tmp_path / "out", **options).skipped == 2


def test_what_is_missing_is_explained(model, source, tmp_path):
    for options, message in (
        ({"roi": "auto"}, "needs a model of what to find"),
        ({"roi": "auto", "roi_model": source}, "not a Terrafold saliency model"),
        ({"model": model}, "predicts a region, and is no codec"),
        ({"roi": source, "roi_model": model}, "Set roi to auto"),
    ):
        with pytest.raises(terrafold.TerrafoldError, match=message):
            terrafold.compress(source, tmp_path / "a.tfold", **options)
    with pytest.raises(terrafold.DataError, match="No scene has a mask"):
        terrafold.train("saliency", source, tmp_path / "m.safetensors")
    empty = write(tmp_path / "empty.tif", 0 * read(source)[:1])
    with pytest.raises(terrafold.DataError, match="No scene has any of its region"):
        terrafold.train("saliency", source, tmp_path / "m.safetensors", labels=empty)


def test_the_papers_size_keeps_its_tensors_on_their_device():
    logits = Saliency(SaliencyConfig(4, size="paper")).to("meta")(torch.empty(2, 4, 48, 80, device="meta"))
    assert (logits.shape, logits.device.type) == ((2, 1, 48, 80), "meta")
