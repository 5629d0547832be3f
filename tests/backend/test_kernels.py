"""The building blocks, against values that do not come from them."""

import threading

import numpy as np
import pytest
from rasters import ROOT
from scipy import ndimage

from terrafold.backend.entropy import ans, trellis
from terrafold.backend.entropy import constants as layout
from terrafold.backend.entropy.adaptive import AdaptiveIntCoder, LabelMapCoder
from terrafold.backend.entropy.model import find_model
from terrafold.backend.parallel import ordered_map
from terrafold.backend.resources import BUNDLED_HASHES
from terrafold.backend.source_digest import source_digest, sources_of
from terrafold.backend.transforms import klt as spectral
from terrafold.backend.transforms import lifting

RANDOM = np.random.default_rng(0)
LOW_PASS = [0.037828455507, -0.023849465020, -0.110624404418, 0.377402855613, 0.852698679009]  # CDF 9/7, one half


@pytest.mark.parametrize("shape", [(40, 40), (33, 18), (9, 51)])
def test_the_wavelet_is_cdf_9_7_and_inverts(shape):
    image = np.rint(RANDOM.normal(0, 1e5, (1, *shape)))
    low, details = lifting.analyse(image)
    taps = LOW_PASS + LOW_PASS[-2::-1]
    expected = ndimage.convolve1d(ndimage.convolve1d(image, taps, 1, mode="mirror"), taps, 2, mode="mirror")
    assert np.abs(low - expected[:, ::2, ::2]).max() < 100
    assert np.abs(lifting.synthesise(low, details, shape) - image).max() < 12


def test_any_reflections_give_an_orthonormal_basis():
    reflections = np.triu(RANDOM.integers(-50, 50, (20, 30)), 1) + 9 * np.eye(20, 30, dtype=np.int64)
    matrix = spectral.Basis(reflections).matrix
    assert np.abs(matrix.T @ matrix - np.eye(20)).max() < 1e-4


def test_ans_spends_the_entropy_of_its_tables():
    model = find_model(BUNDLED_HASHES["predictive-1"]).tables
    tables = RANDOM.integers(layout.TABLES, size=20_000).astype(np.uint32)
    symbols = np.rint(RANDOM.standard_cauchy(len(tables)) ** 3).clip(-(2**30), 2**30).astype(np.int64)
    writer = ans.Stream()
    writer.reserve(3 * len(tables))
    ans.write_symbols(writer.words, writer.coder_state, model.cdf, tables, symbols)
    data = writer.finish()
    tokens, raw = np.array([ans.tokenise(ans.fold(symbol)) for symbol in symbols]).T
    assert len(data) - (model.bits[tables, tokens].sum(dtype=float) + raw.sum()) / 8 == pytest.approx(6, abs=6)
    reader, decoded = ans.Stream(data), np.empty_like(symbols)
    ans.read_symbols(reader.words, reader.coder_state, model.cdf, model.first_token, tables, decoded, False)
    reader.finish()
    assert np.array_equal(decoded, symbols)


def test_numbers_and_labels_round_trip():
    numbers = np.array([0, 1, -1, 2**40 - 1, -(2**39), 0, 0, 77])
    labels = RANDOM.integers(200, size=(9, 14)).repeat(3, 0).astype(np.uint8)
    writer = ans.Stream()
    AdaptiveIntCoder().many(writer, len(numbers), numbers)
    LabelMapCoder(labels.shape).code(writer, 8, labels)
    reader = ans.Stream(writer.finish())
    assert np.array_equal(AdaptiveIntCoder().many(reader, len(numbers)), numbers)
    assert np.array_equal(LabelMapCoder(labels.shape).code(reader, 8), labels)


def test_the_trellis_has_the_published_granular_gain():
    """Eight states gain 1.09 dB over a scalar quantiser of the same rate, whose step is twice as long."""
    model = find_model(BUNDLED_HASHES["wavelet-1"]).tables
    model = model._replace(offsets=np.zeros_like(model.offsets))
    values = RANDOM.integers(-(10**5), 10**5, 50_000)
    tables, symbols = np.zeros(len(values), np.uint32), np.empty(len(values), np.int64)
    trellis.search(values, tables, model, 0.0, symbols)
    errors = values / layout.UNIT - (2 * symbols - np.sign(symbols) * tables)
    assert 10 * np.log10(4 / 12 / (errors**2).mean()) == pytest.approx(1.09, abs=0.03)


def test_an_abandoned_iterator_of_tiles_does_not_wait_for_its_threads():
    go_on, ended = threading.Event(), []
    tiles = ordered_map(lambda tile: tile and ended.append(go_on.wait(20)), range(9), 2)
    next(tiles)
    tiles.close()
    assert ended == []
    go_on.set()


def test_kernels_are_cached_under_all_that_their_module_imports():
    backend = ROOT / "backend"
    assert str(backend / "models" / "post_filter.py") in sources_of(str(backend / "codec/wavelet/filter_kernels.py"))


def test_a_constant_two_imports_away_renames_the_cache(tmp_path):
    digests = set()
    for name, constant in (("one", 1), ("same", 1), ("other", 2)):
        (tmp_path / name / "inner").mkdir(parents=True)
        (tmp_path / name / "inner" / "kernel.py").write_text("from .. import (\n    middle,\n)\n")
        (tmp_path / name / "middle.py").write_text("from .inner.constants import SIZE\n")
        (tmp_path / name / "inner" / "constants.py").write_text(f"SIZE = {constant}\n")
        digests.add(source_digest(str(tmp_path / name / "inner" / "kernel.py")))
    assert len(digests) == 2
