"""Rasters with repeated pixels, few colours or exact rules: each comes back right, and costs what its content does."""

import re

import numpy as np
import pytest
from rasters import enlarged, land_cover, scene, warped, write
from test_reference import assert_same_pixels

import terrafold
from terrafold.backend.codec.exact import choice, points
from terrafold.backend.codec.grids import TrueGrid, code_grid, find_grid
from terrafold.backend.encoder import plan, targets
from terrafold.backend.entropy.ans import Stream

TARGETS = [{"lossless": True}, {"max_error": 8}, {"max_relative_error": 0.01}, {"psnr": 45}]


@pytest.fixture
def coded(tmp_path):
    def code(image, level=0, profile=None, **options):
        result = terrafold.compress(write(tmp_path / "a.tif", image, **profile or {}), tmp_path / "a.tfold", **options)
        with terrafold.open_archive(result.output) as archive:
            return result.bytes, archive.read(level=level).data

    return code


def rms(image, decoded):
    return np.sqrt(np.mean((image - decoded.astype(float)) ** 2))


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: next(iter(target)))
@pytest.mark.parametrize(("factor", "offset"), [(1.3, 0), (2, 1), (3, 0), (12, 5)])
def test_an_enlarged_raster_costs_what_its_pixels_cost_once(coded, factor, offset, target):
    image = scene(bands=2, height=70, width=80)
    (once, plain), (size, decoded) = coded(image, **target), coded(large := enlarged(image, factor, offset), **target)
    assert size <= 1.05 * once
    assert rms(large, decoded) == pytest.approx(rms(image, plain), rel=0.05)


@pytest.mark.parametrize("target", TARGETS[:3], ids=lambda target: next(iter(target)))
def test_a_stack_of_two_resolutions_costs_its_two_parts(coded, target):
    fine, coarse = scene(bands=2, height=120, width=120), scene(bands=3, height=60, width=60, seed=4)
    stack = np.concatenate([fine[:1], enlarged(coarse, 2), fine[1:]])
    assert coded(stack, **target)[0] <= coded(fine, **target)[0] + coded(coarse, **target)[0]


@pytest.mark.parametrize("level", range(5))
def test_levels_of_an_enlarged_raster(coded, level, monkeypatch):
    monkeypatch.setattr(plan, "ONE_TILE_SAMPLES", 0)
    monkeypatch.setattr(plan, "TILE_PIXELS", 128 * 128)
    monkeypatch.setattr(plan, "SMALL_GRID", 0)
    cells = scene(bands=2, height=70, width=80)
    cells[:, 20:31, 9:40] = 0
    image, every = enlarged(cells, 2.6, 1), np.s_[:, :: 1 << level, :: 1 << level]
    assert np.array_equal(coded(image, level, {"nodata": 0}, lossless=True)[1], image[every])
    decoded = coded(image, level, {"nodata": 0}, psnr=55)[1]
    assert np.array_equal(decoded == 0, image[every] == 0)
    assert rms(image[every], decoded) < (0.02 if level < 2 else 0.6) * cells[cells > 0].std()


def test_tiles_grow_for_an_enlarged_raster_and_not_for_a_drawing(coded, monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "ONE_TILE_SAMPLES", 0)
    monkeypatch.setattr(plan, "TILE_PIXELS", 64 * 64)
    monkeypatch.setattr(plan, "SMALL_GRID", 30 * 30)
    drawing = np.zeros((1, 200, 200), "uint8")
    drawing[0, 140:150, 135:170] = 1
    for image, side in ((enlarged(scene(bands=1, height=50, width=50), 4), 128), (drawing, 64)):
        assert np.array_equal(coded(image, lossless=True)[1], image)
        with terrafold.open_archive(tmp_path / "a.tfold") as archive:
            assert archive.header.tile == side


def test_scattered_nodata_is_stored_on_its_true_grid(coded):
    image = scene(bands=1, height=60, width=60)
    image[0, np.random.default_rng(0).random((60, 60)) < 0.3] = 0
    once, (size, decoded) = (
        coded(image, 0, {"nodata": 0}, psnr=35)[0],
        coded(enlarged(image, 3), 0, {"nodata": 0}, psnr=35),
    )
    assert size <= 1.1 * once and np.array_equal(decoded == 0, enlarged(image, 3) == 0)


@pytest.mark.parametrize(
    "codes", [np.arange(900), np.random.default_rng(0).integers(0, 90, 900)], ids=["serial", "random"]
)
def test_enlarged_blocks_of_codes_stay_exact(coded, codes):
    image = enlarged(codes.reshape(1, 30, 30).astype("uint16"), 12)
    assert np.array_equal(coded(image, psnr=25)[1], image)


@pytest.mark.parametrize("options", [{"roi_gain": 12}, {"roi_lossless": True}], ids=["gain", "lossless"])
def test_a_region_may_cut_through_cells(coded, options, tmp_path):
    image = enlarged(scene(bands=2, height=40, width=40), 3)
    decoded = coded(image, psnr=30, roi_extent=(500200, 5999300, 500700, 5999800), **options)[1]
    inside = np.s_[:, 20:70, 20:70]
    assert rms(image[inside], decoded[inside]) <= (0.4 * rms(image, decoded) if "roi_gain" in options else 0)
    assert_same_pixels(tmp_path / "a.tfold")


@pytest.mark.parametrize("effort", ["fast", "default", "best"])
@pytest.mark.parametrize("bound", [0, 5])
def test_the_copies_of_a_reprojected_raster_are_cheap(coded, effort, bound):
    image = scene(bands=3, height=140, width=140)
    size, decoded = coded(turned := warped(image, 180), max_error=bound, effort=effort)
    assert np.abs(decoded - turned.astype(int)).max() <= bound
    assert size < 1.2 * coded(image[:, :120, :120], max_error=bound, effort=effort)[0]


def test_a_coloured_map_costs_what_its_classes_cost(coded):
    classes, picture = land_cover()
    size, decoded = coded(picture, lossless=True)
    assert np.array_equal(decoded, picture) and size < coded(classes, lossless=True)[0] + 80


def test_colour_that_changes_seldom_costs_little_beside_brightness(coded):
    grey = scene("uint8", bands=1, height=200, width=200) // 2 + 40
    tint = enlarged(np.random.default_rng(0).integers(-30, 30, (3, 13, 13)), 16)[:, :200, :200]
    size, decoded = coded(picture := (grey + tint).astype("uint8"), lossless=True)
    assert np.array_equal(decoded, picture) and size < 1.4 * coded(grey, lossless=True)[0]


def test_packed_colours_are_coded_by_their_bytes(coded):
    packed = (
        np.moveaxis(scene("uint8", bands=4, height=30, width=30) // 16, 0, 2).copy().view("uint32").reshape(1, 30, 30)
    )
    size, decoded = coded(packed, lossless=True)
    assert np.array_equal(decoded, packed) and size < packed.nbytes / 2


@pytest.mark.parametrize("seed", range(20))
def test_any_grid_comes_back(seed):
    random = np.random.default_rng(seed)
    grid = TrueGrid(*(np.r_[True, random.random(random.integers(0, 200)) < random.random()] for _ in range(2)))
    code_grid(stream := Stream(), shape := (len(grid.rows), len(grid.columns)), grid)
    assert all(map(np.array_equal, code_grid(Stream(stream.finish()), shape, None), grid))


def test_flat_areas_are_no_true_grid():
    plane = scene(bands=1, height=100, width=100)[0]
    plane[:60], plane[:, :30] = 0, 0
    assert find_grid(plane) is None and find_grid(plane * 0) is None


@pytest.mark.parametrize("seed", range(36))
def test_every_method_keeps_its_bound_as_the_specification_says(coded, seed, monkeypatch, tmp_path):
    random = np.random.default_rng(seed)

    def forced(settings, given, source):
        order = tuple(random.permutation(len(source)).tolist()) if random.random() < 0.5 else ()
        return [points.Method(seed % 3, seed % 2 == 1, order, random.random() < 0.5)]

    monkeypatch.setattr(choice, "_methods_to_try", forced)
    kind, bound = random.choice(["uint8", "uint16", "int32", "float32", "float64"]), int(random.choice([0, 0, 1, 40]))
    bands, height, width = (int(random.choice(sizes)) for sizes in ([1, 2, 4], [1, 2, 9, 20], [1, 3, 17, 24]))
    image = warped(scene(kind, bands=bands, height=30, width=30, seed=seed), 24)[:, :height, :width].copy()
    if kind == "int32":  # as wide as points can be, and with jumps
        image[random.random(image.shape) < 0.1] += 2**26 - 40000
    image[random.random(image.shape) < random.choice([0, 0.2])] = 7
    decoded = coded(image, 0, {"nodata": 7}, max_error=bound)[1]
    assert np.abs(decoded - image.astype(float)).max() <= bound
    assert_same_pixels(tmp_path / "a.tfold")


def reprojected(factor, kind="uint16", side=100):
    y, x = np.mgrid[: round(0.8 * side * factor), : round(0.8 * side * factor)] / factor
    return scene(kind, height=side, width=side)[:, (y + 0.07 * x).astype(int), (x - 0.07 * y + 0.07 * side).astype(int)]


def test_the_default_is_never_lossy_and_larger_than_lossless(round_trip):
    result, decoded = round_trip(image := reprojected(4))
    assert np.array_equal(decoded, image) and "stored losslessly" in result.notes[-1]


def test_floats_that_hold_few_values_are_not_lossy_at_a_size_that_fits_them_whole(round_trip):
    image = (scene(bands=1, height=200, width=200) // 64 * 0.37).astype("float32")
    assert np.array_equal(round_trip(image, bits=12)[1], image)


@pytest.mark.parametrize("kind", ["uint16", "float32"])
@pytest.mark.parametrize("target", [{"bits": 1.5}, {"psnr": 55}])
def test_copies_serve_a_size_and_a_psnr_too(round_trip, small_tiles, monkeypatch, kind, target):
    image = reprojected(2, kind)
    image[:, :30, :20] = 0
    result, decoded = round_trip(image, nodata=0, **target)
    assert result.target_met and np.array_equal(decoded == 0, image == 0)
    bound = float(re.search(r"within an error of (\S+),", " ".join(result.notes))[1])
    assert np.abs(decoded - image.astype(float)).max() <= bound
    monkeypatch.setattr(targets, "is_promising", lambda *arguments: False)
    lossy, _ = round_trip(image, nodata=0, **target)
    if "bits" in target:
        assert result.bytes <= 1.5 * image.size / 8 and result.psnr > lossy.psnr + 2
    else:
        assert result.psnr >= 55 and result.bytes < 0.8 * lossy.bytes


@pytest.mark.parametrize("image", [scene(), scene("uint8") // 3, enlarged(scene(height=60, width=60), 3)])
def test_repeats_of_chance_or_on_a_true_grid_start_no_search_for_a_bound(round_trip, monkeypatch, image):
    monkeypatch.setattr(targets, "BoundSearch", None)
    assert not round_trip(image, ratio=20)[0].lossless
