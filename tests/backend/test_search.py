import json
import os
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from rasterio import warp
from rasters import PLACED, read, scene, write

import terrafold
from terrafold.backend.cli import main
from terrafold.backend.places.shapes import write_layer
from terrafold.backend.transforms import lifting


def ground(x, y):
    """The map coordinates of a pixel position."""
    return PLACED["transform"] * (x, y)


def layer(path, *shapes, crs=PLACED["crs"]):
    write_layer(str(path), path, "shapes", np.array(shapes), {}, crs)
    return path


@pytest.fixture
def library(tmp_path):
    """Two scenes in two CRSs. The first has a corner of nodata."""
    (tmp_path / "library").mkdir()
    image = scene(height=256, width=256)
    image[:, :64, :64] = 0
    write(tmp_path / "library" / "north.tif", image, nodata=0)
    write(tmp_path / "library" / "south.tif", scene("uint8", height=128, width=192, seed=1), crs="EPSG:32733")
    return tmp_path / "library"


@pytest.fixture
def catalog(library):
    terrafold.index(library / "catalog.gpkg", library)
    return library / "catalog.gpkg"


def test_the_catalog_is_a_layer_of_footprints_without_the_empty_patches(catalog):
    facts, _, shapes, columns = pyogrio.raw.read(catalog, layer="patches", where="source = 'north.tif'")
    rows = dict(zip(facts["fields"], columns))
    assert len(shapes) == 15 and (0, 0) not in set(zip(rows["x"], rows["y"]))
    assert {len(code) for code in rows["code"]} == {16}
    corner = np.ravel(warp.transform(PLACED["crs"], "EPSG:4326", *np.transpose([ground(rows["x"][0], rows["y"][0])])))
    assert shapely.get_coordinates(shapely.from_wkb(shapes[0]))[0] == pytest.approx(corner)
    assert pyogrio.read_info(catalog, layer="patches")["features"] == 21


def test_every_kind_of_query_finds_its_own_place(catalog, library, tmp_path):
    north, box = library / "north.tif", (*ground(128, 128), *ground(192, 64))
    chip = write(tmp_path / "chip.tif", read(north)[:, 64:128, 128:192], crs=None, transform=None)
    degrees = np.ravel(warp.transform(PLACED["crs"], "EPSG:4326", *np.transpose([ground(160, 96)])))
    for query in (
        {"query": north, "window": (128, 64, 64, 64)},
        {"query": north, "point": ground(160, 96)},
        {"query": north, "extent": box},
        {"query": north, "features": layer(tmp_path / "box.gpkg", shapely.box(*box))},
        {"query": chip},
        {"point": degrees},
        {"extent": box, "crs": PLACED["crs"]},
        {"features": tmp_path / "box.gpkg"},
        {"like": [chip]},
    ):
        hits = terrafold.search(catalog, k=5, **query).hits
        assert (hits[0].source, hits[0].window) == (str(north), (128, 64, 64, 64)), query
        assert [hit.rank for hit in hits] == [1, 2, 3, 4, 5]
        assert [hit.distance for hit in hits] == sorted(hit.distance for hit in hits)


def test_scale_and_band_order_do_not_matter(catalog, library, tmp_path):
    window = read(library / "north.tif")[:, 128:192, 64:128]
    reflectance = write(tmp_path / "bgr.tif", window[::-1].astype("float32") / 10000)
    with rasterio.open(reflectance, "r+") as dataset:
        dataset.descriptions = "Blue", "Green", "Red"
    eight_bits = write(tmp_path / "bytes.tif", (window[[1, 2, 0]] // 36).astype("uint8"))
    for query in ({"query": reflectance}, {"query": eight_bits, "bands": (3, 1, 2)}):
        best = terrafold.search(catalog, **query).hits[0]
        assert best.window == (64, 128, 64, 64) and best.distance < 0.02


def test_an_archive_is_indexed_without_making_its_pixels(library, tmp_path, monkeypatch):
    terrafold.compress(library / "north.tif", tmp_path / "north.tfold", psnr=55)
    shapes, synthesise = [], lifting.synthesise
    monkeypatch.setattr(lifting, "synthesise", lambda *parts: shapes.append(parts[2]) or synthesise(*parts))
    assert terrafold.index(tmp_path / "c.gpkg", tmp_path / "north.tfold").patches == 15
    assert max(shapes) == (128, 128)
    best = terrafold.search(tmp_path / "c.gpkg", query=library / "north.tif", window=(128, 128, 64, 64)).hits[0]
    assert best.window == (128, 128, 64, 64) and best.distance < 0.05


def test_examples_counter_examples_and_an_area_steer_the_search(catalog, library, tmp_path):
    query = {"query": library / "north.tif", "window": (128, 64, 64, 64), "k": 21}
    plain = [hit.patch for hit in terrafold.search(catalog, **query).hits]
    assert [hit.patch for hit in terrafold.search(catalog, like=[plain[-1]], **query).hits].index(plain[-1]) < 10
    assert plain[1] not in [hit.patch for hit in terrafold.search(catalog, unlike=[plain[1]], **query).hits]
    area = layer(tmp_path / "area.gpkg", shapely.box(*ground(0, 256), *ground(128, 192)))
    windows = {hit.window[:2] for hit in terrafold.search(catalog, within=area, **query).hits}
    assert windows == {(0, 192), (64, 192)}


def test_hits_on_the_same_ground_count_once(catalog, library):
    terrafold.compress(library / "north.tif", library / "north.tfold", psnr=55, catalog=catalog)
    assert terrafold.index(catalog, library).patches == 36
    assert len(terrafold.search(catalog, query=library / "north.tif", k=50).hits) == 21


def test_the_command_writes_json_a_layer_and_chips(catalog, library, tmp_path, capsys):
    arguments = ["search", catalog, "--query", library / "north.tif", "--window", 64, 64, 64, 64, "-k", 3, "--json"]
    assert main([*map(str, arguments), "--output", f"{tmp_path}/hits.gpkg", "--chips", f"{tmp_path}/chips"]) == 0
    hits = json.loads(capsys.readouterr().out)
    assert len(hits) == 3 and hits[0]["window"] == [64, 64, 64, 64] and {"source", "distance"} <= set(hits[0])
    assert {"rank", "distance", "source"} <= set(pyogrio.read_info(tmp_path / "hits.gpkg")["fields"])
    with rasterio.open(hits[0]["chip"]) as chip:
        assert np.array_equal(chip.read(), read(library / "north.tif")[:, 64:128, 64:128])
        assert chip.transform * (0, 0) == ground(64, 64)


def test_an_update_reads_only_what_changed_and_goes_on_past_a_bad_file(catalog, library):
    os.utime(library / "north.tif", (1, 1))
    write(library / "south.tif", scene(height=64, width=128, seed=5))
    write(library / 'it\'s; a "plain" picture.png', scene("uint8", height=64, width=64), driver="PNG", crs=None)
    (library / "bad.tif").write_bytes(b"II*\0 cut short")
    result = terrafold.index(catalog, library)
    assert (result.added, result.unchanged, result.patches) == (2, 1, 18)
    assert [failure.source for failure in result.failed] == [str(library / "bad.tif")]
    (library / "south.tif").unlink()
    result = terrafold.index(catalog, library)
    assert (result.added, result.removed, result.patches) == (0, 1, 16)
    assert pyogrio.read_info(catalog, layer="patches")["features"] == 16


def test_an_interrupted_catalog_keeps_whole_files(library):
    def stop_in_the_second(share, stage):
        if share > 0.6:
            raise terrafold.Cancelled

    with pytest.raises(terrafold.Cancelled, match="keeps the files"):
        terrafold.index(library / "c.gpkg", library, progress=stop_in_the_second)
    assert pyogrio.read_info(library / "c.gpkg", layer="patches")["features"] == 15
    result = terrafold.index(library / "c.gpkg", library)
    assert (result.added, result.unchanged, result.patches) == (1, 1, 21)


def test_a_catalog_moves_with_its_folder(catalog, library, tmp_path):
    moved = shutil.move(library, tmp_path / "elsewhere")
    result = terrafold.search(moved / "catalog.gpkg", query=moved / "north.tif", window=(64, 0, 64, 64))
    assert result.hits[0].source == str(moved / "north.tif") and not result.notes
    assert terrafold.index(moved / "catalog.gpkg", moved).unchanged == 2


def test_a_moved_source_is_named(catalog, library, tmp_path):
    north = shutil.move(library / "north.tif", tmp_path / "north.tif")
    result = terrafold.search(catalog, query=north, window=(64, 0, 64, 64), chips=tmp_path / "chips", k=1)
    assert result.hits[0].chip is None and "north.tif has been moved or deleted" in result.notes[0]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({"window": (0, 0, 64, 64)}, "lies on nodata"),
        ({"point": ground(20, 20)}, "lies on nodata"),
        ({"point": ground(60, 60)}, "lies on nodata"),
        ({"window": (300, 0, 64, 64)}, "lies outside"),
        ({"point": (0, 0)}, "lies outside"),
        ({"query": None, "point": (100, 50)}, "no patch at the query"),
        ({"bands": (1, 2, 7)}, "band 7 is missing"),
        ({"bands": (1, 2)}, "takes 3 bands"),
        ({"within_extent": (0, 0, 9, 9)}, "No patch of the catalog lies in the area"),
        ({"like": [999]}, "no patch 999"),
        ({"point": (1, 2), "crs": "metres"}, "not a CRS"),
        ({"model": __file__}, "not a Terrafold hashing model"),
    ],
)
def test_a_bad_query_is_explained(catalog, library, query, cause):
    with pytest.raises(terrafold.TerrafoldError, match=cause):
        terrafold.search(catalog, **{"query": library / "north.tif", **query})


def test_other_files_are_never_taken_for_catalogs(catalog, library, tmp_path):
    other = layer(tmp_path / "roads.gpkg", shapely.box(0, 0, 1, 1))
    before = other.read_bytes()
    with pytest.raises(terrafold.CatalogError, match="not a Terrafold catalog"):
        terrafold.index(other, library)
    assert other.read_bytes() == before
    with pytest.raises(terrafold.CatalogError, match="built with patch 64, not 128"):
        terrafold.index(catalog, library, patch=128)
    with closing(sqlite3.connect(catalog)) as database, database:
        database.execute("UPDATE terrafold_catalog SET version = 99")
    with pytest.raises(terrafold.CatalogError, match="newer release"):
        terrafold.search(catalog, query=library / "north.tif")


@pytest.mark.parametrize(("patch", "bits", "count"), [(32, 16, 60), (128, 128, 4), (200, 32, 4), (512, 64, 1)])
def test_patch_sizes_and_code_lengths(library, tmp_path, patch, bits, count):
    assert terrafold.index(tmp_path / "c.gpkg", library / "north.tif", patch=patch, bits=bits).patches == count
    hits = terrafold.search(tmp_path / "c.gpkg", query=library / "north.tif", codes_only=True).hits
    assert hits and all(hit.distance == hit.hamming <= bits for hit in hits)
