"""GRIB comes back message by message."""

import imagecodecs
import numpy as np
import pytest
import rasterio
from originals import is_coded, trip
from rasters import SHARED, needs_shared, read, scene

import terrafold
from fuzz_seeds.grib import PACKINGS, by_gdal, edition_1, edition_2, field_2
from terrafold.backend.originals.formats import datasets_of, format_named
from terrafold.backend.originals.grib import ccsds, datasets, messages
from terrafold.backend.originals.planes import view_of
from terrafold.backend.originals.source_file import SourceFile
from terrafold.backend.raster.source import Source

KELVINS = scene("float64", bands=2, height=90, width=180) / 900 + 280
HOLED = np.where(KELVINS[:1] < np.quantile(KELVINS[0], 0.2), np.nan, KELVINS)
LOSSLESS, LOSSY = {"lossless": True}, {"max_error": 0.2}


def saved(path, *parts):
    path.write_bytes(b"".join(parts))
    return path


def assert_comes_back(source, options, kind):
    """Also that GDAL reads the same metadata, and values within the target."""
    done = trip(source, **options)
    assert done.verdict.kind == ("lossy" if options is LOSSY else kind)
    assert is_coded(done.archive)
    with rasterio.open(source) as before, rasterio.open(done.back) as after:
        assert after.nodatavals == before.nodatavals
        assert [after.tags(band) for band in after.indexes] == [before.tags(band) for band in before.indexes]
        assert np.abs(after.read() - before.read()).max() <= options.get("max_error", 0) * 1.005
    return done


def extras_of(path):
    with SourceFile(path, path, {"": view_of(Source(str(path)), True)}) as file:
        return format_named("grib").extras(file, [])


@pytest.mark.parametrize("options", [LOSSLESS, LOSSY])
@pytest.mark.parametrize("packing", PACKINGS)
def test_every_packing_that_gdal_writes(packing, options, tmp_path):
    source = by_gdal(tmp_path / "a.grib2", KELVINS.round(2), packing)
    assert_comes_back(source, options, "identical" if packing in ("simple", "ieee") else "equivalent")
    assert not extras_of(source)


@pytest.mark.parametrize("options", [LOSSLESS, LOSSY])
def test_ccsds(options, tmp_path):
    source = saved(tmp_path / "a.grib2", *(edition_2(field_2(own, ccsds=True)) for own in HOLED))
    assert_comes_back(source, options, "identical")


@pytest.mark.parametrize("bits", [1, 3, 8, 12, 16, 24, 32])
@pytest.mark.parametrize(("flags", "block", "interval"), [(12, 32, 128), (12, 8, 3), (12, 64, 70), (4, 16, 100)])
def test_ccsds_is_encoded_as_libaec_does(bits, flags, block, interval):
    random = np.random.default_rng(bits)
    spreads = np.repeat(2.0 ** random.integers(-6, bits + 1, 200), random.geometric(1 / 200, 200))
    integers = np.rint(random.normal(size=len(spreads)) * spreads + 2 ** (bits - 1) * (flags > 8))
    integers = np.r_[integers.clip(0, 2**bits - 1), np.zeros(5000)].astype(np.int64)
    plain = integers.astype(">u1" if bits <= 8 else ">u2" if bits <= 16 else ">u4").tobytes()
    options = {"bitspersample": bits, "flags": flags, "blocksize": block, "rsi": interval, "out": 2 * len(plain)}
    expected = bytes(imagecodecs.aec_encode(plain, **options))
    assert ccsds.encode(integers, ccsds.Parameters(bits, 0, flags, block, interval)) == expected


@pytest.mark.parametrize("mode", range(0, 256, 16))
def test_every_scanning_mode_round_the_globe(mode, tmp_path):
    source = saved(tmp_path / "a.grib2", edition_2(field_2(HOLED[0], mode)))
    assert_comes_back(source, LOSSLESS, "identical")


@pytest.mark.parametrize("options", [LOSSLESS, LOSSY])
@pytest.mark.parametrize("mode", [0, 0x40, 0xA0])
def test_edition_1(mode, options, tmp_path):
    source = saved(tmp_path / "a.grb", *(edition_1(own, mode) for own in HOLED))
    assert_comes_back(source, options, "identical")
    assert not extras_of(source)


@pytest.mark.parametrize("options", [LOSSLESS, LOSSY])
def test_fields_that_share_a_message_and_a_bitmap(options, tmp_path):
    source = saved(tmp_path / "a.grib2", edition_2(field_2(HOLED[0]), field_2(HOLED[1], reuses=True)))
    assert_comes_back(source, options, "identical")


@pytest.mark.parametrize("options", [LOSSLESS, LOSSY])
def test_a_bitmap_on_some_fields_and_a_constant_one(options, tmp_path):
    fields = (KELVINS[0], HOLED[1], np.full_like(KELVINS[0], 273))
    source = saved(tmp_path / "a.grib2", *(edition_2(field_2(own)) for own in fields))
    assert_comes_back(source, options, "identical")


def test_integers_that_float32_does_not_tell_apart(tmp_path):
    message = bytearray(edition_2(field_2(KELVINS[0])))
    place = message.index(b"\x46\xc8\x00\x00")  # the reference, before the binary scale factor
    message[place + 4 : place + 6] = b"\x80\x0b"
    source = saved(tmp_path / "a.grib2", message)
    assert_comes_back(source, LOSSLESS, "identical")
    assert extras_of(source) == ["the digits that GDAL's Float32 lost"]


def test_rounding_is_noted(tmp_path):
    done = trip(by_gdal(tmp_path / "a.grib2", KELVINS), **LOSSY)
    restored = terrafold.decompress(done.archive, tmp_path / "b.grib2", original=True)
    assert any("rounded" in note for note in restored.notes)


@pytest.mark.parametrize("options", [LOSSLESS, LOSSY])
@pytest.mark.parametrize("layout", ["messages", "copied", "one message"])
def test_two_grids_are_two_datasets(layout, options, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "REGION_LIMIT", 0 if layout == "copied" else 9)
    planes = [KELVINS[0, ::2, ::2], KELVINS[0], KELVINS[1, ::2, ::2]]
    fields = [field_2(plane) for plane in planes]
    source = saved(
        tmp_path / "a & b.grib2", *([edition_2(*fields)] if layout == "one message" else map(edition_2, fields))
    )
    done = trip(source, **options)
    assert done.verdict.kind == ("identical" if options is LOSSLESS else "lossy")
    assert done.archive.stat().st_size < 0.8 * source.stat().st_size
    names = datasets_of(done.back)
    assert list(names) == ["grid1", "grid2"]
    for values, plane in zip([*read(names["grid1"]), *read(names["grid2"])], (planes[0], planes[2], planes[1])):
        turned = np.roll(plane, plane.shape[1] // 2, 1)
        assert np.abs(values + 273.15 - turned).max() < options.get("max_error", 0) + 0.006
    assert "the fields on its other grids" in extras_of(source)


def test_one_grid_is_one_raster(tmp_path):
    assert not datasets_of(by_gdal(tmp_path / "a.grib2", KELVINS))


def test_the_default_is_lossless_where_that_is_as_small(tmp_path):
    source = by_gdal(tmp_path / "t2m.grib2", 280 + (KELVINS[:1] - 280) / 5)
    default, lossless = trip(source), trip(source, lossless=True)
    assert default.archive.stat().st_size <= lossless.archive.stat().st_size + 16
    assert default.verdict.kind == "identical"


@pytest.mark.parametrize("options", [LOSSLESS, LOSSY])
@pytest.mark.parametrize("seed", range(4))
def test_hidden_bytes_come_back(seed, options, tmp_path):
    random = np.random.default_rng(seed)
    lead, local, padding, between, tail = (random.bytes(2 * random.integers(8, 60)) for _ in range(5))
    if seed % 2:
        parts = [edition_1(own, local=local, padding=padding) for own in HOLED]
    else:
        parts = [edition_2(field_2(own, padding=padding, ccsds=seed == 2), local=local) for own in HOLED]
    source = saved(tmp_path / "a.grb", lead, parts[0], between, parts[1], tail)
    done = assert_comes_back(source, options, "identical")
    for secret in (lead, local, padding, between, tail):
        assert done.back.read_bytes().count(secret) == source.read_bytes().count(secret)
    assert {"its local sections", "the bytes between its messages", "bytes after a field's values"} == {
        *extras_of(source)
    }


@pytest.mark.parametrize("packing", ["differenced-missing", "png", "jpeg2000"])
@pytest.mark.parametrize("options", [LOSSLESS, LOSSY])
def test_bytes_after_compressed_data_come_back(packing, options, tmp_path):
    source = by_gdal(tmp_path / "a.grib2", KELVINS[:1], packing)
    secret = np.random.default_rng(0).bytes(50)
    with SourceFile(source, source, {}) as file:
        data = next(messages.messages(file)).fields[0].sections[7]
    message = bytearray(source.read_bytes()[:-4] + secret + b"7777")
    message[8:16] = len(message).to_bytes(8, "big")
    message[data.start : data.start + 4] = (len(data) + len(secret)).to_bytes(4, "big")
    assert secret in assert_comes_back(saved(source, message), options, "equivalent").back.read_bytes()


def test_too_many_broken_messages_are_refused(tmp_path):
    source = saved(tmp_path / "a.grib2", b"GRIB" * (messages.FALSE_START_LIMIT + 1))
    with SourceFile(source, source, {}) as file, pytest.raises(ValueError, match="broken"):
        list(messages.messages(file))


@needs_shared
def test_a_forecast_of_gfs(tmp_path):
    source = saved(tmp_path / "gfs.grib2", (SHARED / "data/awkward/gfs.t06z.pgrb2.10p0.f010.grib2").read_bytes())
    assert trip(source, lossless=True).verdict.kind == "identical"
    assert not extras_of(source)
