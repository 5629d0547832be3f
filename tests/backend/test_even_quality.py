import numpy as np
import pytest
from rasters import landscape, scene
from scipy import ndimage

from terrafold.backend.codec.engines import make_engine
from terrafold.backend.codec.wavelet.seams import SeamlessTile
from terrafold.backend.codec.wavelet.tile import Tuning
from terrafold.backend.encoder import draft, rate
from terrafold.backend.encoder.calibration import factor_ahead
from terrafold.backend.entropy.ans import Stream
from terrafold.backend.resources import LOSSY_MODELS
from terrafold.backend.transforms.fill import fill, fill_for_coding
from terrafold.backend.transforms.histogram import CoefficientHistogram


@pytest.mark.parametrize("options", [{"bits": 1}, {"psnr": 42}])
def test_all_tiles_get_nearly_one_step_in_little_more_than_one_pass(round_trip, small_tiles, monkeypatch, options):
    image = scene(bands=2, height=512, width=320).astype(float)
    image = (image - image.mean()) * np.geomspace(0.1, 1, 512)[:, None] + 9000
    steps, encode = [], draft.Draft._encode

    def noting(self, coder, tile, block, own):
        steps.append((tile, own.background))
        return encode(self, coder, tile, block, own)

    monkeypatch.setattr(draft.Draft, "_encode", noting)
    result, _ = round_trip(image.astype("uint16"), **options)
    last = list(dict(steps).values())
    assert result.target_met and not result.notes and len(last) == 40 and len(steps) < 2.3 * 40
    assert 20 * np.log10(max(last) / min(last)) < 0.5


@pytest.mark.parametrize("move", [0.002, -0.01, 0.03, -0.4])
def test_a_miss_moves_few_tiles_and_keeps_the_steps_together(move):
    rng = np.random.default_rng(0)
    now, weights = rng.choice([0, 0.02, rate.SPREAD], 100), rng.uniform(0, 5, 100)
    moves = rate.RateController._moves(move, now, weights)
    assert np.average(moves, weights=weights) == pytest.approx(move)
    assert np.ptp(now + moves) <= rate.SPREAD + 1e-9
    assert np.count_nonzero(moves) <= 10 + 100 * abs(move) / (rate.SPREAD / 2)


def test_the_survey_sees_all_of_a_tile_but_its_nodata():
    image = np.random.default_rng(0).normal(0, 10, (1, 512, 512))
    valid = np.ones(image.shape, bool)
    whole = CoefficientHistogram.of_patches(image, valid).coded_bytes(4)
    image[:, 128:384, 128:384] = 0  # a lake in the middle
    assert CoefficientHistogram.of_patches(image, valid).coded_bytes(4) == pytest.approx(0.75 * whole, rel=0.1)
    image[:, :384], valid[:, :384] = -9999, False
    assert CoefficientHistogram.of_patches(image, valid).coded_bytes(4) == pytest.approx(0.25 * whole, rel=0.1)


def test_the_fill_for_coding_continues_a_slope():
    rows, columns = np.indices((60, 70))
    slope, valid = 3.0 * rows + columns, rows + 0.3 * columns > 30
    fringe, errors = ~valid & ndimage.binary_dilation(valid), []
    for method in (fill, fill_for_coding):
        method(image := np.where(valid, slope, np.nan), valid)
        assert np.array_equal(image[valid], slope[valid]) and np.isfinite(image).all()
        errors.append(np.abs(image - slope)[fringe].mean())
    assert errors[1] < 0.6 * errors[0]


def test_borders_of_a_smooth_tile_get_less_error_for_few_bytes():
    image = np.rint(ndimage.gaussian_filter(landscape(1, 300, 300), (0, 1, 1)) * 3000)[:, 20:-20, 20:-23].copy()
    border, found = np.ones(image.shape[1:], bool), []
    border[1:-1, 1:-1] = False
    for has_neighbours in (False, True):
        streams, given = [Stream() for _ in range(4)], image.copy()
        engine = make_engine(LOSSY_MODELS["fast"], "cpu")
        tuning = Tuning(has_neighbours=has_neighbours)
        decoded = SeamlessTile(engine, streams, 1, border.shape, tuning=tuning).encode(given)
        assert np.array_equal(given, image)
        found.append((np.std((decoded - image)[0, border]), sum(len(stream.finish()) for stream in streams)))
    assert found[1][0] < 0.96 * found[0][0] and found[1][1] < 1.015 * found[0][1]


def test_tiles_ahead_are_judged_by_their_like_and_not_by_the_mean_behind():
    kinds = [CoefficientHistogram.of(landscape(1, 64, 64) * n, np.ones((1, 64, 64), bool), 64) for n in (30, 3000)]
    is_rough = np.r_[np.arange(60) % 5 == 0, np.ones(20, bool)]
    histograms = CoefficientHistogram.stack([kinds[int(rough)] for rough in is_rough])
    factors = np.where(np.arange(80) < 60, np.where(is_rough, 1.3, 0.8), np.nan)
    assert factor_ahead(histograms, 1, histograms.coded_bytes(1), factors, 60) == pytest.approx(1.3)
    assert factor_ahead(histograms, 1, np.zeros(80), factors, 60) == 1
