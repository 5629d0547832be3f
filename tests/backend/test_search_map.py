"""Find all: the similarity map and its polygons."""

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from covers import LAYOUT, columns, land, middles
from defusedxml import ElementTree
from rasterio import warp
from rasters import PLACED, write

import terrafold
from terrafold.backend.cli import main
from terrafold.backend.search import map_files
from terrafold.backend.search.areas import areas_above
from terrafold.backend.search.catalog import open_catalog
from terrafold.backend.search.cells import SimilarityGrid, _averaged, _pixel_corners

CENTRES = [PLACED["transform"] * (32 * x + 16, 32 * y + 16) for y, x in np.ndindex(LAYOUT.shape)]
DEGREES = np.transpose(warp.transform(PLACED["crs"], "EPSG:4326", *np.transpose(CENTRES)))


@pytest.fixture(scope="module")
def question(tmp_path_factory):
    """For the squares of fine stripes, with one of each other kind as a counter-example."""
    folder = tmp_path_factory.mktemp("land")
    terrafold.index(folder / "c.gpkg", write(folder / "land.tif", land()[:3]), patch=32)
    unlike = [int(np.flatnonzero(kind == LAYOUT)[0]) + 1 for kind in (1, 2)]
    point = middles(0, 1)[0].coords[0]
    return {"catalog": folder / "c.gpkg", "query": folder / "land.tif", "point": point, "unlike": unlike}


def test_the_map_has_the_similarity_of_every_patch_and_the_polygons_cover_their_class(question, tmp_path):
    result = terrafold.search(**question, k=30, map=tmp_path / "map.gpkg", polygons=tmp_path / "areas.gpkg")
    cells, areas = columns(result.map), columns(result.polygons)
    assert len(cells["shape"]) == 30 and set(cells["source"]) == {str(question["query"])}
    for hit in result.hits:
        (own,) = np.flatnonzero(shapely.contains(cells["shape"], shapely.from_wkt(hit.footprint).centroid))
        assert cells["similarity"][own] == pytest.approx(max(1 - hit.distance, 0), abs=1e-5)
    assert np.array_equal(shapely.contains_xy(shapely.union_all(areas["shape"]), *DEGREES.T), LAYOUT.ravel() == 0)
    assert result.areas == len(areas["shape"]) < 10 and (areas["mean"] >= result.threshold).all()
    assert ElementTree.parse(tmp_path / "map.qml").find("renderer-v2").get("attr") == "similarity"


def test_the_command_writes_a_raster_and_with_a_threshold_polygons_beside_it(question, tmp_path, capsys):
    arguments = ["search", question["catalog"], "--like", 1, "--map", tmp_path / "map.tif", "--threshold", 0.999]
    assert main(list(map(str, arguments))) == 0 and "1 area(s)" in capsys.readouterr().out
    with open_catalog(question["catalog"]) as catalog:
        descriptors = catalog.descriptors(list(range(1, 31)))[1]
    with rasterio.open(tmp_path / "map.tif") as written:
        values = np.ravel(list(written.sample(DEGREES)))
    assert values == pytest.approx((descriptors @ descriptors[0]).clip(0), abs=1e-5)
    assert shapely.contains_xy(columns(tmp_path / "map_areas.gpkg")["shape"][0], *DEGREES[0])
    assert ElementTree.parse(tmp_path / "map.qml").find("pipe/rasterrenderer") is not None


def test_an_area_limits_the_map_and_a_large_map_keeps_its_best_cells(question, tmp_path, monkeypatch):
    top_row = (*PLACED["transform"] * (0, 32), *PLACED["transform"] * (192, 0))
    result = terrafold.search(**question, within_extent=top_row, map=tmp_path / "row.gpkg")
    assert pyogrio.read_info(result.map)["features"] == 6
    monkeypatch.setattr(map_files, "MOST_CELLS", 10)
    result = terrafold.search(**question, map=tmp_path / "best.gpkg")
    kept = shapely.union_all(columns(result.map)["shape"])
    assert np.array_equal(shapely.contains_xy(kept, *DEGREES.T), LAYOUT.ravel() == 0) and "best 10" in result.notes[0]


def test_an_image_without_a_place_is_mapped_in_its_pixels_or_left_out(question, tmp_path):
    plain, catalog = write(tmp_path / "plain.tif", land()[:3], crs=None, transform=None), tmp_path / "c.gpkg"
    terrafold.index(catalog, plain, patch=32)
    result = terrafold.search(catalog, like=[1], map=tmp_path / "map.gpkg")
    assert shapely.total_bounds(columns(result.map)["shape"]).tolist() == [0, -160, 192, 0]
    terrafold.index(catalog, question["query"])
    result = terrafold.search(catalog, like=[1], map=tmp_path / "map.gpkg")
    assert len(columns(result.map)["shape"]) == 30 and "1 file(s) have no georeferencing" in result.notes[0]


def test_overlapping_patches_are_averaged_and_a_ring_keeps_its_hole():
    boxes = np.array([[0, 0, 4, 4], [2, 0, 6, 4]])
    pieces = _averaged(SimilarityGrid(1, boxes, _pixel_corners(boxes) * 10, np.array([0.2, 0.6])))
    assert pieces.boxes.tolist() == [[0, 0, 2, 4], [2, 0, 4, 4], [4, 0, 6, 4]]
    assert pieces.values == pytest.approx([0.2, 0.4, 0.6]) and np.allclose(pieces.corners[1, 2], [40, 40])
    boxes = np.array([[x, y, x + 300, y + 300] for y in (0, 300, 600) for x in (0, 300, 600)])
    ring = areas_above(SimilarityGrid(1, boxes, _pixel_corners(boxes) / 300, (np.arange(9) != 4) * 0.9), 0.5)
    assert shapely.equals(ring.shapes[0], shapely.box(0, 0, 3, 3) - shapely.box(1, 1, 2, 2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"map": "map.png"}, "GeoPackage or a GeoTIFF"),
        ({"threshold": 0.5}, "Give map or polygons"),
        ({"map": "map.tif", "polygons": "map.gpkg"}, "share one name"),
        ({"map": "map.tif", "codes_only": True}, "descriptors"),
        ({"map": "c.gpkg"}, "also the input"),
        ({"map": "land.tif"}, "also the input"),
    ],
)
def test_a_map_that_cannot_be_made_is_explained_and_writes_nothing(question, options, cause, monkeypatch):
    monkeypatch.chdir(folder := question["catalog"].parent)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(terrafold.TerrafoldError, match=cause):
        terrafold.search("c.gpkg", like=[1], **options)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_cancelled_map_leaves_nothing(question, tmp_path):
    def stop(share, stage):
        if stage == "Mapping":
            raise terrafold.Cancelled

    with pytest.raises(terrafold.Cancelled):
        terrafold.search(**question, map=tmp_path / "map.tif", threshold=0.5, progress=stop)
    assert not list(tmp_path.iterdir())
