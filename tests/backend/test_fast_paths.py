"""Each short cut of the kernels and of start-up, against the plain way."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest

import terrafold
from terrafold.backend import process
from terrafold.backend.codec import emphasis
from terrafold.backend.codec.parts import PARTS
from terrafold.backend.codec.wavelet import components, tile
from terrafold.backend.entropy import ans, context, network, trellis
from terrafold.backend.entropy import constants as layout
from terrafold.backend.entropy.engine import Engine, SteppedEngine
from terrafold.backend.entropy.model import find_model
from terrafold.backend.metrics.distortion import Distortion
from terrafold.backend.metrics.sums import cell_means
from terrafold.backend.resources import BUNDLED_HASHES, LOSSY_MODELS
from terrafold.backend.transforms import scaling
from terrafold.backend.transforms.lifting import ORIENTATIONS, subband_shape


@pytest.mark.parametrize("name", ["wavelet-fast-1", "wavelet-1", "wavelet-best-1", "predictive-1"])
def test_the_network_leaves_out_only_what_cannot_vary(name):
    model, rng = find_model(BUNDLED_HASHES[name]), np.random.default_rng(0)
    grid, inside = context.new_grid((70, 66), 1), slice(layout.VALUE, layout.VALUE_1)
    for component in range(4):
        guides = rng.integers(-999, 999, (layout.GUIDES, 70, 66)).astype(np.int32)
        context.begin_subband(grid, guides, 9)
        values = rng.standard_cauchy(grid.stack[inside].shape) * 300
        grid.stack[inside] = values.clip(-layout.VALUE_LIMIT, layout.VALUE_LIMIT) * (grid.stack[layout.INSIDE] > 0)
        for index in range(len(model.layers[0][0])):
            references, cells = min(component, 2) * model.weights.regressed, slice(grid.rows * grid.stride)
            context.regress(grid, index % layout.PASSES, references)
            SteppedEngine(model).predict(grid, None, index)
            expected = np.array([grid.means[cells], grid.tables[cells]])
            network.predict(grid, model.weights, index)
            assert np.array_equal([grid.means[cells], grid.tables[cells]], expected)
            context.absorb(grid, index % layout.PASSES, references)
        context.next_component(grid, component + 1, True, model.weights.regressed)


@pytest.mark.parametrize(("size", "top"), [(500, 0), (500, 28), (2**29 - 1, 4321), (2**33, 0)])
@pytest.mark.parametrize("shape", [(14, 9), (11, 12), (2, 3)])
def test_guides_follow_their_definition_at_any_magnitude(shape, size, top):
    rng, coarse = np.random.default_rng(0), subband_shape(shape, (0, 0))
    low, gains = rng.integers(-size, size, (1, *coarse), endpoint=True), rng.integers(16, max(top, 16) + 1, shape)
    subbands = tuple(np.empty((1, *subband_shape(shape, corner))) for corner in ORIENTATIONS)
    planes = components.spread_gains(gains.astype(float))
    level = components.Level(subbands, np.zeros((1, 3), np.int64), low.astype(float), planes, top)
    grid, expected = context.new_grid(coarse, 0), context.new_grid(coarse, 0)
    for orientation, (down, right) in enumerate(ORIENTATIONS):
        (_, height, width), padded = subbands[orientation].shape, np.pad(low[0], (1, 2), "edge")
        around = sum(padded[y:, x:][: height + 2, : width + 2] for y in (0, down) for x in (0, right)) >> 3
        at = {(y, x): around[1 + y :, 1 + x :][:height, :width] for y in (-1, 0, 1) for x in (-1, 0, 1)}
        guides = [at[y, x] + at[-y, -x] - 2 * at[0, 0] for y, x in ((0, 1), (1, 0))]
        guides += [at[y, x] - at[-y, -x] for y, x in ((1, 1), (1, -1), (0, 1), (1, 0))]
        guides = np.clip(guides, -layout.VALUE_LIMIT, layout.VALUE_LIMIT)
        guides = (2 * guides * gains[down::2, right::2] + top) // (2 * top) if top else guides
        context.begin_subband(expected, np.pad(guides, [(0, 0), (0, 0), (0, width % 2)]).astype(np.int32), 0)
        components._set_guides(grid, level, 0, orientation)
        assert np.array_equal(grid.stack, expected.stack)


def test_gains_in_place_are_those_of_the_format():
    rng = np.random.default_rng(0)
    values, gains = np.rint(rng.normal(0, 999, (2, 5, 40))), np.rint(rng.uniform(16, 28, (11, 81)))
    for forward, scale in ((True, emphasis.shrunk), (False, emphasis.restored)):
        tile._apply_gains(scaled := values.copy(), gains, (1, 1), 28, forward)
        assert np.array_equal(scaled, scale(values, gains[1::2, 1::2], 28))


def test_the_writer_divides_exactly():
    rng = np.random.default_rng(0)
    sizes = np.concatenate([2 ** np.arange(25), layout.TOTAL - np.arange(9), np.exp2(rng.uniform(0, 24, 99))])
    sizes = rng.choice(sizes.astype(np.int64), 20_000)
    starts, state, words = rng.integers(layout.TOTAL - sizes + 1), ans.LOW, []
    for start, size in zip(starts[::-1].tolist(), sizes[::-1].tolist()):
        if state >> 39 >= size:
            state, word = divmod(state, 2**32)
            words.append(word)
        state = (state // size << 24) + state % size + start
    assert ans._run_backwards(starts << 32 | sizes, 0).tolist() == [state % 2**32, state >> 32, *words[::-1]]


@pytest.mark.parametrize("spread", [60, 1500, 10**5])  # listed choices, both kinds, and unlisted ones
def test_the_trellis_finds_the_cheapest_path(spread):
    model, rng = find_model(LOSSY_MODELS["default"]).tables, np.random.default_rng(0)

    def cost(counts):
        total, state = 0.0, 0
        for count, residual, table in zip(counts, residuals, tables):
            count, table = count(abs(residual), state & 1), table + (state & 1)
            error = abs(residual) - trellis.magnitude_of.py_func(count, table, model.offsets)
            token, raw = ans.tokenise.py_func(2 * count)
            total += (error / layout.UNIT) ** 2 + 0.3 * (float(model.bits[table, token]) + raw)
            state = ans.next_state.py_func(state, count)
        return total

    nearest = [lambda size, odd, up=up: (size + odd * layout.UNIT) // (2 * layout.UNIT) + up for up in (0, 1)]
    for _ in range(4):
        residuals = np.rint(rng.normal(0, spread, 7)).astype(np.int64)
        tables, symbols = 4 * rng.integers(100, 400, 7), np.empty(7, np.int64)
        trellis.search(residuals, tables.astype(np.uint32), model, 0.3, symbols)
        found = cost([lambda size, odd, own=own: abs(own) for own in symbols])
        assert found == pytest.approx(min(map(cost, itertools.product(nearest, repeat=7))), abs=1e-3)


@pytest.mark.parametrize("kinds", [("u2", "u2"), ("f4", "f4"), ("i8", "i8"), (">i2", ">i2"), ("u1", "f8")])
def test_sums_skip_invalid_samples(kinds):
    rng = np.random.default_rng(0)
    source, decoded = (rng.integers(200, size=(2, 19, 50)).astype(kind)[..., :45] for kind in kinds)
    valid = rng.random(source.shape) < 0.7
    valid[1] = valid[0, :8, :8] = False
    gaps = (decoded.astype(float) - source)[valid]
    if decoded.dtype.kind == "f":
        decoded[~valid] = np.nan
    errors = Distortion.between(source, decoded, valid)
    expected = len(gaps), gaps.sum(), gaps @ gaps, np.abs(gaps).max()
    assert [own.tolist() for own in vars(errors).values()] == [[value, 0] for value in expected]
    cells = np.ma.masked_invalid(np.pad(np.where(valid, source, np.nan)[0], [(0, 5), (0, 3)], constant_values=np.nan))
    means = cells.reshape(3, 8, 6, 8).mean((1, 3)).filled(np.nan)
    assert np.allclose(cell_means(source[0], valid[0], 8), means, equal_nan=True) and np.isnan(means[0, 0])


def test_an_error_that_is_not_a_number_shows_in_the_largest():
    errors = Distortion.between(np.zeros((1, 1, 3)), np.array([[[1, np.nan, 2]]]), np.ones((1, 1, 3), bool))
    assert np.isnan(errors.max_error)


def test_a_deferred_module_is_imported_when_it_is_used(tmp_path, monkeypatch):
    (tmp_path / "heavy").mkdir()
    (tmp_path / "heavy" / "__init__.py").write_text("from . import part\nVALUE = part.VALUE")
    (tmp_path / "heavy" / "part.py").write_text("VALUE = 7")
    monkeypatch.syspath_prepend(tmp_path)
    process.defer_import("heavy")
    process.defer_import("not_installed")
    import heavy

    assert "heavy.part" not in sys.modules and "not_installed" not in sys.modules
    from heavy.part import VALUE

    assert heavy.VALUE == VALUE == 7 and sys.modules["heavy"] is not heavy


def test_decompressing_with_cached_kernels_loads_no_compiler(source, tmp_path):
    terrafold.decompress(terrafold.compress(source, tmp_path / "a.tfold").output, tmp_path / "a.tif")
    script = """import gc, sys
from terrafold.backend.cli import main
assert main("decompress a.tfold b.tif".split()) == 0 and gc.isenabled()
assert not {"scipy.linalg", "numba.np.arraymath", "botocore", "tqdm"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)
    assert (tmp_path / "a.tif").read_bytes() == (tmp_path / "b.tif").read_bytes()


def test_a_tile_whose_symbols_outgrow_the_words_goes_on_with_more(monkeypatch):
    image = np.rint(np.random.default_rng(0).normal(0, 1e7, (4, 128, 128)))  # three intervals for most symbols
    engine, walk, turns = Engine(find_model(LOSSY_MODELS["default"])), components._fused_walk, []
    monkeypatch.setattr(components, "_fused_walk", lambda *own: turns.append(own[-1]) or walk(*own))
    writers = [ans.Stream() for _ in range(PARTS)]
    expected = tile.WaveletTile(engine, writers, 4, (128, 128)).encode(image.copy())
    assert max(turns) > 0 and all(own.coder_state[ans.POSITION] <= len(own.words) for own in writers)
    readers = [ans.Stream(writer.finish()) for writer in writers]
    assert np.array_equal(tile.WaveletTile(engine, readers, 4, (128, 128)).decode(0), expected)
    assert np.abs(expected - image).std() < 1e-4 * image.std()


@pytest.mark.parametrize("kind", ["u1", ">i2", "f4"])
def test_samples_are_scaled_as_numpy_would(kind):
    samples = np.random.default_rng(0).uniform(0, 255, (2, 5, 70)).astype(kind)[..., ::2]
    expected = (samples.astype(float) - 100.5) * 3.7
    assert np.array_equal(scaling.centred(samples, 100.5, 3.7, whole=True), np.rint(expected))
    values = scaling.centred(samples, 100.5, 3.7, whole=False)
    assert np.array_equal(values, expected)
    scaling.uncentre(values[0], 1 / 3.7, 100.5, 9.0, 200.0)
    assert np.array_equal(values[0], (expected[0] * (1 / 3.7) + 100.5).clip(9, 200))


def test_no_kernel_reads_memory_that_is_freed_or_has_no_values(source, tmp_path):
    """glibc is told to overwrite both kinds. An `address` does not keep its array alive."""
    script = """import sys, terrafold
for effort in ("fast", "default", "best"):
    for number, target in enumerate(({"ratio": 8}, {"lossless": True})):
        name = f"{sys.argv[1]}-{effort}-{number}"
        terrafold.compress("source.tif", f"{name}.tfold", effort=effort, **target)
        terrafold.decompress(f"{name}.tfold", f"{name}.tif")"""
    poisoned = {"GLIBC_TUNABLES": "glibc.malloc.perturb=165:glibc.malloc.tcache_count=0"}
    for name, settings in (("usual", {}), ("overwritten", poisoned)):
        subprocess.run([sys.executable, "-c", script, name], check=True, cwd=tmp_path, env={**os.environ, **settings})
    usual, overwritten = (sorted(tmp_path.glob(f"{name}-*")) for name in ("usual", "overwritten"))
    assert len(usual) == 12 and [own.read_bytes() for own in usual] == [own.read_bytes() for own in overwritten]
