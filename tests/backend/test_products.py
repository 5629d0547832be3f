"""Whole downloads, on small ones that are made here."""

import io
import json
import os
import subprocess
import tarfile
import zipfile

import numpy as np
import pytest
import rasterio
from originals import digests
from rasters import JP2, SHARED, assert_restored, listing, needs_shared, read, scene, write
from test_damage import flip, refused, rewrite_json

import terrafold
from terrafold.backend.archive import contents
from terrafold.backend.archive.container import Container
from terrafold.backend.cli import main
from terrafold.backend.products import tree

IMAGES = "GRANULE/L2A/IMG_DATA"
SCENE = "LC08_L2SP_008059_20191201_20200825_02_T1"
MTL = f"""GROUP = PRODUCT_CONTENTS
  PROCESSING_LEVEL = "L2SP"
  SENSOR_ID = "OLI_TIRS"
  FILE_NAME_BAND_4 = "{SCENE}_SR_B4.TIF"
  REFLECTANCE_MULT_BAND_4 = 2.75e-05
  REFLECTANCE_ADD_BAND_4 = -0.2
  REFLECTANCE_MULT_BAND_3 = 2.75e-05
  REFLECTANCE_MULT_BAND_2 = 2.75e-05
  TEMPERATURE_MULT_BAND_ST_B10 = 0.00341802
  TEMPERATURE_ADD_BAND_ST_B10 = 149.0
  PROCESSING_LEVEL = "L1TP"
  FILE_NAME_BAND_4 = "{SCENE.replace("L2SP", "L1TP")}_B4.TIF"
  REFLECTANCE_MULT_BAND_4 = 2.0000E-05
"""


def make_safe(folder):
    (folder / IMAGES).mkdir(parents=True)
    (folder / "AUX_DATA").mkdir()
    listed, bands = [], {"B02": 492.7, "B03": 559.8, "B04": 664.6, "B8A": 864.7, "B11": 1613.7}
    layers = [*zip(("B02", "B03", "B04"), scene(height=96, width=96)), *zip(("B8A", "B11"), scene(height=48, width=48))]
    for name, image in [*layers, ("SCL", (scene(height=48, width=48, seed=1)[0] // 90).astype("uint8"))]:
        pixel = 960 // len(image)
        listed.append(f"{IMAGES}/T33_{name}_{pixel}m")
        write(
            folder / f"{listed[-1]}.jp2", image[None], **JP2, transform=rasterio.Affine(pixel, 0, 5e5, 0, -pixel, 6e6)
        )
    parts = [f"<IMAGE_FILE>{name}</IMAGE_FILE>" for name in listed]
    parts.append("<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>")
    for number, (name, centre) in enumerate(bands.items()):
        parts.append(f'<BOA_ADD_OFFSET band_id="{number}">-1000</BOA_ADD_OFFSET>')
        parts.append(f'<Spectral_Information bandId="{number}" physicalBand="{name.replace("B0", "B")}">')
        parts.append(f"<Wavelength><CENTRAL>{centre}</CENTRAL></Wavelength></Spectral_Information>")
    (folder / "MTD_MSIL2A.xml").write_text(f"<product>{''.join(parts)}</product>")
    (folder / "GRANULE" / "größe.bin").write_bytes(np.random.default_rng(0).bytes(900))
    (folder / "empty.txt").touch()
    return folder


def make_landsat(folder):
    folder.mkdir(parents=True)
    for name, image in zip(("SR_B2", "SR_B3", "SR_B4", "ST_B10", "ST_QA"), scene(bands=5, height=128, width=128)):
        with rasterio.open(write(folder / f"{SCENE}_{name}.TIF", image[None], nodata=0, compress="lzw"), "r+") as band:
            band.update_tags(AREA_OR_POINT="Point")
            band.build_overviews([2] if name == "SR_B2" else [])
    (folder / f"{SCENE}_MTL.txt").write_text(MTL)
    return folder


@pytest.fixture
def safe(tmp_path):
    return make_safe(tmp_path / "S2A.SAFE")


@pytest.fixture
def packed(safe, tmp_path):
    terrafold.compress(safe, tmp_path / "a.tfold", lossless=True)
    return tmp_path / "a.tfold"


def test_a_safe_comes_back_and_its_bands_are_described(safe, packed, tmp_path):
    result = terrafold.decompress(packed, tmp_path / "back")
    assert_restored(safe, tmp_path / "back")
    assert result.kind == terrafold.verify(packed, against=safe).verdicts[0].kind == "identical"
    assert digests(tmp_path / "back") == digests(safe)
    info = terrafold.info(packed)
    assert [(d.name, d.band_names) for d in info.datasets] == [
        ("10m", ["B02", "B03", "B04"]),
        ("20m", ["B8A", "B11"]),
        ("SCL_20m", ["SCL"]),
    ]
    assert (info.sensor, info.band_roles) == ("Sentinel-2", ["blue", "green", "red"])
    with terrafold.open_archive(packed, dataset="20m") as archive:
        band = archive.profile.bands[1]
        assert (band.scale, band.offset, band.tags[""]["wavelength"]) == (1e-4, -0.1, "1613.7")
        assert np.array_equal(archive.read((8, 8, 9, 9))[1], read(safe / IMAGES / "T33_B11_20m.jp2")[0, 8:17, 8:17])


def test_a_landsat_bundle_comes_back_with_its_level_2_scales(tmp_path):
    source = make_landsat(tmp_path / SCENE)
    assert not terrafold.compress(source, tmp_path / "a.tfold", lossless=True).notes
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "back")
    assert_restored(source, tmp_path / "back")
    assert digests(tmp_path / "back") == digests(source)
    for dataset, expected in (("SR", ("SR_B4", 2.75e-5, -0.2, "")), ("st_b10", ("ST_B10", 0.00341802, 149, "K"))):
        with terrafold.open_archive(tmp_path / "a.tfold", dataset=dataset) as archive:
            band = archive.profile.bands[-1]
            assert (band.name, band.scale, band.offset, band.unit) == expected


@pytest.mark.parametrize("options", [{"ratio": 8}, {"bits": 2}, {"psnr": 40}, {"max_error": 9}])
def test_targets_apply_to_the_measurements_and_a_size_to_the_whole(tmp_path, options):
    source = make_landsat(tmp_path / SCENE)
    result = terrafold.compress(source, tmp_path / "a.tfold", **options)
    assert {d.name: d.lossless for d in result.datasets} == {"SR": False, "ST_B10": False, "ST_QA": True}
    assert result.bytes == (tmp_path / "a.tfold").stat().st_size and terrafold.verify(result.output, against=source).ok
    if "ratio" in options:  # the exact layer alone takes more
        assert not result.target_met and "cannot be met" in result.notes[-1] and result.psnr > 40
    assert result.max_error <= options.get("max_error", np.inf) and result.psnr >= options.get("psnr", 0)


def test_a_region_applies_to_each_grid(safe, tmp_path):
    box = (500000, 5999800, 500200, 6000000)
    result = terrafold.compress(safe, tmp_path / "a.tfold", psnr=30, roi_extent=box, roi_lossless=True)
    assert result.inside.max_error == 0 < result.outside.max_error
    with terrafold.open_archive(result.output, dataset="20m") as archive:
        assert np.array_equal(archive.read()[0, :10, :10], read(safe / IMAGES / "T33_B8A_20m.jp2")[0, :10, :10])


def test_a_band_that_is_shifted_against_the_one_before_costs_little(tmp_path):
    (source := tmp_path / "bands").mkdir()
    wide = scene(bands=1, height=192, width=193)  # a small raster would get the scanline codec, which needs no slopes
    first = terrafold.compress(write(source / "x_B2.tif", wide[..., :-1]), tmp_path / "one.tfold", lossless=True)
    write(source / "x_B3.tif", (0.7 * wide[..., :-1] + 0.3 * wide[..., 1:]).astype("uint16"))
    both = terrafold.compress(source, tmp_path / "a.tfold", lossless=True).datasets[0].bytes
    stack = write(tmp_path / "stack.tif", np.concatenate([read(path) for path in sorted(source.iterdir())]))
    assert both < 0.92 * terrafold.compress(stack, tmp_path / "b.tfold", lossless=True).bytes < 2 * first.bytes


def test_a_size_is_met_by_the_whole_archive(tmp_path):
    (source := tmp_path / "bands").mkdir()
    for name, side in (("x_B2", 300), ("x_B3", 300), ("x_B11", 150)):
        write(source / f"{name}.tif", scene(bands=1, height=side, width=side, seed=len(name)))
    (source / "notes.bin").write_bytes(np.random.default_rng(0).bytes(9000))
    result = terrafold.compress(source, tmp_path / "a.tfold")
    assert result.target_met and 10 <= result.ratio < 10.6 and result.datasets[0].band_names == ["B2", "B3"]


@pytest.mark.parametrize("kind", ["zip", "tar", "tar.gz"])
def test_a_zip_or_a_tar_gives_the_same_as_its_folder(safe, packed, tmp_path, kind):
    pack = tmp_path / f"download.{kind}"
    if kind == "zip":
        with zipfile.ZipFile(pack, "w", zipfile.ZIP_DEFLATED) as zipped:
            for path in safe.rglob("*"):
                zipped.write(path, path.relative_to(tmp_path))
    else:
        with tarfile.open(pack, "w:gz" if kind == "tar.gz" else "w") as tarred:
            tarred.add(safe, safe.name)
    terrafold.compress(pack, tmp_path / "b.tfold", lossless=True)
    assert terrafold.info(tmp_path / "b.tfold").datasets == terrafold.info(packed).datasets
    for archive, kind in ((tmp_path / "b.tfold", "identical"), (packed, "equivalent")):
        assert terrafold.verify(archive, against=pack).verdicts[0].kind == kind
    for length in (pack.stat().st_size * 2 // 3, 1024):  # a tar's second is between two members
        os.truncate(pack, length)
        with pytest.raises(terrafold.RasterError, match=pack.name):
            terrafold.compress(pack, tmp_path / "c.tfold")
    assert not [path for path in tmp_path.iterdir() if "terrafold" in path.name or "c.tfold" in path.name]


def test_any_folder_keeps_sidecars_envi_files_and_what_would_not_shrink(tmp_path):
    (source := tmp_path / "bands").mkdir()
    for interleave in ("bsq", "bil", "bip"):
        write(source / f"{interleave}.img", scene("int16"), driver="ENVI", photometric=None, interleave=interleave)
    write(source / "world.tif", scene(bands=1), profile="baseline", tfw="yes")
    write(source / "photo.tif", scene("uint8"), compress="jpeg", photometric="rgb")
    write(source / "thumb.png", scene("uint8"), driver="PNG", photometric=None)
    result = terrafold.compress(source, tmp_path / "a.tfold", lossless=True)
    assert {"photo.tif", "thumb.png", "world.tfw"} <= set(result.stored_files) and len(result.datasets) == 4
    (tmp_path / "back").mkdir()
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "back")
    assert_restored(source, tmp_path / "back", rasters="world.tif")
    assert terrafold.verify(tmp_path / "a.tfold", against=source).ok


def test_a_folder_without_a_raster_to_code(tmp_path, capsys):
    (source := tmp_path / "notes").mkdir()
    (source / "a.txt").write_text("flight log " * 99)
    archive = str(tmp_path / "a.tfold")
    assert main(["compress", str(source), archive]) == main(["info", archive]) == 0
    assert "1 file(s) stored" in capsys.readouterr().out and terrafold.verify(archive, against=source).ok
    with pytest.raises(terrafold.ArchiveError, match="no raster"):
        terrafold.open_archive(archive)


def test_pages_are_all_kept_and_the_first_is_still_the_default(tmp_path):
    pages, source = [scene(seed=seed, bands=seed + 1) for seed in range(3)], tmp_path / "pages.tif"
    for number, page in enumerate(pages):
        write(source, page, append_subdataset=bool(number))
    archive = terrafold.compress(source, tmp_path / "a.tfold", lossless=True).output
    assert "page_3, page_2" in terrafold.decompress(archive, tmp_path / "first.tif").notes[0]
    assert np.array_equal(read(tmp_path / "first.tif"), pages[0]) and terrafold.verify(archive, against=source).ok
    assert "original option" in terrafold.decompress(archive, tmp_path / "back").notes[0]
    assert all(np.array_equal(read(tmp_path / "back" / f"page_{n}.tif"), page) for n, page in enumerate(pages, 1))
    assert len(terrafold.compress(source, tmp_path / "b.tfold", dataset="page_2").bands) == 2
    write(source, pages[0], append_subdataset=True)
    assert "page_4" in terrafold.verify(archive, against=source).problem


def test_every_command_takes_a_dataset(safe, packed, tmp_path, capsys):
    assert main(["info", str(packed), "--dataset", "SCL_20m", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["width"] == 48
    terrafold.compress(packed, tmp_path / "b.tfold", dataset="20m", lossless=True)
    terrafold.decompress(packed, tmp_path / "b.tif", dataset="20m")
    assert terrafold.compare(tmp_path / "b.tif", tmp_path / "b.tfold").max_error == 0
    assert terrafold.compare(tmp_path / "b.tif", packed, dataset="20m").max_error == 0
    assert terrafold.verify(packed, dataset="20m").tiles == 1
    assert "guess" not in " ".join(terrafold.index(tmp_path / "first.gpkg", packed, patch=32).notes)
    terrafold.index(tmp_path / "c.gpkg", packed, dataset="20m", bands=[1, 2, 1], patch=48)
    hit = terrafold.search(tmp_path / "c.gpkg", query=packed, dataset="20m", bands=[1, 2, 1], chips=tmp_path).hits[0]
    assert hit.distance < 1e-3 and np.array_equal(read(hit.chip), read(tmp_path / "b.tif"))
    for job, cause in (
        (lambda: terrafold.info(packed, dataset="30m"), "It has 10m, 20m, SCL_20m"),
        (lambda: terrafold.compress(packed, tmp_path / "c.tfold"), "Name a dataset"),
        (lambda: terrafold.compress(safe, tmp_path / "c.tfold", max_error=[1, 2]), "for each band"),
        (lambda: terrafold.compress(tmp_path / "b.tif", tmp_path / "c.tfold", dataset="20m"), "is none"),
        (lambda: terrafold.decompress(packed, tmp_path / "folder", level=1), "one raster"),
    ):
        with pytest.raises(terrafold.OptionError, match=cause):
            job()


def test_verify_and_compare_cover_every_file(safe, packed):
    assert terrafold.compare(safe, packed).identical_files == 3
    (safe / "empty.txt").write_text("no longer")
    (safe / "later.xml").touch()
    write(safe / IMAGES / "T33_B03_10m.jp2", read(safe / IMAGES / "T33_B03_10m.jp2") + 2, **JP2)
    verdict, comparison = terrafold.verify(packed, against=safe).verdicts[0], terrafold.compare(safe, packed)
    assert "empty.txt" in verdict.broken[0] and "10m, 9,216 samples of band 2" in verdict.broken[1]
    assert "later.xml" in verdict.not_held[0] and comparison.differing_files == ["empty.txt", "later.xml"]
    assert {name: own.max_error for name, own in comparison.datasets.items()} == {"10m": 2, "20m": 0, "SCL_20m": 0}


def test_a_missing_band_and_a_corrupt_one_are_named(safe, tmp_path):
    (safe / IMAGES / "T33_B8A_20m.jp2").unlink()
    assert "T33_B8A_20m.jp2" in terrafold.compress(safe, tmp_path / "a.tfold", lossless=True).notes[0]
    band = safe / IMAGES / "T33_B03_10m.jp2"
    for data in (band.read_bytes()[:-3000], bytes(500)):
        band.write_bytes(data)
        with pytest.raises(terrafold.RasterError, match=band.name):
            terrafold.compress(safe, tmp_path / "b.tfold")
    assert not list(tmp_path.glob("*b.tfold*"))


def test_damage_costs_one_tile_or_one_file(safe, tmp_path, small_tiles):
    archive = tmp_path / "a.tfold"
    terrafold.compress(safe, archive, lossless=True)
    with Container(str(archive)) as container:
        in_file, size = (
            container._file_offsets[list(container.all_files()).index("GRANULE/größe.bin")] + 5,
            container.size,
        )
    for number, (offset, lost) in enumerate([(30, []), (size - 30, []), (size // 4, ["10m"]), (in_file, ["größe"])]):
        flip(archive, offset)
        assert not terrafold.verify(archive).ok
        if offset != size - 30:
            with pytest.raises(terrafold.ArchiveError, match="salvage"):
                terrafold.decompress(archive, tmp_path / "whole")
        result = terrafold.decompress(archive, back := tmp_path / f"back{number}", salvage=True)
        assert len(result.notes) == len(lost) and all(name in result.notes[0] for name in lost)
        assert len(result.damaged) == (lost == ["10m"]) and len(result.files) == 9 - (lost == ["größe"])
        if not lost:
            assert_restored(safe, back)
        flip(archive, offset)
    assert not (tmp_path / "whole").exists() and not list(tmp_path.glob(".terrafold*"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": "../outside"}, "leads out"),
        ({"name": "/tmp/outside"}, "leads out"),
        ({"name": "GRANULE"}, "one path"),
        ({"size": 1 << 39, "crc": 0}, "size is out of range"),
    ],
)
def test_stored_names_and_sizes_are_checked_before_anything_is_written(packed, change, cause):
    rewrite_json(packed, lambda header: header["files"][0].update(change) or header)
    refused(packed, cause)


def test_an_archive_cannot_give_gdal_other_options(packed):
    rewrite_json(
        packed, lambda header: header["rasters"][0]["members"][0].update(options={"GMLJP2V2_DEF": "a"}) or header
    )
    refused(packed, "GMLJP2V2_DEF")


@pytest.mark.parametrize("path", ["C:/x", "a\\..\\..\\x", "nul.txt", "a/b:stream", "dot."])
def test_names_that_windows_would_take_otherwise_are_unsafe_there(path):
    assert contents.is_safe_path(path) and not contents.is_safe_path(path, on_windows=True)


def test_nothing_is_replaced_and_the_source_is_no_place_for_the_archive(safe, packed, tmp_path):
    (tmp_path / "back").mkdir()
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "back" / "GRANULE").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(terrafold.OutputError, match="already has GRANULE"):
        terrafold.decompress(packed, tmp_path / "back")
    assert listing(tmp_path / "back") == ["GRANULE"] and not listing(tmp_path / "elsewhere")
    with pytest.raises(terrafold.OutputError, match="lies within"):
        terrafold.compress(safe, safe / "a.tfold")


def test_links_are_not_followed_out_of_the_product(safe, tmp_path):
    (tmp_path / "private.txt").write_text("not part of it")
    (safe / "out.txt").symlink_to(tmp_path / "private.txt")
    (safe / "up").symlink_to(tmp_path)
    (safe / "in.xml").symlink_to("MTD_MSIL2A.xml")
    result = terrafold.compress(safe, tmp_path / "a.tfold", lossless=True)
    assert (
        "out.txt, up" in result.not_held[0] and "in.xml" in result.stored_files and "out.txt" not in result.stored_files
    )
    assert "out.txt, up" in terrafold.verify(tmp_path / "a.tfold", against=safe).problem


def test_a_tar_that_points_outside_or_passes_the_limits_is_refused(safe, tmp_path, monkeypatch):
    with tarfile.open(tmp_path / "bad.tar", "w") as tarred:
        tarred.add(safe, safe.name)
        tarred.addfile(tarfile.TarInfo("../outside"), io.BytesIO())
    with pytest.raises(terrafold.RasterError, match="points out"):
        terrafold.compress(tmp_path / "bad.tar", tmp_path / "a.tfold")
    assert not (tmp_path / "outside").exists()
    monkeypatch.setattr(tree, "PRODUCT_FILE_LIMIT", 4)
    for source in (safe, tmp_path / "bad.tar"):
        with pytest.raises(terrafold.RasterError, match="more than 4 files"):
            terrafold.compress(source, tmp_path / "a.tfold")


def test_a_batch_makes_one_archive_for_each_product(tmp_path, capsys):
    sources, archives = tmp_path / "downloads", tmp_path / "archives"
    safe, _ = make_safe(sources / "2022" / "S2A.SAFE"), make_landsat(sources / SCENE)
    write(sources / "dem.tif", scene(bands=1))
    assert "products option" in terrafold.batch(sources, tmp_path / "plain", lossless=True, threads=1).notes[-1]
    assert main(["batch", str(sources), str(archives), "--products", "--lossless", "--threads", "1"]) == 0
    before = sum(path.stat().st_size for path in sources.rglob("*") if path.is_file())
    assert capsys.readouterr().out.splitlines()[0].startswith(f"Before: {before / 1000:.1f} kB. After: ")
    assert [name for name in listing(archives) if name.endswith(".tfold")] == [
        "2022/S2A.tfold",
        f"{SCENE}.tfold",
        "dem.tfold",
    ]
    assert terrafold.verify(archives, against=sources).ok
    again = terrafold.batch(sources, archives, products=True, lossless=True, threads=1)
    assert (again.skipped, again.left_out, again.source_bytes) == (3, [], before)
    (safe / "GRANULE" / "later.xml").touch()
    assert "is not known to hold" in terrafold.batch(sources, archives, products=True, lossless=True).failed[0].cause
    alone = terrafold.batch(safe, tmp_path / "alone", products=True, lossless=True, threads=1)
    assert alone.written[0].output.endswith("S2A.tfold") and terrafold.verify(tmp_path / "alone", against=safe).ok


@needs_shared
def test_a_real_netcdf_file_comes_back_as_geotiffs(tmp_path):
    source = SHARED / "data" / "products" / "ostia_monthly.nc"
    terrafold.compress(source, tmp_path / "a.tfold", lossless=True)
    assert len(terrafold.decompress(tmp_path / "a.tfold", tmp_path / "back").files) == 3
    command = [
        "/usr/bin/python3",
        SHARED / "tools" / "same_raster.py",
        source,
        tmp_path / "back" / "surface_temperature.tif",
        "0",
    ]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == "same"
