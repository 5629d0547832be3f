import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from rasterio import warp
from rasters import PLACED, psnr, read, scene, write

import terrafold

SHAPE = (160, 200)
EXTENT = (500600, 5999000, 501200, 5999500)  # columns 60 to 120, rows 50 to 100
BOX = np.zeros(SHAPE, bool)
BOX[50:100, 60:120] = True


def on_map(shape):
    return shapely.transform(shape, lambda points: points * [10, -10] + [500000, 6000000])


def layer(path, shapes, crs=PLACED["crs"], **fields):
    """`shapes` are in the source's pixels."""
    shapes = on_map(np.array(shapes, object))
    if crs == "EPSG:4326":
        shapes = shapely.transform(shapes, lambda p: np.column_stack(warp.transform(PLACED["crs"], crs, *p.T)))
    columns = [np.array(values) for values in fields.values()]
    pyogrio.raw.write(path, shapely.to_wkb(shapes), columns, list(fields), geometry_type="Unknown", crs=crs)
    return path


def touched(shape):
    rows, columns = np.indices(SHAPE)
    return shapely.intersects(shapely.box(columns, rows, columns + 1, rows + 1), shape)


def stored(tmp_path):
    with terrafold.open_archive(tmp_path / "a.tfold") as archive:
        return archive.read_decoded(archive.profile.window).priorities


@pytest.mark.parametrize("tiled", [False, True])
def test_a_gain_is_over_uniform_coding_at_the_same_size(round_trip, source, request, tiled):
    if tiled:
        request.getfixturevalue("small_tiles")
    image, uniform = read(source), round_trip(source, bits=1)[1]
    result, decoded = round_trip(source, bits=1, roi_extent=EXTENT, roi_gain=7)
    assert 0.97 <= result.bits <= 1 and result.target_met
    assert 7 <= psnr(image, decoded, BOX) - psnr(image, uniform, BOX) <= 8
    assert result.inside.psnr == pytest.approx(psnr(image, decoded, BOX))
    assert result.outside.psnr == pytest.approx(psnr(image, decoded, ~BOX))


def test_a_psnr_inside_and_another_outside(round_trip, source):
    _, decoded = round_trip(source, psnr=35, roi_extent=EXTENT, roi_psnr=55)
    assert 55 <= psnr(read(source), decoded, BOX) <= 55.3
    assert 35 <= psnr(read(source), decoded, ~BOX) <= 35.2


def test_a_region_that_the_size_cannot_pay_for_says_so(round_trip, source):
    result, _ = round_trip(source, bits=0.4, roi_extent=EXTENT, roi_psnr=80)
    assert result.bits <= 0.4 and not result.target_met and "region's target" in result.notes[0]


@pytest.mark.parametrize("background", [{"psnr": 30}, {"max_error": 200}, {"bits": 2}])
@pytest.mark.parametrize("bound", [0, 5])
def test_bounds_hold_for_every_touched_pixel(round_trip, source, tmp_path, small_tiles, background, bound):
    bow_tie = shapely.Polygon([(20.3, 20.6), (90.2, 70.7), (90.4, 20.2), (20.8, 70.1)])
    shapes = [bow_tie, shapely.LineString([(100.5, 10.2), (180.1, 150.7)]), shapely.Point(10.5, 140.5)]
    inside = touched(shapely.union_all(shapely.make_valid(shapes)))
    wish = {"roi_max_error": bound} if bound else {"roi_lossless": True}
    result, decoded = round_trip(source, roi=layer(tmp_path / "r.gpkg", shapes, "EPSG:4326"), **wish, **background)
    errors = np.abs(read(source).astype(int) - decoded)
    assert errors[:, inside].max() == result.inside.max_error == bound
    assert 20 < errors[:, ~inside].max() <= background.get("max_error", np.inf)
    assert np.array_equal(stored(tmp_path) > 0, inside)


def test_a_buffer_is_in_metres_in_any_crs(round_trip, source, tmp_path):
    point = layer(tmp_path / "r.gpkg", [shapely.Point(100, 80)], "EPSG:4326")
    round_trip(source, roi=point, roi_buffer=300)
    assert (stored(tmp_path) > 0).sum() == pytest.approx(np.pi * 30.6**2, rel=0.02)
    x, y = shapely.from_wkb(pyogrio.raw.read(point)[2])[0].coords[0]
    degrees = rasterio.Affine(1e-4, 0, x - 0.01, 0, -1e-4, y + 0.008)
    round_trip(write(tmp_path / "b.tif", read(source), crs="EPSG:4326", transform=degrees), roi=point, roi_buffer=300)
    inside = stored(tmp_path) > 0
    assert inside.any(1).sum() == pytest.approx(600 / 11.12, abs=2)
    assert inside.any(0).sum() == pytest.approx(600 / 11.12 / np.cos(np.radians(y)), abs=2)


def test_priorities_order_the_quality_and_come_back_as_a_layer(round_trip, source, tmp_path, small_tiles):
    boxes = [shapely.box(x, 40, x + 40, 100) for x in (10, 80, 150)]
    _, decoded = round_trip(source, psnr=35, roi=layer(tmp_path / "r.gpkg", boxes, rank=[3, 1, 0]), roi_field="rank")
    high, low, none = (psnr(read(source), decoded, touched(box.buffer(-1))) for box in boxes)
    assert high > low + 2 > none + 3
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "b.tif", region_output=tmp_path / "region.gpkg")
    facts, _, blobs, (priorities,) = pyogrio.raw.read(tmp_path / "region.gpkg")
    found = dict(zip(priorities, shapely.from_wkb(blobs)))
    assert facts["crs"] == PLACED["crs"] and len(blobs) == 2
    assert found[15].equals(on_map(boxes[0])) and found[5].equals(on_map(boxes[1]))


def test_a_mask_on_another_grid(round_trip, source, tmp_path):
    coarse = BOX[None, 20::10, 30::10].astype("uint8")
    mask = write(tmp_path / "m.tif", coarse, transform=rasterio.Affine(100, 0, 500300, 0, -100, 5999800))
    round_trip(source, roi=mask)
    assert np.array_equal(stored(tmp_path) > 0, BOX)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_regions_that_cannot_work_name_the_cause(source, tmp_path):
    box, collar = shapely.box(10, 10, 50, 50), scene(height=160, width=200) * ~BOX
    cases = {
        "is empty": {"roi": layer(tmp_path / "empty.gpkg", [])},
        "misses the raster": {"roi": layer(tmp_path / "far.gpkg", [shapely.box(9e3, 9e3, 1e4, 1e4)], "EPSG:4326")},
        "misses": {"roi_extent": (0, 0, 5, 5)},
        "no value above zero": {"roi": write(tmp_path / "zero.tif", np.zeros((1, *SHAPE), "uint8"))},
        "has no CRS": {"roi": layer(tmp_path / "bare.gpkg", [box], None)},
        "mask .* has no CRS": {"roi": write(tmp_path / "bare.tif", np.ones((1, 9, 9), "uint8"), crs=None)},
        "no field 'a\"; b'": {"roi": layer(tmp_path / "one.gpkg", [box], name=["x"]), "roi_field": 'a"; b'},
        "not numeric": {"roi": tmp_path / "one.gpkg", "roi_field": "name"},
        "Cannot read": {"roi": tmp_path / "none.gpkg"},
        "only nodata": {"roi_extent": EXTENT},
    }
    for cause, options in cases.items():
        with pytest.raises(terrafold.OptionError, match=cause):
            terrafold.compress(write(source, collar, nodata=0), tmp_path / "a.tfold", **options)
    assert not (tmp_path / "a.tfold").exists()
