import json

import numpy as np
import pytest
import rasterio
import shapely
import torch
from covers import LAYOUT, NAMES, agreement, columns, land, middles, write_classes, write_examples
from defusedxml import ElementTree
from rasterio import warp
from rasters import PLACED, read, scene, write

import terrafold
from terrafold.backend.classification.attributes import read_attributes
from terrafold.backend.cli import main
from terrafold.backend.codec.tile import TileCodec
from terrafold.backend.nn.rate_reduction import rate_reduction_loss

ATTRIBUTES = "class,rough,banded,broad\nfine,1,0,0\nmedium,0,1,0\nwide,0,0,1\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("classes")
    write_classes(folder / "data")
    terrafold.compress(write(folder / "land.tif", land()), folder / "land.tfold", bits=1.5)
    write_examples(folder / "points.gpkg", {name: middles(kind, 5) for kind, name in enumerate(NAMES)})
    (folder / "attributes.csv").write_text(ATTRIBUTES)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    def trained(recipe):
        if not (path := folder / f"{recipe}.safetensors").exists():
            table = folder / "attributes.csv" if recipe == "zero-shot" else None
            result = terrafold.train(recipe, folder / "data", path, steps=25, threads=1, attributes=table)
            assert result.classes == list(NAMES) and result.score == 1
        return path

    return trained


@pytest.fixture
def undecoded(monkeypatch):
    monkeypatch.delattr(TileCodec, "decode")


def test_five_points_for_each_class_map_an_archive_that_is_never_decoded(folder, tmp_path, undecoded):
    options = {"examples": folder / "points.gpkg", "raster_output": tmp_path / "grid.tif"}
    result = terrafold.classify(folder / "land.tfold", tmp_path / "cover.gpkg", **options)
    assert (result.patch, result.classes, result.counts) == (32, list(NAMES), [10, 10, 10]) and result.accuracy > 0.8
    layer = columns(tmp_path / "cover.gpkg")
    assert agreement(tmp_path / "cover.gpkg") == 1 and 0.5 < layer["confidence"].min() <= layer["confidence"].max() <= 1
    assert layer["shape"][1].equals(shapely.box(500320, 5999680, 500640, 6000000))
    with rasterio.open(tmp_path / "grid.tif") as dataset:
        assert np.array_equal(dataset.read(1), LAYOUT + 1) and dataset.crs == PLACED["crs"]
        assert dataset.transform == PLACED["transform"] * rasterio.Affine.scale(32)
        assert dataset.read(2).ravel() == pytest.approx(100 * layer["confidence"], abs=0.6)


def test_polygons_in_another_crs_on_a_raster_with_nodata_and_ragged_edges(tmp_path, capsys):
    image = land()[:, :150, :181]
    image[:, 128:, :64] = 0
    squares = {name: [point.buffer(120, cap_style="square") for point in middles(k, 3)] for k, name in enumerate(NAMES)}
    degrees = {
        name: [shapely.geometry.shape(warp.transform_geom(PLACED["crs"], "EPSG:4326", shape)) for shape in own]
        for name, own in squares.items()
    }
    degrees["fine"].append(shapely.box(100, 10, 101, 11))
    paths = write(tmp_path / "in.tif", image, nodata=0), tmp_path / "out.gpkg"
    examples = write_examples(tmp_path / "examples.geojson", degrees, "EPSG:4326")
    assert main(["classify", *map(str, paths), "--examples", str(examples), "--json"]) == 0
    result, layer = json.loads(capsys.readouterr().out), columns(tmp_path / "out.gpkg")
    assert result["patch"] == 16 and "1 example(s) lie outside the raster, and were left out." in result["notes"]
    assert shapely.area(layer["shape"]).sum() == 100 * image.any(0).sum() and agreement(tmp_path / "out.gpkg") > 0.9


def test_bands_that_the_network_does_not_see_still_tell_classes_apart(folder, tmp_path):
    image = scene(bands=5, height=160, width=192)
    image[4] = 1000 + 500 * LAYOUT.repeat(32, 0).repeat(32, 1) + image[4] % 50
    examples = write_examples(tmp_path / "five.gpkg", {name: middles(kind, 5) for kind, name in enumerate(NAMES)})
    terrafold.classify(write(tmp_path / "in.tif", image), tmp_path / "out.gpkg", examples=examples)
    assert agreement(tmp_path / "out.gpkg") > 0.85


def test_dark_land_in_a_coarse_archive_is_not_taken_for_untagged_black(folder, tmp_path):
    image = land()
    image[:, :64] //= 12
    image[:, 128:, 160:] = 0
    terrafold.compress(write(tmp_path / "in.tif", image), tmp_path / "in.tfold", bits=0.25)
    terrafold.classify(tmp_path / "in.tfold", tmp_path / "out.tif", examples=folder / "points.gpkg")
    assert read(tmp_path / "out.tif")[0, :4].all()


def test_class_names_stay_text_and_an_inputs_style_is_kept(folder, tmp_path):
    names = ['<a href="x">&', "it's", "森林"]
    examples = write_examples(tmp_path / "odd.gpkg", {name: middles(kind, 2) for kind, name in enumerate(names)})
    terrafold.classify(folder / "land.tif", tmp_path / "a.gpkg", examples=examples, raster_output=tmp_path / "b.tif")
    for style, element in (("a.qml", "category"), ("b.qml", "paletteEntry")):
        assert [item.get("label") for item in ElementTree.parse(tmp_path / style).iter(element)] == names
    (tmp_path / "odd.qml").write_text("the user's")
    terrafold.classify(folder / "land.tif", tmp_path / "odd.tif", examples=examples)
    assert (tmp_path / "odd.qml").read_text() == "the user's"


FAR = [shapely.Point(0, 0), shapely.Point(50, 50)]


@pytest.mark.parametrize(
    ("examples", "message"),
    [
        ({"a": middles(0, 3), "b": middles(1, 1)}, "too few examples of 'b': 1 on imagery, and each class needs 2"),
        ({"a": middles(0, 3), "b": middles(1, 1) * 3}, "too few examples of 'b'"),
        ({"a": middles(0, 3), " A": middles(1, 3), None: middles(2, 3)}, "only the class 'a'"),
        ({"a": FAR, "b": FAR}, "lie outside the raster. Check their position"),
        ({"a": middles(0, 3), "b": FAR}, "examples of 'b' all lie outside the raster"),
    ],
)
def test_bad_examples_are_explained(folder, tmp_path, examples, message):
    path = write_examples(tmp_path / "examples.gpkg", examples)
    with pytest.raises(terrafold.DataError, match=message):
        terrafold.classify(folder / "land.tfold", tmp_path / "out.gpkg", examples=path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_cancelled_run_leaves_nothing(folder, tmp_path):
    def stop(share, stage):
        if stage == "Writing":
            raise terrafold.Cancelled

    options = {"examples": folder / "points.gpkg", "raster_output": tmp_path / "b.tif", "progress": stop}
    with pytest.raises(terrafold.Cancelled):
        terrafold.classify(folder / "land.tfold", tmp_path / "a.gpkg", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("recipe", ["classifier", "few-shot", "zero-shot"])
def test_trained_models_classify_an_archive(folder, model, recipe, tmp_path, undecoded):
    # The table's rows and columns are in another order than in training.
    (table := tmp_path / "a.csv").write_text("Broad;class;banded;rough\n1;wide;0;0\n0;fine;0;1\n0;medium;1;0")
    options = {"few-shot": {"examples": folder / "points.gpkg"}, "zero-shot": {"attributes": table}}.get(recipe, {})
    terrafold.classify(folder / "land.tfold", tmp_path / "out.gpkg", model=model(recipe), **options)
    assert agreement(tmp_path / "out.gpkg") > 0.9


def test_a_described_class_needs_no_examples(folder, model, tmp_path):
    (tmp_path / "a.csv").write_text("class,rough,banded,broad\nnarrow,1,1,0\nopen,0,0,1")
    terrafold.classify(folder / "land.tif", tmp_path / "a.tif", model=model("zero-shot"), attributes=tmp_path / "a.csv")
    assert np.mean(read(tmp_path / "a.tif")[0] == 1 + (LAYOUT == 2)) > 0.9


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("class,rough,banded,tall\na,1,0,0\nb,0,1,0", "it lacks 'broad', and the model does not know 'tall'"),
        ("class,rough,banded,broad\na,100,0,0\nb,0,100,0", "'a' has 100 under 'rough'.*Use the same scale"),
        ("class,rough,banded,broad\na,0.01,0,0\nb,0,0.01,0", "far smaller than in training"),
        ("class,rough,banded,broad\na,1,0,0\nb,1,0,0", "cannot tell 'a' from 'b'"),
        ("class,rough,banded,broad\na,1,0,0", "describes 1 class"),
        ("class,rough,banded,broad\na,1,0,0\nA,0,1,0", "the class 'a' twice"),
        ("class,rough,banded,broad\na,1,0,0\nb,0,much,0", "line 3: 'much' under 'banded'"),
        ("class,rough,banded,broad\na,1,0,0\nb,0,nan,0", "line 3: 'nan' under 'banded'"),
        ("a,1,0,0\nb,0,1,0\nc,0,0,1", "Name them in its first row"),
        ("class,rough,banded,broad\na,1,0,0\nb,0,1,0\nsee the report", "line 4: 'see the report' has no attributes"),
        ("", "describes 0 class"),
    ],
)
def test_a_table_that_does_not_match_is_explained(folder, model, tmp_path, text, message):
    (table := tmp_path / "a.csv").write_text(text)
    with pytest.raises(terrafold.DataError, match=message):
        terrafold.classify(folder / "land.tif", tmp_path / "a.gpkg", model=model("zero-shot"), attributes=table)


@pytest.mark.parametrize(
    "data",
    [
        "class\twet\tgreen\r\nLac é\t1\t0.5\r\nwood\t0\t1\r\n".encode("utf-16"),
        'sep=;\r\n"class";"wet";"green";\r\n"Lac é";1,0;0,5;\r\nwood;0;1;\r\n;;;\r\n'.encode("cp1252"),
        "My classes,,\n,wet,green\nLac é,yes,50%\nwood,,x".encode("utf-8-sig"),
        ",name,wet,green,remark\n0,Lac é,1,5E-01,deep\n1,wood,0,1,old".encode(),
        "class,wet,green\nLac é,1,.5\nwood,0,1\nTotal,1,1.5".encode(),
    ],
)
def test_attribute_tables_as_spreadsheets_save_them(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(data)
    table = read_attributes(tmp_path / "a.csv")
    assert (table.classes, table.names, table.values.tolist()) == (
        ["Lac é", "wood"],
        ["wet", "green"],
        [[1, 0.5], [0, 1]],
    )


def test_what_does_not_go_together_is_explained(folder, model, tmp_path):
    source, output = folder / "land.tfold", tmp_path / "a.gpkg"
    for options, message in (
        ({}, "Give examples, or a model"),
        ({"model": model("few-shot")}, "no classes of its own. Give examples"),
        ({"model": model("zero-shot")}, "no classes of its own. Give a table"),
        ({"model": model("classifier"), "attributes": folder / "attributes.csv"}, "knows no attributes"),
        ({"model": model("classifier"), "patch": 8}, "at least 32 pixels"),
        ({"model": model("classifier"), "bands": [1, 2]}, "takes 5 bands"),
        ({"model": folder / "attributes.csv"}, "not a Terrafold classifier"),
        ({"examples": folder / "points.gpkg", "field": "kind"}, "no field 'kind'. Its fields are: cover"),
    ):
        with pytest.raises(terrafold.TerrafoldError, match=message):
            terrafold.classify(source, output, **options)
    with pytest.raises(terrafold.OutputError, match="also the input"):
        terrafold.classify(source, folder / "points.gpkg", examples=folder / "points.gpkg")
    with pytest.raises(terrafold.DataError, match="The data has 0 classes"):
        terrafold.train("classifier", folder / "data" / "fine", tmp_path / "m.safetensors")
    (table := tmp_path / "a.csv").write_text(ATTRIBUTES.replace("wide", "open"))
    with pytest.raises(terrafold.DataError, match="has no row for 'wide'"):
        terrafold.train("zero-shot", folder / "data", tmp_path / "m.safetensors", attributes=table)


@pytest.mark.parametrize("count", [4, 12])
def test_rate_reduction_follows_its_equation(count):
    rng = np.random.default_rng(0)
    features, shares = rng.normal(size=(count, 6)), rng.dirichlet(np.ones(3), count)
    units = features / np.linalg.norm(features, axis=1, keepdims=True)

    def rate(own):
        scatter = 6 / (own.sum() * 0.5) * units.T @ np.diag(own) @ units
        return own.sum() / (2 * count) * np.linalg.slogdet(np.eye(6) + scatter)[1]

    found = rate_reduction_loss(torch.tensor(features), torch.tensor(shares))
    assert float(found) == pytest.approx(sum(map(rate, shares.T)) - rate(np.ones(count)))
