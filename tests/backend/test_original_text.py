"""Grids as text come back with every digit and every blank."""

import numpy as np
import pytest
import rasterio
from originals import is_coded, trip
from rasters import read, scene, write

import terrafold
from fuzz_seeds.text import grid_text, lines_text, points
from terrafold.backend.originals.explaining import explain
from terrafold.backend.originals.file_map import Fidelity
from terrafold.backend.originals.formats import format_named
from terrafold.backend.originals.planes import view_of
from terrafold.backend.originals.source_file import SourceFile
from terrafold.backend.originals.text import search
from terrafold.backend.originals.text.printing import FIXED, HAS_PLUS, IS_UPPER, SHORTEST, Style, printed
from terrafold.backend.parallel import no_progress
from terrafold.backend.raster.datasets import open_dataset
from terrafold.backend.raster.source import Source

HEIGHTS = scene("float64", bands=1, height=110, width=130)[0] / 10 + 500
HOLED = np.where(HEIGHTS < 300, -9999, HEIGHTS)
POINTS = points(HEIGHTS)
GRIDS = {
    "decimals.asc": lambda: grid_text(HOLED, lambda value: f"{value:.2f}" if value > 0 else "-9999"),
    "general-crlf.asc": lambda: grid_text(HOLED / 3e6, "{:.4g}".format).replace("\n", "\r\n"),
    "shortest.asc": lambda: grid_text(HOLED, repr),
    "shortest-single.asc": lambda: grid_text(HOLED, lambda value: str(np.float32(value))),
    "aligned-wrapped.asc": lambda: grid_text(HOLED - 500, "{:10.2f}".format, wrap=8, gap=""),
    "commas.asc": lambda: grid_text(HOLED, "{:.1f}".format, gap="\t").replace(".", ","),
    "nan.asc": lambda: grid_text(HOLED, lambda value: f"{value:.0f}" if value > 0 else "NaN"),
    "grass.txt": lambda: grid_text(HOLED, "{:.0f}".format, "grass"),
    "surfer.grd": lambda: grid_text(HEIGHTS, "{:.3E}".format, "surfer", wrap=10),
    "rows.xyz": lambda: lines_text(POINTS, "%.2f %.2f %.2f"),
    "northward.xyz": lambda: "X,Y,Z\n" + lines_text(POINTS[::-1], "%.18g,%.18g,%.1f"),
    "columns.xyz": lambda: lines_text(POINTS.transpose(1, 0, 2), "%.2f;%.2f;%.2f").replace(".", ","),
    "missing.xyz": lambda: lines_text(POINTS[HEIGHTS > 300], "%12.2f%12.2f%9.2f"),
    "named.xyz": lambda: "lat lon alt\n" + lines_text(POINTS[..., [1, 0, 2]], "%.1f\t%.2f\t%.0f"),
}


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(search, "CHUNK_SAMPLES", 6000)
    monkeypatch.setattr(search, "PIECE", 20000)


def saved(path, text):
    path.write_bytes(text.encode("latin-1"))
    return path


def numbers_of(path):
    """As GDAL reads them at its widest."""
    with rasterio.Env(AAIGRID_DATATYPE="Float64", GRASSASCIIGRID_DATATYPE="Float64"):
        return read(path).astype(float)


def extras_of(path, tmp_path):
    source = Source(str(path))
    with SourceFile(path, path, {"": view_of(source, True)}) as file, open(tmp_path / "records", "wb") as records:
        remainder = explain(file, Fidelity.EQUIVALENT, records, 1, no_progress).remainder(file.size)
        return format_named("text").extras(file, remainder)


@pytest.mark.parametrize(
    ("pattern", "style"),
    [
        ("%.2f", Style(FIXED, 2)),
        ("%.0f", Style(FIXED, 0)),
        ("%g", Style(6, 0, -4, 6)),
        ("%.20g", Style(20, 0, -4, 20)),
        ("%.18e", Style(19, 18, 0, 0)),
        ("%+.3E", Style(4, 3, 0, 0, flags=HAS_PLUS | IS_UPPER)),
    ],
)
def test_numbers_are_printed_as_c_does(pattern, style):
    random = np.random.default_rng(0)
    edges = [0, -0.0, 0.5, 1.5, 9.995, 99.9999999, 0.004, 0.005, 0.0051, 5e-324]
    values = np.r_[random.normal(size=2000) * 10.0 ** random.integers(-30, 30, 2000), np.arange(-99, 99) / 8, edges]
    tokens = printed(values, [style], np.zeros(len(values), int), False)
    assert [tokens.word(place).decode() for place in range(len(values))] == [pattern % value for value in values]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_the_shortest_numbers_read_back(kind):
    values = np.frombuffer(np.random.default_rng(0).bytes(40000), kind)
    values = np.r_[values[np.isfinite(values)], 2 ** np.arange(-120, 120, dtype=kind)]
    tokens = printed(values, [Style(SHORTEST, 0)], np.zeros(len(values), int), kind == np.float32)
    assert [kind(float(tokens.word(place))) for place in range(len(values))] == list(values)


@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_comes_back_identical_for_a_few_hundred_bytes(name, tmp_path):
    source = saved(tmp_path / name, GRIDS[name]())
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical"
    assert is_coded(done.archive)
    with open_dataset(str(source)) as dataset:
        plain = write(tmp_path / "plain.tif", dataset.read(), nodata=dataset.nodata)
    terrafold.compress(plain, tmp_path / "plain.tfold", lossless=True)
    assert done.archive.stat().st_size < (tmp_path / "plain.tfold").stat().st_size + 400
    assert not extras_of(source, tmp_path) or name in ("shortest.asc", "nan.asc")


@pytest.mark.parametrize("name", GRIDS)
def test_a_lossy_grid_comes_back_as_a_grid(name, tmp_path):
    source = saved(tmp_path / name, GRIDS[name]())
    before = numbers_of(source)
    error = 1e-5 if name.startswith("general") else 4
    done = trip(source, max_error=error)
    assert done.verdict.kind == "lossy"
    after = numbers_of(done.back)
    assert np.array_equal(np.isnan(before), np.isnan(after))
    assert np.array_equal(before == -9999, after == -9999)
    assert 0 < np.nanmax(np.abs(after - before)) <= error * 1.001


@pytest.mark.parametrize(("driver", "kind"), [("AAIGrid", "float32"), ("GSAG", "int16"), ("XYZ", "float32")])
def test_what_gdal_writes_is_identical(driver, kind, tmp_path):
    source = write(tmp_path / "a.txt", HEIGHTS[None].astype(kind), driver=driver, photometric=None)
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical"
    assert is_coded(done.archive)


@pytest.mark.parametrize(
    ("numbers", "kind"),
    [
        ("1 -2 2147483647", "int32"),
        ("1 2 2147483648", "float32"),
        ("1 2 2147483649", "float64"),
        ("1 nan 3", "float32"),
        ("9999.99 -0.00001 3", "float32"),
        ("9999999.9 1 2", "float64"),
        ("1234.56 0.1 -3.4028235e+38", "float32"),
        ("123.449997 123.450000 123.4499969482421875", "float32"),
        ("1.5 null 2", "float32"),
        ("170000001.0 1 2", "float64"),
        ("170000020.0 1 2", "float64"),
        ("1234.567891 1 2", "float64"),
        ("1e-50 1 2", "float64"),
        ("1e50 1 2", "float64"),
    ],
)
def test_text_is_read_in_a_type_that_changes_no_number(numbers, kind, tmp_path):
    source = saved(tmp_path / "a.asc", grid_text(np.zeros((1, 3)), lambda _: "") + numbers)
    with open_dataset(str(source)) as dataset:
        assert dataset.dtypes == (kind,)


def test_zones_beyond_float32_stay_apart(tmp_path):
    zones = HEIGHTS.astype("u4") // 20 + 170000001
    source = write(tmp_path / "zones.asc", zones[None], driver="AAIGrid", photometric=None)
    done = trip(source, lossless=True)
    terrafold.decompress(done.archive, tmp_path / "zones.tif")
    assert done.verdict.kind == "identical"
    assert np.array_equal(read(tmp_path / "zones.tif")[0], zones)
    assert extras_of(source, tmp_path) == ["the numbers that Float32 or Int32 changed"]


def test_heads_keep_their_last_decimals(tmp_path):
    source = saved(tmp_path / "heads.asc", grid_text(HEIGHTS, "{:.6f}".format))
    done = trip(source, lossless=True)
    terrafold.decompress(done.archive, tmp_path / "heads.tif")
    assert done.verdict.kind == "identical"
    assert np.array_equal(read(tmp_path / "heads.tif")[0], np.loadtxt(source, skiprows=6))


@pytest.mark.parametrize("pattern", ["%.2f %.1f %.7f", "%.18e %.18e %.18e"])
def test_xyz_keeps_the_digits_that_gdal_drops(pattern, tmp_path):
    source = saved(tmp_path / "long.xyz", lines_text(POINTS, pattern))
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical"
    assert is_coded(done.archive)
    assert extras_of(source, tmp_path) == ["the digits that Float32 does not hold"]


@pytest.mark.parametrize("options", [{"lossless": True}, {"max_error": 4}])
def test_soundings_keep_their_fourth_column(options, tmp_path):
    table = np.dstack([POINTS, HEIGHTS[::-1] / 1e4])
    source = saved(tmp_path / "soundings.xyz", "x y z uncertainty\n" + lines_text(table, "%.2f %.1f %.2f %.3f"))
    done = trip(source, **options)
    assert is_coded(done.archive)
    before, after = (np.loadtxt(path, skiprows=1) for path in (source, done.back))
    assert np.array_equal(before[:, [0, 1, 3]], after[:, [0, 1, 3]])
    assert extras_of(source, tmp_path) == ["further columns or other text among its numbers"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{"lossless": True}, {"max_error": 4}])
def test_hidden_bytes_come_back(seed, options, tmp_path):
    random = np.random.default_rng(seed)
    secrets = ["q" + random.bytes(12).hex() for _ in range(8)]
    patterns = ["{:.2f}", "{:+.2f}", "{:08.2f}", "{:.4e}", "{:g}", "  {:.1f}"]

    def show(value):
        return patterns[max(random.integers(-40, 6), 0)].format(value)

    if seed % 2:
        lines = lines_text(POINTS, "%.2f %.1f %.2f").splitlines()
        lines.insert(0, "x y z " + secrets[0])
        first = 1000  # GDAL wants the first lines to be numbers
    else:
        lines = grid_text(HEIGHTS, show).splitlines()
        first = 10
        lines.insert(5, "remark " + secrets[0])
        lines.append(secrets[1] + random.bytes(200).decode("latin-1"))
    for place, secret in zip(random.choice(range(first, first + 90), 7, replace=False), secrets[1:]):
        lines[place] += " " * (seed % 2) + secret
    source = saved(tmp_path / ("a.xyz" if seed % 2 else "a.asc"), "\n".join(lines))
    done = trip(source, **options)
    assert done.verdict.kind == ("identical" if "lossless" in options else "lossy")
    assert is_coded(done.archive)
    back = done.back.read_bytes().decode("latin-1")
    assert all(secret in back for secret in secrets)
    assert seed % 2 or back.endswith(lines[-1])
    assert extras_of(source, tmp_path)
