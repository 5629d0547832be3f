"""Names of every kind: how they are parsed, that only `Location` parses them, and that every command takes them."""

import ast
import os
import pickle
import re
import shutil
import urllib.request
import zipfile
from pathlib import Path, PurePosixPath, PureWindowsPath

import h5py
import numpy as np
import pytest
from rasters import read, scene, write

import terrafold
from terrafold.backend.batching.plan import settings_of
from terrafold.backend.parallel import no_progress
from terrafold.backend.training.data.chips import read_chips
from terrafold.definitions.location import Kind, Location
from terrafold.definitions.options import CompressOptions, TrainOptions

PATH, URL, VIRTUAL, SUBDATASET, DATASET = Kind
ROOT = Path(terrafold.__file__).parent
IMAGE = scene(height=128, width=128)[:1]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("text", "kind", "url", "dataset", "name"),
    [
        ("folder/a.tif", PATH, "", "", "a.tif"),
        ("C:/data/a.tfold", PATH, "", "", "a.tfold"),
        ("c://data/a.tif", PATH, "", "", "a.tif"),
        ("//server/share/a.tif", PATH, "", "", "a.tif"),
        ("2024-05-01T10:30.tif", PATH, "", "", "2024-05-01T10:30.tif"),
        ("https://host/a%20b.tif?id=c/d", URL, "https://host/a%20b.tif?id=c/d", "", "a b.tif"),
        ("s3://bucket/a%20b?.tif", URL, "s3://bucket/a%20b?.tif", "", "a%20b?.tif"),
        ("/vsis3/bucket/a.tif", VIRTUAL, "", "", "a.tif"),
        ("/vsizip//vsicurl/https://host/a.zip/b.tif", VIRTUAL, "", "", "b.tif"),
        ("zip://a.zip!/b.tif", VIRTUAL, "", "", "b.tif"),
        ('HDF5:"data/s.h5"://siconc', SUBDATASET, "", "", "s.h5"),
        ('NETCDF:"https://host/a.nc":snow', SUBDATASET, "", "", "a.nc"),
        ('TFOLD:"C:/data/a.tfold":B04', DATASET, "", "B04", "a.tfold"),
        ('TFOLD:"s3://bucket/a.tfold":B04', DATASET, "s3://bucket/a.tfold", "B04", "a.tfold"),
    ],
)
def test_a_name_is_parsed_and_kept_whole(text, kind, url, dataset, name):
    location = Location(text)
    assert (location.kind, location.url, location.dataset, location.name) == (kind, url, dataset, name)
    assert str(location) == os.fspath(location) == text
    assert {Location(location), pickle.loads(pickle.dumps(location)), Location(location.hidden_from_gdal)} == {location}
    assert location.with_dataset(dataset) == location
    with pytest.raises(AttributeError):
        location.text = "other"


@pytest.mark.parametrize("text", [r"C:\data\a.tif", "C:a.tif", r"\\server\share\a.tif", r"\\vsi1\a", r"\\?\C:\a.tif"])
def test_windows_paths_are_paths(text):
    assert Location(text).is_path and Location(text).text == text


@pytest.mark.parametrize("flavour", [PurePosixPath, PureWindowsPath])
@pytest.mark.parametrize(
    "text",
    ["s3://bucket/a.tfold", "https://host/a.tif", "/vsicurl/https://host/a.tif", 'HDF5:"s.h5"://grids/siconc'],
)
def test_what_pathlib_does_to_a_name_is_undone(text, flavour):
    assert Location(flavour(text)) == Location(text)


def test_only_urls_are_taken_for_urls():
    assert Location("/vsis3/b/a.tfold") == Location("s3:/b/a.tfold") == Location("s3://b/a.tfold")
    assert Location("netcdf:/data/a.nc:snow").kind is SUBDATASET


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such names")
@pytest.mark.parametrize("name", ["scene_10:30.tif", "NETCDF:a.nc:snow", 'TFOLD:"a.tfold":B04', "s3:/bucket/a.tif"])
def test_a_file_is_a_path_however_it_is_spelt(name, tmp_path):
    assert not Location(name).is_path
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).touch()
    assert Location(name).is_path and Location(name).file == tmp_path / name


@pytest.mark.parametrize(
    "name",
    [
        "{}a.zip",
        "/vsizip/{}a.zip/b.tif",
        "/vsizip/{{{}a.zip}}/b.tif",
        "/vsigzip//vsizip/{}a.zip/b.tif.gz",
        "/vsitar/vsizip/{}a.zip/b.tar/c.tif",
        "/vsisubfile/10_20,{}a.zip",
        'HDF5:"/vsizip/{}a.zip/s.h5"://siconc',
        "GPKG:{}a.zip:table",
        'TFOLD:"{}a.zip":B04',
    ],
)
def test_the_file_behind_a_name(name, tmp_path):
    assert Location(name.format("")).is_gone
    Path("a.zip").touch()
    location = Location(name.format(""))
    assert location.file == tmp_path / "a.zip" and not location.is_gone
    assert location.absolute().text == name.format(f"{tmp_path}{os.sep}")
    assert location.absolute().is_under(tmp_path.parent) and not location.absolute().is_under(f"/{tmp_path.name}")


@pytest.mark.parametrize("folder", ["data", "s3://bucket/data", "https://host/data", "/vsizip/a.zip"])
def test_a_child_has_its_folder_for_a_parent(folder):
    child = Location(folder).child("b.TIF")
    assert (child.parent, child.stem, child.suffix) == (Location(folder), "b", ".tif")


@pytest.mark.parametrize(
    ("given", "public"),
    [
        ("https://user:secret@host/1.tfold", "https://host/1.tfold"),
        ("https://host/2.tfold?sv=1&se=2&sig=3", "https://host/2.tfold"),
        ('TFOLD:"https://host/3.tfold?X-Amz-Signature=4":B04', 'TFOLD:"https://host/3.tfold":B04'),
        ("abfs://container@account/4.tfold", "abfs://container@account/4.tfold"),
        ("me@home/5.tfold", "me@home/5.tfold"),
    ],
)
def test_credentials_come_off_and_go_back_on(given, public):
    assert Location(given).without_credentials().text == public
    assert Location(public).with_credentials().text == given


def test_a_file_gets_the_credentials_of_its_folder():
    folder = Location("sftp://user:secret@host/scenes").without_credentials()
    assert folder.child("a.tif").with_credentials().text == "sftp://user:secret@host/scenes/a.tif"
    assert "secret" not in Location("sftp://host/scenes2/a.tif").with_credentials().text


def test_urls_that_differ_only_in_a_secret_stay_apart():
    one, two = (Location(f"https://u:p@host/get?id=7&token={token}").without_credentials() for token in ("alpha", "b"))
    assert one != two and one.url.startswith("https://host/get?id=7#") and "alpha" not in one.text


PREFIX = re.compile(r"/vsi|://|^\^?\(?(https?|ftp|s3a?|gs|az)\b(:|$|\|)|^\^?(?!EPSG)[A-Z][A-Z0-9_]{2,}:(\S|$)")
TESTING = {
    "startswith",
    "removeprefix",
    "partition",
    "split",
    "count",
    "find",
    "compile",
    "match",
    "fullmatch",
    "search",
}


def prefix_tests(code):
    """The lines that look for a scheme or a GDAL prefix, whether that is written there or in a constant."""
    tree = ast.parse(code)
    constants = {ast.unparse(node.targets[0]): node.value for node in tree.body if isinstance(node, ast.Assign)}
    lines = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in TESTING:
            operands = node.args
        else:
            continue
        parts = [part for operand in operands for part in ast.walk(constants.get(ast.unparse(operand), operand))]
        if any(isinstance(part, ast.Constant) and PREFIX.search(str(part.value)) for part in parts):
            lines.append(node.lineno)
    return lines


def test_only_location_tests_a_name_for_a_scheme_or_a_prefix():
    for code in ('"://" in a', 'a.startswith("/vsizip/")', 'P = ("PDF:",)\na.startswith(P)', 'scheme == "s3"'):
        assert prefix_tests(code)
    folders = ("backend", "definitions", "plugin", "processing_provider")
    files = [*ROOT.glob("*.py"), *(file for folder in folders for file in (ROOT / folder).rglob("*.py"))]
    found = {file.relative_to(ROOT).as_posix(): prefix_tests(file.read_text("utf-8")) for file in files}
    assert found.pop("definitions/location.py")
    assert {name: lines for name, lines in found.items() if lines} == {}


def hdf5(stem, image):
    with h5py.File(f"{stem}.h5", "w") as file:
        file["siconc"] = image[0]
        file["other"] = image[0, ::-1]
    return f'HDF5:"{{}}{stem}.h5"://siconc'


def zipped(stem, image):
    with zipfile.ZipFile(f"{stem}.zip", "w") as file:
        file.write(write("member.tif", image, crs=None, transform=None), "member.tif")
    os.remove("member.tif")
    return f"/vsizip/{{}}{stem}.zip/member.tif"


def in_archive(stem, image):
    hdf5("product", image)
    terrafold.compress("product.h5", f"{stem}.tfold", lossless=True)
    os.remove("product.h5")
    return f'TFOLD:"{{}}{stem}.tfold":siconc'


@pytest.fixture(params=[hdf5, zipped, in_archive])
def named(request, tmp_path):
    """Stores an image in the folder `data`, and gives the absolute name of it."""
    os.mkdir("data")
    return lambda stem, image=IMAGE: request.param(f"data{os.sep}{stem}", image).format(f"{tmp_path}{os.sep}")


def test_a_catalog_keeps_a_name_whole(named, tmp_path):
    name = named("s")
    relative = name.replace(f"{tmp_path}{os.sep}", "")
    os.mkdir("catalogs")
    catalog = "catalogs/c.gpkg"
    assert terrafold.index(catalog, relative, patch=64).added == 1
    assert terrafold.index(catalog, [name, Path(name)]).unchanged == 1
    assert terrafold.reindex(catalog, patch=32).added == 1
    for question in ({"query": relative, "window": (0, 0, 32, 32)}, {"like": [relative], "unlike": [name]}):
        result = terrafold.search(catalog, k=1, chips="chips", **question)
        (hit,) = result.hits
        x, y, width, height = hit.window
        assert hit.source == name and not any("moved" in note for note in result.notes)
        assert re.fullmatch(rf"001_(s|member)_{x}_{y}\.tif", Path(hit.chip).name)
        assert np.array_equal(read(hit.chip), IMAGE[:, y : y + height, x : x + width])
    assert terrafold.index(catalog, "data").removed == 0
    shutil.rmtree("data")
    os.mkdir("data")
    terrafold.index(catalog, "data")
    assert terrafold.reindex(catalog).added == 0


def test_a_name_is_compared_and_classified(named):
    name = named("s")
    assert terrafold.compare(name, write("plain.tif", IMAGE)).max_error == 0
    assert terrafold.compare("plain.tif", name).max_error == 0
    rows = [f"{x},{y},{label}" for x in (16, 80) for y, label in ((16, "a"), (112, "b"))]
    Path("points.csv").write_text("\n".join(["x,y,class", *rows]))
    assert terrafold.classify(name, "cover.tif", examples="points.csv", patch=32).classes == ["a", "b"]


def test_a_name_is_a_region_unless_it_is_of_an_archive(named):
    mask = np.zeros(IMAGE.shape, "uint8")
    mask[:, :64] = 1
    name = named("mask", mask)
    source = write("plain.tif", IMAGE, crs=None, transform=None)
    if Location(name).dataset:
        with pytest.raises(terrafold.OptionError, match="is an archive"):
            terrafold.compress(source, "a.tfold", roi=name)
        return
    terrafold.compress(source, "a.tfold", ratio=4, roi=name)
    terrafold.compress(source, "b.tfold", ratio=4, roi=write("mask.tif", mask, crs=None, transform=None))
    assert terrafold.compare("a.tfold", "b.tfold").max_error == 0


def test_a_name_is_trained_on_and_never_replaced(named):
    name = named("s", scene(height=256, width=256)[:1])
    with pytest.raises(terrafold.OutputError, match="also the input"):
        terrafold.train("hashing", name, Location(name).file, steps=1)
    assert terrafold.train("hashing", name, "m.safetensors", steps=1, threads=1).steps == 1
    assert read_chips([Location(name)], TrainOptions(), None, no_progress).files == [name]


def test_a_batch_notices_when_the_file_behind_its_region_changes():
    before = settings_of(CompressOptions(roi=zipped("mask", IMAGE).format("")))
    assert settings_of(CompressOptions(roi=zipped("mask", IMAGE[:, :64]).format(""))) != before


def test_a_dataset_is_served():
    name = in_archive("s", IMAGE).format("")
    with terrafold.serve(name) as server:
        (url,) = server.urls
        assert url.endswith("/s_siconc.tif")
        with urllib.request.urlopen(url) as reply:
            Path("served.tif").write_bytes(reply.read())
    assert np.array_equal(read("served.tif"), IMAGE)
