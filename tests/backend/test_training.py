import json

import numpy as np
import pytest
import shapely
import torch
from covers import stripes, write_classes
from rasters import PLACED, scene, write

import terrafold
from terrafold.backend.features.subbands import transform
from terrafold.backend.nn.hashing import HashingConfig, HashingNetwork
from terrafold.backend.places.shapes import write_layer
from terrafold.backend.training.data import augment
from terrafold.backend.training.data.label_table import read_label_table
from terrafold.backend.training.data.pools import Pool
from terrafold.backend.training.tasks import hash_losses, multitask
from terrafold.definitions.options import ACTIVATIONS

QUICK = {"steps": 3, "threads": 1}


@pytest.fixture
def classes(tmp_path):
    return write_classes(tmp_path / "data")


@pytest.mark.slow
def test_a_model_of_five_bands_learns_its_classes_and_travels_in_its_catalog(classes, tmp_path):
    model, catalog = tmp_path / "own.safetensors", tmp_path / "c.gpkg"
    result = terrafold.train("hashing", classes, model, steps=40, bits=32, validation=0.3, threads=1)
    assert (result.classes, result.examples, result.steps) == (["fine", "medium", "wide"], 48, 40)
    terrafold.index(catalog, classes, model=model)
    query = write(tmp_path / "query.tif", stripes(1.0, 99))
    terrafold.index(tmp_path / "bundled.gpkg", query)
    with pytest.raises(terrafold.ModelError, match="was built with the model search-2"):
        terrafold.search(tmp_path / "bundled.gpkg", query=query, model=model)
    model.unlink()
    assert all("medium" in hit.source for hit in terrafold.search(catalog, query=query, k=8).hits)
    with pytest.raises(terrafold.RasterError, match="takes 5 bands"):
        terrafold.search(catalog, query=write(tmp_path / "three.tif", scene()))


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_each_activation_trains_under_dwa(classes, tmp_path, activation):
    options = {"activation": activation, "combiner": "dwa", "bits": 16, **QUICK}
    assert 0 <= terrafold.train("hashing", classes, tmp_path / "m.safetensors", **options).score <= 1
    assert terrafold.index(tmp_path / "c.gpkg", classes / "fine", model=tmp_path / "m.safetensors").patches == 16


def test_a_cancelled_run_resumes_to_the_same_model(classes, tmp_path):
    def stop_halfway(share, stage):
        if share > 0.5:
            raise terrafold.Cancelled

    terrafold.train("hashing", classes, tmp_path / "whole.safetensors", steps=4, threads=1)
    with pytest.raises(terrafold.Cancelled, match="checkpoint"):
        terrafold.train("hashing", classes, tmp_path / "m.safetensors", steps=4, threads=1, progress=stop_halfway)
    assert not (tmp_path / "m.safetensors").exists()
    assert terrafold.train("hashing", classes, tmp_path / "m.safetensors", steps=4, threads=1).resumed
    assert (tmp_path / "m.safetensors").read_bytes() == (tmp_path / "whole.safetensors").read_bytes()
    assert not list(tmp_path.glob("*.checkpoint"))


def test_labels_from_a_table(classes, tmp_path):
    rows = [f"{path.stem};{int('fine' in path.stem)};1" for path in classes.rglob("*.tif")]
    (tmp_path / "labels.csv").write_text("\r\n".join(["Bild;Straße;Feld", *rows]), "utf-8-sig")
    result = terrafold.train("hashing", [classes, tmp_path / "labels.csv"], tmp_path / "m.safetensors", **QUICK)
    assert (result.classes, result.examples) == (["Feld", "Straße"], 48)


def test_labels_from_polygons_or_none(tmp_path):
    raster, (left, top) = write(tmp_path / "scene.tif", scene(height=256, width=256)), PLACED["transform"] * (0, 0)
    boxes = np.array([shapely.box(left + x, top - 2000, left + x + 600, top - 500) for x in (300, 1500)])
    path = tmp_path / "cover.gpkg"
    write_layer(str(path), path, "cover", boxes, {"kind": np.array(["wood", "town"], object)}, PLACED["crs"])
    result = terrafold.train("hashing", raster, tmp_path / "m.safetensors", labels=path, field="kind", **QUICK)
    assert result.classes == ["town", "wood"] and result.examples > 20
    result = terrafold.train("hashing", raster, tmp_path / "m.safetensors", **QUICK)
    assert result.classes == [] and result.examples == 16
    with pytest.raises(terrafold.DataError, match="Name the field"):
        terrafold.train("hashing", raster, tmp_path / "m.safetensors", labels=path, **QUICK)


def test_labels_from_bigearthnet(tmp_path):
    sides = {"B01": 20, "B09": 20, **dict.fromkeys(("B05", "B06", "B07", "B8A", "B11", "B12"), 60)}
    for number in range(7):
        (patch := tmp_path / "data" / f"S2A_{number}").mkdir(parents=True)
        for band in (*sides, "B02", "B03", "B04", "B08"):
            write(patch / f"{patch.name}_{band}.tif", stripes(1, number, 1, sides.get(band, 120)))
        labels = {"labels": ["Pastures", "Mixed forest"][: 1 + number % 2]}
        (patch / f"{patch.name}_labels_metadata.json").write_text(json.dumps(labels))
    result = terrafold.train("hashing", tmp_path / "data", tmp_path / "m.safetensors", **QUICK)
    assert (result.classes, result.examples) == (["Mixed forest", "Pastures"], 7)


def test_too_little_data_is_explained(classes, tmp_path):
    with pytest.raises(terrafold.DataError, match="needs 5 examples"):
        terrafold.train("hashing", classes / "fine" / "fine0.tif", tmp_path / "m.safetensors")
    (tmp_path / "one.csv").write_text("\n".join(f"{path.name},crop" for path in classes.rglob("*.tif")))
    with pytest.raises(terrafold.DataError, match="at least two classes"):
        terrafold.train("hashing", classes, tmp_path / "m.safetensors", labels=tmp_path / "one.csv")


@pytest.mark.parametrize(
    "data",
    [
        b"name,wood,town\na,1,0\nb,1,1\n",
        "name\twood\ttown\r\na.tif\t1\t0\r\nB.TIF\t1\t1\r\n".encode("utf-16"),
        b'sep=;\r\n"name";"wood";"town"\r\n"a";1,0;0,0\r\n"b";1,0;1,0\r\n;;\r\n',
        b"My labels,,\nname,wood,town\na,TRUE,FALSE\nb,TRUE,TRUE",
        b"name,wood,town\na,1.00E+00,0.00E+00\nb,1e0,1e0",
        b"name,wood,town\ra,x,\rb,x,x\r",
        b'id,file,labels\n1,a.tif,wood\n2,b.tif,"Wood; town"\n',
        b"a,wood\nb,wood\nb,town\n",
    ],
)
def test_label_tables_as_spreadsheets_save_them(tmp_path, data):
    (tmp_path / "labels.csv").write_bytes(data)
    a, b = tmp_path / "a.tif", tmp_path / "b.tif"
    assert read_label_table(tmp_path / "labels.csv", [a, b], []) == {a: ["wood"], b: ["town", "wood"]}


def test_a_stray_cell_is_named_with_its_line(tmp_path):
    (tmp_path / "labels.csv").write_text("name,wood\na,1\nb,0\nc,perhaps\n")
    with pytest.raises(terrafold.DataError, match="line 4: 'perhaps' under 'wood'"):
        read_label_table(tmp_path / "labels.csv", [tmp_path / f"{name}.tif" for name in "abc"], [])


def test_augmenting_subbands_equals_augmenting_pixels():
    image, everywhere = scene(height=48, width=48).astype(float), np.ones((48, 48), bool)
    subbands = torch.from_numpy(transform(image, everywhere, 0).subbands)[None]
    centres, zooms = torch.tensor([[20.5, 26.5]]), torch.tensor([[1.0, -1.0]])
    view = augment.view(subbands, 16, centres, zooms, torch.tensor([True]))[0]
    moved = image[:, 5:37, 11:43][:, :, ::-1].transpose(0, 2, 1)
    assert view.numpy() == pytest.approx(transform(moved, everywhere[:32, :32], 0).subbands, abs=3)


def test_overlapping_examples_are_held_back_together():
    origins = torch.arange(60) // 6
    training, validation = Pool(torch.zeros(60, 1), torch.eye(2)[origins % 2], 8, 0, origins=origins).split(0.2)
    assert len(validation.origins) == 12 and not set(training.origins.tolist()) & set(validation.origins.tolist())


def test_pcgrad_follows_its_equation():
    # g1·g2 = −1, so g1' = (1, 0) + (−1, 1) / 2 and g2' = (−1, 1) + (1, 0).
    gradients, losses = torch.tensor([[1.0, 0.0], [-1.0, 1.0]]), torch.ones(2)
    assert multitask.PCGrad().combine(gradients, losses).tolist() == [0.5, 1.5]
    assert multitask.PCGrad().combine(gradients.abs(), losses).tolist() == [2, 1]


def test_dwa_follows_its_equation():
    combiner = multitask.DWA(temperature=2, period=1)
    for losses in ([4.0, 2.0], [2.0, 2.0], [1.0, 1.0]):
        weights = combiner.combine(torch.eye(2), torch.tensor(losses))
    powers = np.exp([0.5 / 2, 1 / 2])
    assert weights.numpy() == pytest.approx(2 * powers / powers.sum())


def test_the_pairwise_loss_takes_cross_entropy_for_hard_pairs_and_squares_for_soft_ones():
    codes = torch.tensor([[1.0] * 16, [1.0] * 12 + [-1.0] * 4])  # their inner product is 8
    own = np.log1p(np.exp(5)) - 5
    apart = hash_losses.soft_pairwise(codes, torch.eye(2))
    assert float(apart) == pytest.approx((own + np.log1p(np.exp(2.5))) / 2, rel=1e-5)
    partly = hash_losses.soft_pairwise(codes, torch.tensor([[1.0, 0.0], [1.0, 1.0]]))
    assert float(partly) == pytest.approx((own + 0.1 / 16 * (12 - 16 * 0.5**0.5) ** 2) / 2, rel=1e-4)


def test_the_network_keeps_its_tensors_on_their_device():
    network = HashingNetwork(HashingConfig(4, 32, 64, ["a", "b"])).to("meta")
    views = augment.random_views(torch.empty(6, 4, 4, 32, 32, device="meta"), 32, 2, 0.1)
    codes, descriptors = network.describe(views)
    assert (codes.shape, codes.device.type, descriptors.device.type) == ((8, 32), "meta", "meta")
