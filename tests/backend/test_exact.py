from fractions import Fraction

import numpy as np
import pytest
from rasters import landscape, read, scene, write

TYPES = ["uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"]


def awkward_values(random, dtype, shape):
    """Smooth, noisy, patchy or sparse values at any scale, sprinkled with the type's extremes."""
    kind, image = random.integers(5), landscape(*shape, seed=random.integers(1000))
    if kind == 0:
        return np.frombuffer(random.bytes(image.size * dtype.itemsize), dtype).reshape(shape).copy()
    image = [image, random.random(shape), np.round(image * 4) / 4, np.round(image * 40) / 40][kind - 1]
    if dtype.kind == "f":
        limits, tiny = np.finfo(dtype), np.finfo(dtype).smallest_subnormal
        image = (image - random.choice([0, 0.5, -1000])) * 10.0 ** random.choice([-41, -5, 0, 3, 8, 25])
        image = np.rint(image) if random.random() < 0.3 else image
        extremes = [limits.min, limits.max, np.nan, np.inf, -np.inf, 0.0, -0.0, tiny, -tiny, 9e29]
    else:
        limits = np.iinfo(dtype)
        image = limits.min * random.integers(2) * 0.99 + image * limits.max ** random.uniform(0.3, 0.999)
        extremes = [limits.min, limits.max, 0, limits.max - 1]
    image = image.astype(dtype)
    for value in extremes if random.random() < 0.5 else ():
        image[random.random(shape) < 0.004] = value
    return image


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("seed", range(10))
def test_no_bound_is_ever_exceeded(round_trip, small_tiles, tmp_path, dtype, seed):
    random = np.random.default_rng([seed, TYPES.index(dtype)])
    shape = (random.integers(1, 4), random.choice([1, 7, 40, 65]), random.choice([1, 33, 65]))
    image = awkward_values(random, np.dtype(dtype), shape)
    image = read(write(tmp_path / "in.tif", image))  # GDAL drops the sign of a block of −0
    ordinary = image[np.isfinite(image) & (np.abs(image.astype(float)) < 2**53)]
    nodata = ordinary[len(ordinary) // 2].item() if len(ordinary) and seed % 3 == 0 else None
    spread = float(np.ptp(ordinary.astype(float))) if len(ordinary) else 1
    bounds = [float(random.choice([0, 0.4, 1, 2.5, spread / 100, spread * 1e-9, spread * 3])) for _ in image]
    bounds = [0] * len(image) if seed < 3 else bounds
    result, decoded = round_trip(image, nodata=nodata, max_error=bounds)
    assert decoded.dtype == image.dtype
    assert np.array_equal(decoded == nodata, image == nodata)
    for original, band, bound in zip(image, decoded, bounds):
        exact = ~np.isfinite(original) | (bound == 0)
        assert original[exact].tobytes() == band[exact].tobytes()
        pairs = zip(original[~exact].tolist(), band[~exact].tolist())
        assert all(abs(Fraction(a) - Fraction(b)) <= bound for a, b in pairs)
    assert result.max_error <= max(bounds)


@pytest.mark.parametrize("options", [{"lossless": True}, {"max_error": 4}])
def test_whole_floats_cost_no_more_than_integers(round_trip, options):
    image = scene("int16")
    integers = round_trip(image, **options)[0].bytes
    for dtype in ("float32", "float64"):
        assert round_trip(image.astype(dtype), **options)[0].bytes <= integers + 48  # wider limits of each band


def test_scaled_and_stretched_integers_cost_little_more(round_trip):
    image = scene("uint8", height=200, width=200)
    plain = round_trip(image, lossless=True)[0].bytes
    for variant in ((image * 1e-4).astype("float32"), image.astype("uint16") * 257, (image * 3.7).astype("uint16")):
        result, decoded = round_trip(variant, lossless=True)
        assert np.array_equal(variant, decoded) and result.bytes < 1.06 * plain


def test_a_bound_saves_bits(round_trip):
    for image, bound in ((scene(), 16), (scene("float32") / 100, 0.16)):
        assert round_trip(image, max_error=bound)[0].bytes < 0.6 * round_trip(image, lossless=True)[0].bytes


@pytest.mark.parametrize("dtype", ["int64", "uint64", "complex64", "complex128"])
def test_types_that_lossy_coding_cannot_hold_are_lossless(round_trip, dtype):
    image = scene().astype(dtype)
    image += 2**60 if "int" in dtype else 1j * scene(seed=1) / 7
    result, decoded = round_trip(image, psnr=30)
    assert np.array_equal(image, decoded) and "losslessly" in result.notes[0]


def test_unlabelled_classes_are_lossless_and_small(round_trip):
    classes = np.array([10, 80, 20, 95, 40], "uint8")[(landscape(1, 200, 200) * 4.9).astype(int)]
    result, decoded = round_trip(classes, psnr=20)
    assert np.array_equal(classes, decoded) and "classes" in result.notes[0]
    assert result.bits < 1
