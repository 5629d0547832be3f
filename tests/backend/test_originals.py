"""What is promised for any source: the kind of verdict, the way back, and an archive that is no worse than none."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from originals import digests, is_coded, trip
from rasters import JP2, ROOT, SHARED, needs_shared, read, scene, write

import terrafold
from terrafold.backend.cli import main

GOLDEN = ROOT / "tests" / "golden"


def test_the_main_job_ends_in_equal_checksums(source, tmp_path, capsys):
    archive, back = str(tmp_path / "a.tfold"), tmp_path / "back.tif"
    assert main(["compress", str(source), archive, "--lossless"]) == 0
    assert capsys.readouterr().out.startswith(f"{archive}: {source.stat().st_size / 1000:.1f} kB to ")
    assert main(["verify", archive]) == 0 and "Nothing was compared" in capsys.readouterr().out
    assert main(["verify", archive, "--against", str(source), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["verdicts"][0]["kind"] == "identical"
    assert main(["decompress", archive, str(back), "--original"]) == 0 and digests(back) == digests(source)


def test_an_original_replaces_nothing_and_finds_its_name_in_a_folder(source, tmp_path):
    source.with_suffix(".qml").write_text("<qgis/>")
    archive, before = trip(source).archive, digests(source)
    for output in (source, tmp_path):
        with pytest.raises(terrafold.OutputError, match="nothing is replaced"):
            terrafold.decompress(archive, output, original=True)
    assert digests(source) == before
    result = terrafold.decompress(archive, f"{tmp_path}/new/", original=True)
    assert (result.files, result.kind) == (["source.qml", "source.tif"], "lossy")
    assert sorted(os.listdir(tmp_path / "new")) == result.files


def test_whatever_is_named_after_a_raster_comes_back(source, tmp_path):
    """R's terra writes the dates of a stack to an .aux.json."""
    beside = {
        "source.tif.aux.json": '{"time": ["2024-01-23"]}',
        "source.tif.flight": "log",
        "source.tfw": "1\n0\n0\n-1\n0\n0\n",
    }
    for name, text in {**beside, "source.tif.bak": "a copy"}.items():
        (tmp_path / name).write_text(text)
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical" and "source.tif.bak" in done.verdict.notes[0]
    assert {name: done.back.with_name(name).read_text() for name in beside} == beside
    terrafold.decompress(done.archive, tmp_path / "plain.tif")
    assert sorted(path.name for path in tmp_path.glob("plain*")) == ["plain.tif", "plain.tif.aux.json"]
    (tmp_path / "source.tif.aux.xml").write_text('<PAMDataset><Metadata><MDI key="A">b</MDI></Metadata></PAMDataset>')
    assert terrafold.verify(done.archive, against=source).verdicts[0].not_held == ["source.tif.aux.xml"]


@pytest.mark.parametrize("before", [None, '<PAMDataset><Metadata><MDI key="A">b</MDI></Metadata></PAMDataset>'])
def test_statistics_that_a_viewer_adds_later_are_no_reason_to_keep(source, before):
    side_file = source.with_name(f"{source.name}.aux.xml")
    if before:
        side_file.write_text(before)
    done = trip(source, lossless=True)
    with rasterio.open(source) as dataset:
        dataset.stats()
    assert "STATISTICS_MEAN" in side_file.read_text()
    assert terrafold.verify(done.archive, against=source).verdicts[0].kind == "identical"
    side_file.write_text(side_file.read_text().replace("STATISTICS_MEAN", "GAIN"))
    assert terrafold.verify(done.archive, against=source).verdicts[0].kind == "keep"


def test_a_source_that_has_gained_a_byte_is_to_be_kept(source):
    archive = trip(source, lossless=True).archive
    source.write_bytes(source.read_bytes() + b"!")
    assert terrafold.verify(archive, against=source).verdicts[0].kind == "keep"


def test_errors_are_given_in_physical_units(tmp_path, capsys):
    source = write(tmp_path / "st.tif", scene(bands=1))
    with rasterio.open(source, "r+") as dataset:
        dataset.scales, dataset.units = [0.0034], ["K"]
    done = trip(source, max_error=100)
    (band,) = done.verdict.errors
    assert (band.unit, band.max_error) == ("K", pytest.approx(0.34)) and 0 < band.rmse < 0.34
    assert main(["verify", str(done.archive), "--against", str(source)]) == 0
    assert "off by up to 0.34 K" in capsys.readouterr().out


def test_a_format_that_nothing_takes_apart_gets_keep_and_is_stored_within_a_product(tmp_path, capsys):
    (folder := tmp_path / "folder").mkdir()
    source = write(
        folder / "a.gpkg", scene("uint8", height=300, width=300), driver="GPKG", photometric=None, tile_format="PNG"
    )
    assert trip(folder, lossless=True).verdict.kind == "identical"
    assert main(["compress", str(source), archive := str(tmp_path / "a.tfold")]) == 0
    assert "KEEP the source" in capsys.readouterr().out
    assert main(["verify", archive, "--against", str(source)]) == 1 and "no samples" in capsys.readouterr().err
    assert terrafold.batch(folder, tmp_path / "archives", threads=1).left_out == [str(source)]


def test_only_the_raster_can_be_asked_for(source):
    assert trip(source, lossless=True, raster_only=True).verdict.kind == "keep"


def test_a_warning_of_gdals_reaches_the_user(source):
    data = bytearray(source.read_bytes())
    data[10:22], data[22:34] = data[22:34], data[10:22]  # two tags, out of order
    source.write_bytes(data)
    done = trip(source, lossless=True)
    assert all(any("GDAL warns" in note and "not sorted" in note for note in own.notes) for own in done[:2])


@pytest.mark.parametrize("options", [{}, {"lossless": True}, {"max_error": 1}])
@pytest.mark.parametrize("kind", ["noise", "lossy JPEG 2000", "WebP", "tiny", "JPEG in a GeoPackage"])
def test_no_archive_is_much_larger_than_its_source(tmp_path, kind, options):
    picture = scene("uint8", height=200, width=200)
    name, image, profile = {
        "noise": ("a.tif", np.random.default_rng(0).integers(0, 256, (1, 90, 90), "uint8"), {"compress": "deflate"}),
        "lossy JPEG 2000": ("a.jp2", picture, {**JP2, "reversible": "no", "quality": 4}),
        "WebP": ("a.tif", picture, {"compress": "webp", "photometric": "rgb", "webp_level": 50}),
        "tiny": ("a.tif", picture[:1, :2, :2], {}),
        "JPEG in a GeoPackage": ("a.gpkg", picture, {"driver": "GPKG", "photometric": None, "tile_format": "JPEG"}),
    }[kind]
    done = trip(source := write(tmp_path / name, image, **profile), **options)
    assert done.result.bytes <= source.stat().st_size + 400
    if not is_coded(done.archive):
        with terrafold.open_archive(done.archive) as archive:
            assert done.verdict.kind == "identical" and np.array_equal(archive.read(), read(source))


def test_an_archive_that_is_compressed_again_keeps_its_original(source, tmp_path):
    source.write_bytes(source.read_bytes() + b"a trailer")
    terrafold.compress(trip(source, lossless=True).archive, tmp_path / "again.tfold", max_error=5)
    assert terrafold.verify(tmp_path / "again.tfold", against=source).verdicts[0].kind == "lossy"
    terrafold.decompress(tmp_path / "again.tfold", tmp_path / "back.tif", original=True)
    assert (tmp_path / "back.tif").read_bytes().endswith(b"a trailer")


def test_a_virtual_raster_holds_the_one_file_that_it_shows_but_not_a_part(source, tmp_path):
    write(source, scene(height=400, width=200), compress="deflate")
    rasterio.shutil.copy(source, tmp_path / "whole.vrt", driver="VRT")
    done = trip(tmp_path / "whole.vrt", lossless=True)
    assert done.verdict.kind == "identical" and digests(done.back.with_name("source.tif")) == digests(source)
    (part := tmp_path / "part.vrt").write_text(
        (tmp_path / "whole.vrt").read_text().replace('rasterXSize="200"', 'rasterXSize="50"')
    )
    assert trip(part, lossless=True).verdict.kind == "keep"


@pytest.mark.parametrize("name", ["v1-lossy", "v2-lossy"])
def test_older_archives_pass_for_a_plain_source_and_get_keep_where_they_lack_something(tmp_path, name):
    image = scene(height=40, width=70)
    image[:, :9, :30] = 0
    source = write(tmp_path / "a.tif", image, nodata=0)
    assert terrafold.verify(GOLDEN / f"{name}.tfold", against=source).verdicts[0].kind == "lossy"
    source.write_bytes(source.read_bytes() + b"a trailer")
    (verdict,) = terrafold.verify(GOLDEN / f"{name}.tfold", against=source).verdicts
    assert (verdict.kind, verdict.not_held) == ("keep", ["9 bytes that are neither tags nor the raster's samples"])
    with pytest.raises(terrafold.OptionError, match="holds no original"):
        terrafold.decompress(GOLDEN / f"{name}.tfold", tmp_path / "back.tif", original=True)


def test_restoring_does_not_use_the_readers_deflate(tmp_path):
    """With zlib-ng in the place of zlib, as in newer Pythons on Windows."""
    source = write(tmp_path / "a.tif", scene(), compress="deflate")
    script = (
        "import sys; from zlib_ng import zlib_ng; sys.modules['zlib'] = zlib_ng; import terrafold;"
        "terrafold.decompress(*sys.argv[1:], original=True)"
    )
    for number, done in enumerate([trip(source, lossless=True), trip(source)]):
        subprocess.run([sys.executable, "-c", script, done.archive, tmp_path / f"{number}.tif"], check=True)
        assert digests(tmp_path / f"{number}.tif") == digests(done.back)


@needs_shared
@pytest.mark.slow
def test_no_awkward_file_raises_a_false_alarm(tmp_path):
    terrafold.batch(
        shutil.copytree(SHARED / "data" / "awkward", tmp_path / "in"), tmp_path / "out", lossless=True, products=True
    )
    result = terrafold.verify(tmp_path / "out", against=tmp_path / "in")
    assert result.ok and {verdict.kind for verdict in result.verdicts} <= {"identical", "equivalent"}


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:3035", "EPSG:3413", "EPSG:3395", "EPSG:2154"])
def test_grib_is_taken_apart_on_projected_grids(tmp_path, crs):
    rasterio.shutil.copy(write(tmp_path / "a.tif", scene(), crs=crs), source := tmp_path / "a.grb2", driver="GRIB")
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical" and is_coded(done.archive)
