"""Several patch sizes, overlap, marks, and moving a catalog to another model."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pyogrio
import pytest
from rasters import PLACED, ROOT, scene, write

import terrafold
from terrafold.backend.cli import main
from terrafold.backend.search import ranking
from terrafold.backend.search.catalog import open_catalog
from terrafold.backend.search.feedback import trained_similarity


@pytest.fixture(scope="module")
def scales(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scales")
    source = write(folder / "scene.tif", scene(height=128, width=192))
    result = terrafold.index(folder / "c.gpkg", source, patch_sizes=(128, 32, 64), overlap=0.5)
    assert result.patches == 7 * 11 + 3 * 5 + 2
    return folder / "c.gpkg", source


def settings(catalog):
    with open_catalog(catalog) as opened:
        return opened.settings


@pytest.mark.parametrize("window", [(48, 16, 32, 32), (96, 32, 64, 64), (64, 0, 128, 128)])
def test_the_size_of_the_query_picks_the_scale(scales, window):
    (catalog, source), (x, y, side, _) = scales, window
    extent = (*PLACED["transform"] * (x, y + side), *PLACED["transform"] * (x + side, y))
    first = terrafold.search(catalog, query=source, window=window)
    assert first.hits[0].window == window and {hit.window[2] for hit in first.hits} == {side} == {first.patch_size}
    assert terrafold.search(catalog, like=[first.hits[0].patch]).hits[0].window == window
    assert terrafold.search(catalog, extent=extent, crs=PLACED["crs"]).patch_size == side


def test_a_point_has_the_main_size_unless_another_is_named(scales):
    catalog, source = scales
    point = PLACED["transform"] * (64, 64)
    assert terrafold.search(catalog, query=source, point=point).hits[0].window == (32, 32, 64, 64)
    assert terrafold.search(catalog, point=point, crs=PLACED["crs"], patch=32).hits[0].window == (48, 48, 32, 32)
    with pytest.raises(terrafold.OptionError, match="patches of 32, 64, 128 pixels, not 48"):
        terrafold.search(catalog, query=source, patch=48)
    with pytest.raises(terrafold.CatalogError, match=r"built with overlap 0\.5, not 0"):
        terrafold.index(catalog, source, overlap=0)
    with pytest.raises(terrafold.OptionError, match="multiples of 8"):
        terrafold.index(catalog, source, patch_sizes=(32, 50))


def test_a_small_object_is_found_across_the_edges_of_patches_and_only_once(tmp_path):
    images = [scene(height=128, width=128, seed=seed) for seed in (1, 2)]
    for image, corner in zip(images, (22, 54)):
        image[:, corner : corner + 20, corner + 6 : corner + 14] = 12_000
        image[:, corner + 6 : corner + 14, corner : corner + 20] = 12_000
    terrafold.index(tmp_path / "c.gpkg", write(tmp_path / "b.tif", images[1]), patch=32, overlap=0.5)
    hits = terrafold.search(
        tmp_path / "c.gpkg", query=write(tmp_path / "a.tif", images[0]), window=(22, 22, 20, 20)
    ).hits
    assert hits[0].window == (48, 48, 32, 32)
    assert all(max(abs(hit.window[0] - 48), abs(hit.window[1] - 48)) >= 32 for hit in hits[1:])


def test_adding_and_replacing_a_scene_leaves_the_others_as_they_are(scales, tmp_path):
    catalog = shutil.copy(scales[0], tmp_path)
    before = terrafold.search(catalog, like=[5], k=3).hits
    for seed in (3, 4):
        other = write(tmp_path / "other.tif", scene(height=64, width=64, seed=seed), crs="EPSG:32733")
        assert terrafold.index(catalog, other).patches == 94 + 9 + 1 + 1
    assert terrafold.search(catalog, query=other, window=(16, 16, 32, 32)).hits[0].source == str(other)
    assert terrafold.search(catalog, like=[5], k=3).hits[0] == before[0]


def test_the_same_ground_is_found_in_other_colours(tmp_path):
    """As under snow: what was dark is bright."""
    summer = scene(height=128, width=256)
    terrafold.index(tmp_path / "c.gpkg", write(tmp_path / "summer.tif", summer))
    winter = write(tmp_path / "winter.tif", 20_000 - summer[::-1])
    for window in ((0, 0, 64, 64), (64, 64, 64, 64), (192, 0, 64, 64)):
        first, second = terrafold.search(tmp_path / "c.gpkg", query=winter, window=window, k=2).hits
        assert first.window == window and first.distance < second.distance / 2


def test_fill_is_looked_for_again_when_the_query_raster_changes(scales, tmp_path):
    image = scene(height=128, width=192)
    query = {"query": write(tmp_path / "query.tif", image), "window": (0, 0, 64, 64)}
    assert terrafold.search(scales[0], **query).hits
    image[:, :, :70] = 65535
    write(tmp_path / "query.tif", image)
    with pytest.raises(terrafold.OptionError, match="lies on nodata"):
        terrafold.search(scales[0], **query)


def test_marks_teach_what_an_average_cannot():
    """The wanted patches are of two kinds, and the unwanted ones lie between them."""
    rng = np.random.default_rng(0)

    def around(angle, count):
        points = np.array([np.cos(angle), np.sin(angle), *[0] * 14]) + rng.normal(0, 0.08, (count, 16))
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    good = np.concatenate([around(-0.7, 3), around(0.7, 3)])
    similarity = trained_similarity(good, around(0, 4), around(2.5, 50))
    wanted = similarity(np.concatenate([around(-0.7, 20), around(0.7, 20)]))
    assert similarity(around(0, 20)).max() < wanted.min() and wanted.max() < 1 and np.median(wanted) > 0.7


def test_each_kind_of_good_mark_brings_its_own_candidates(scales, monkeypatch):
    catalog = scales[0]
    farthest = terrafold.search(catalog, like=[1], k=77, codes_only=True).hits[-1].patch
    monkeypatch.setattr(ranking, "CANDIDATES", 1)
    with open_catalog(catalog) as opened:
        marks = ranking.stored_examples(opened, [1]) * 3 + ranking.stored_examples(opened, [farthest])
        ranked = ranking.Ranking(opened, ranking.code_table(opened, 32), marks, [], None)
        assert {1, farthest} <= {number for number, *_ in ranked.candidates(4, False)}


@pytest.fixture
def old(tmp_path):
    """The released catalog with its scene, a second scene, and a table of the user's."""
    catalog = tmp_path / "old.gpkg"
    shutil.copy(ROOT / "tests" / "golden" / "v1-catalog.gpkg", catalog)
    write(tmp_path / "searched.tif", scene(height=64, width=128))
    write(tmp_path / "added.tif", scene(height=64, width=192, seed=7), crs="EPSG:32733")
    terrafold.index(catalog, tmp_path)
    with closing(sqlite3.connect(catalog)) as database, database:
        database.execute("CREATE TABLE mine AS SELECT 'kept' AS note")
    return catalog


def test_an_old_catalog_keeps_its_model_and_version_until_one_command_moves_it(old, tmp_path):
    def state():
        with closing(sqlite3.connect(old)) as database:
            version, note = database.execute("SELECT version, note FROM terrafold_catalog, mine").fetchone()
        hit = terrafold.search(old, query=tmp_path / "added.tif", window=(64, 0, 64, 64)).hits[0]
        assert hit.window == (64, 0, 64, 64) and hit.distance < 0.01 and note == "kept"
        return version, settings(old).model_name, pyogrio.read_info(old, layer="patches")["features"]

    assert state() == (1, "search-1.safetensors", 5)
    assert main(["reindex", str(old)]) == 0
    assert state() == (2, "search-2.safetensors", 5)
    assert terrafold.index(old, tmp_path).unchanged == 2
    assert terrafold.reindex(old, patch_sizes=(32, 64), model="search-1").patches == 25
    assert state() == (2, "search-1.safetensors", 25)


def test_a_catalog_that_cannot_be_read_again_in_full_stays_as_it_is(old, tmp_path, monkeypatch):
    def stop_in_the_second(share, stage):
        if share > 0.6:
            raise terrafold.Cancelled

    monkeypatch.setattr("terrafold.backend.jobs.index.COMMIT_SECONDS", 0)
    before = old.read_bytes()
    with pytest.raises(terrafold.Cancelled, match="as it was"):
        terrafold.reindex(old, progress=stop_in_the_second)
    (tmp_path / "searched.tif").write_bytes(b"II*\0 cut short")
    with pytest.raises(terrafold.CatalogError, match=r"unchanged.*searched\.tif"):
        terrafold.reindex(old)
    (tmp_path / "searched.tif").unlink()
    with pytest.raises(terrafold.CatalogError, match="moved or deleted"):
        terrafold.reindex(old)
    assert old.read_bytes() == before
