"""The relative error bound, checked in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from rasters import landscape, scene

import terrafold
from terrafold.backend.encoder.relative import snapped

TYPES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)] + ["float32", "float64"]


def awkward(dtype, count, seed):
    """Random bit patterns of every magnitude, with zeros, subnormals and the ends of the type."""
    random, kind = np.random.default_rng(seed), np.dtype(dtype)
    bits = random.integers(0, 2**64, count, np.uint64).astype(f"u{kind.itemsize}")
    shifts = random.integers(0, 8 * kind.itemsize, count).astype(bits.dtype) * (random.random(count) < 0.6)
    values = (bits >> shifts).view(kind)
    if kind.kind != "u":
        values = np.where(random.random(count) < 0.3, np.negative(values), values)
    limits = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    odd = [limits.smallest_subnormal, -limits.tiny, -0.0, np.nan, np.inf] if kind.kind == "f" else [1]
    values[: len(odd) + 3] = np.array([0, limits.min, limits.max, *odd], kind)
    return values


def assert_within(source, decoded, bound):
    kept = ~np.isfinite(source) | (source == 0)
    assert source[kept].tobytes() == decoded[kept].tobytes()
    for own, other in set(zip(source[~kept].tolist(), decoded[~kept].tolist())):
        assert abs(Fraction(own) - Fraction(other)) <= Fraction(bound) * abs(Fraction(own)), (own, other)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("bound", [1e-12, 1e-7, 1e-3, 0.01, 0.25, 0.999])
def test_snapping_keeps_the_bound(dtype, bound):
    values = awkward(dtype, 1500, seed=round(1 / bound))
    values = values[np.isfinite(values)]
    assert_within(values, snapped(values, bound), bound)


@pytest.mark.parametrize("dtype", TYPES)
def test_archives_keep_the_bound(round_trip, tmp_path, small_tiles, dtype):
    image, bounds = awkward(dtype, 2 * 30 * 70, seed=1).reshape(2, 30, 70), [0.01, 0.3]
    result, decoded = round_trip(image, max_relative_error=bounds, exact_bands=[0])
    for own, other, bound, band in zip(image, decoded, bounds, result.bands):
        assert_within(own, other, bound)
        assert band.max_relative_error <= bound
    assert not result.lossless and terrafold.verify(tmp_path / "a.tfold", against=tmp_path / "in.tif").ok


def test_the_bound_buys_bytes_and_spares_nodata(round_trip, tmp_path):
    image = (10 ** (4 * landscape(1, 128, 128))).astype("float32")
    image[0, :9, :9] = 100
    result, decoded = round_trip(image, nodata=100, max_relative_error=0.05)
    assert np.array_equal(decoded == 100, image == 100) and result.bits < 4.6
    assert_within(image, decoded, 0.05)
    info = terrafold.info(tmp_path / "a.tfold")
    assert (info.bounds, info.codings[0].bound, info.lossless) == ([None], 0.05, False)


@pytest.mark.parametrize(("options", "inside"), [({"roi_lossless": True}, 0), ({"roi_gain": 20}, 0.005)])
def test_a_region_is_tighter(round_trip, options, inside):
    image = scene()
    _, decoded = round_trip(image, max_relative_error=0.05, roi_extent=(500000, 5999700, 500300, 6000000), **options)
    assert_within(image[:, :30, :30], decoded[:, :30, :30], inside)
    assert 0.03 < np.abs(decoded / image - 1).max() <= 0.05


@pytest.mark.parametrize("options", [{"max_relative_error": 1}, {"max_relative_error": 0.1, "max_error": 2}])
def test_a_percentage_or_a_second_target_is_refused(round_trip, options):
    with pytest.raises(terrafold.OptionError, match="max_relative_error"):
        round_trip(scene(), **options)
