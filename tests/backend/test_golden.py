"""Archives of every released format version keep decoding to the same pixels. Never replace these files.

`python tests/backend/test_golden.py` adds the ones that the current version lacks.
"""

import hashlib
import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasters import JP2, ROOT, assert_restored, enlarged, land_cover, psnr, scene, warped, write

import terrafold
from terrafold.backend.archive.container import VERSION
from terrafold.backend.encoder import overviews, plan
from terrafold.backend.search import catalog

GOLDEN = ROOT / "tests" / "golden"
OF_EVERY_VERSION = ("lossy", "bounded", "overviews", "side-file")  # the tiles of the others have not changed
DIGESTS = GOLDEN / "digests.json"


def digest(path):
    total = hashlib.sha256()
    with terrafold.open_archive(path) as archive:
        for level in (0, 2):
            image = archive.read(level=level)
            total.update(image.data.tobytes() + np.ma.getmaskarray(image).tobytes())
        for overview in archive.overviews.values():
            total.update(b"".join(array.tobytes() for array in overview.read_block(overview.profile.window)))
        total.update(repr(archive.header.statistics or "").strip("'").encode())
        total.update(b"".join(file.content() for file in archive.container.files()))
        total.update(repr((archive.profile.crs, archive.profile.transform, archive.profile.bands[0].nodata)).encode())
    return total.hexdigest()


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*.tfold")), ids=lambda path: path.name)
def test_golden_archives_decode_as_they_always_did(path):
    assert digest(path) == json.loads(DIGESTS.read_text())[path.name]


@pytest.mark.parametrize("version", [2, 3])
def test_the_golden_product_comes_back(tmp_path, version):
    (source := tmp_path / "source").mkdir()
    terrafold.decompress(GOLDEN / f"v{version}-product.tfold", tmp_path / "back")
    assert_restored(small_product(source), tmp_path / "back")


def test_the_golden_description_comes_back():
    with terrafold.open_archive(GOLDEN / "v2-described.tfold") as archive:
        profile, band = archive.profile, archive.profile.bands[0]
        assert archive.header.style == "<renderer/>" and list(profile.gcps[1][:4]) == [20, 0, 16, 50]
    assert (band.scale, band.offset, band.unit, band.tags) == (0.5, 3, "m", {"": {"MADE": "for a test"}})
    assert (band.colours, band.categories) == ([(1, 2, 3, 100)], ["Water"])
    assert (band.table.rows, band.table.thematic, band.table.binning) == ([["Lake"]], False, (0, 2))
    with terrafold.open_archive(GOLDEN / "v2-epoch.tfold") as archive:
        assert (archive.profile.epoch, archive.profile.min_is_white) == (2021.5, True)


def small_cube():
    """For the linear codec."""
    cube = scene(bands=4, height=14, width=18).reshape(2, 2, 14, 18).astype(">u2")
    cube[..., 3:6, :4] = 0
    return cube


def test_the_golden_array_comes_back():
    array = terrafold.decode((GOLDEN / "v3-array.tfold").read_bytes())
    assert array.dtype == ">u2" and np.array_equal(array, small_cube())


def described(folder):
    """A VRT with all that a band can say of itself."""
    write(folder / "plain.tif", scene("uint8", bands=1, height=20, width=20) // 64)
    points = "".join(
        f'<GCP Pixel="{x}" Line="{y}" X="{15 + x / 20}" Y="{50 - y / 20}"/>' for x, y in ((0, 0), (20, 0), (0, 20))
    )
    (folder / "described.vrt").write_text(
        f'<VRTDataset rasterXSize="20" rasterYSize="20"><GCPList Projection="EPSG:4326">{points}</GCPList>'
        '<VRTRasterBand dataType="Byte" band="1"><Metadata><MDI key="MADE">for a test</MDI></Metadata>'
        "<Scale>0.5</Scale><Offset>3</Offset><UnitType>m</UnitType><ColorInterp>Palette</ColorInterp>"
        '<ColorTable><Entry c1="1" c2="2" c3="3" c4="100"/></ColorTable>'
        "<CategoryNames><Category>Water</Category></CategoryNames>"
        '<GDALRasterAttributeTable Row0Min="0" BinSize="2" tableType="athematic">'
        '<FieldDefn index="0"><Name>Class</Name><Type>2</Type><Usage>2</Usage></FieldDefn>'
        '<Row index="0"><F>Lake</F></Row>'
        "</GDALRasterAttributeTable>"
        '<SimpleSource><SourceFilename relativeToVRT="1">plain.tif</SourceFilename></SimpleSource>'
        "</VRTRasterBand></VRTDataset>"
    )
    return folder / "described.vrt"


def with_epoch(folder):
    source = write(
        folder / "epoch.tif", scene("uint8", bands=1, height=20, width=20), photometric="miniswhite", crs=None
    )
    (folder / "epoch.tif.aux.xml").write_text('<PAMDataset><SRS coordinateEpoch="2021.5">EPSG:9000</SRS></PAMDataset>')
    return source


def small_landsat(folder):
    for number, band in enumerate(scene(bands=2, height=20, width=20), 2):
        write(folder / f"LC08_B{number}.TIF", band[None])
    (folder / "LC08_X_MTL.txt").write_text('SENSOR_ID = "OLI_TIRS"\nREFLECTANCE_MULT_BAND_2 = 2e-5\n')
    return folder


def small_product(folder):
    """Every format that bands are written back in."""
    image = scene(bands=4, height=40, width=40)
    write(folder / "x_B2.tif", image[:1])
    write(folder / "x_B3.jp2", image[1:2], **JP2)
    write(folder / "x_B4.tif", np.roll(image[:1], 1, 2), compress="deflate", predictor=2)
    write(folder / "x_QA.tif", image[2:3] // 3000, tiled=True, blockxsize=16, blockysize=16, compress="packbits")
    (folder / "raw.img").write_bytes(image[3].astype(">u2").tobytes())
    header = "ENVI\nsamples = 40\nlines = 40\nbands = 1\ndata type = 12\ninterleave = bsq\nbyte order = 1\n"
    (folder / "raw.hdr").write_bytes(header.encode())
    (folder / "empty").mkdir()
    (folder / "notes.txt").write_bytes(b"Made for a test. " * 9)
    return folder


def test_the_current_version_has_golden_archives():
    assert list(GOLDEN.glob(f"v{VERSION}-*.tfold"))


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*.gpkg")), ids=lambda path: path.name)
def test_golden_catalogs_still_answer(path, tmp_path):
    query = write(tmp_path / "query.tif", searched()[:, :, 64:])
    assert terrafold.search(shutil.copy(path, tmp_path), query=query).hits[0].window == (64, 0, 64, 64)


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("trained/*.tfold")), ids=lambda path: path.name)
def test_golden_archives_of_trained_codecs_still_decode(path):
    """Each holds its model. Its symbols are checked as they are decoded; its pixels come from floats."""
    with terrafold.open_archive(path) as archive:
        assert psnr(single_band(), archive.read().data) == pytest.approx(terrafold.info(path).psnr, abs=0.02)


def single_band():
    return scene(bands=1, height=96, width=96, seed=2)


def add_trained(folder):
    source = write(folder / "band.tif", single_band())
    for recipe, options in (
        ("adapt", {}),
        ("spectral-spatial", {}),
        ("combined", {"spectral": "pixel", "spatial": "jpeg2000"}),
        ("hyperprior", {"context": "checkerboard"}),
        ("recurrent", {}),
        ("roi", {}),
    ):
        target = GOLDEN / "trained" / f"v{VERSION}-{recipe}.tfold"
        if not list(target.parent.glob(f"v*-{recipe}.tfold")):  # they are large, and their tiles have not changed
            model = terrafold.train(recipe, source, folder / "model.safetensors", steps=10, threads=1, **options).output
            terrafold.compress(source, target, model=model, psnr=None if recipe == "spectral-spatial" else 27)


def searched():
    return scene(height=64, width=128, seed=3)


def cases():
    image, floats = scene(height=40, width=70), scene("float32", bands=2, height=20, width=24)
    image[:, :9, :30], floats[0, 3:6], floats[1, 8, 8:12] = 0, np.nan, np.inf
    box, rgba = (500100, 5999700, 500400, 5999900), scene("uint8", bands=4, height=36, width=36)
    rgba[3] = np.where(rgba[3] > 100, 255, 0)
    yield "lossy", image, {"nodata": 0}, {"psnr": 42}
    yield "fast", image, {}, {"psnr": 40, "effort": "fast"}
    yield "best", image, {}, {"psnr": 40, "effort": "best"}
    yield "bounded", image, {"nodata": 0}, {"max_error": [0, 30, 90]}
    yield "region-gain", image, {}, {"psnr": 32, "roi_extent": box}
    yield "region-exact", image, {}, {"psnr": 32, "roi_extent": box, "roi_max_error": 9}
    yield "region-lossless", image, {}, {"psnr": 32, "roi_extent": box, "roi_lossless": True}
    yield "floats", floats, {}, {"max_error": [0, 0.7]}
    yield "table", (scene("uint8", bands=1, height=40, width=40) // 4 * 0.37).astype("float64"), {}, {"lossless": True}
    yield "int64", scene("int64", bands=1, height=12, width=12) ** 5, {}, {"lossless": True}
    yield "alpha", rgba, {"photometric": "rgb", "alpha": "yes"}, {"psnr": 35}
    yield "complex", (image[:1] * (1 + 2j)).astype("complex64"), {}, {"lossless": True}
    yield "patches", (image[:2] // 2500 * 7).astype("int16") - 7, {"nodata": -7}, {"lossless": True}
    yield "lossy-floats", np.tile(floats, (1, 3, 3))[:, :, :66], {}, {"psnr": 30}
    yield "hyperspectral", scene(bands=40, height=16, width=16), {"crs": None}, {"psnr": 45}
    power = np.exp(scene("float32", bands=1, height=40, width=70) / 800)
    power *= np.random.default_rng(0).gamma(4, 0.25, power.shape).astype("float32")
    power[0, 20, 20], power[0, :8] = -1e-3, 0
    yield "log", power, {}, {"bits": 3.2, "transform": "log"}
    yield "groups", np.concatenate([image[:2], power, image[2:] // 2500]).astype("float32"), {}, {"psnr": 35}
    wide = np.concatenate([scene(bands=1, height=40, width=600), scene(bands=1, height=40, width=600) // 2500])
    yield "overviews", wide, {"nodata": 0}, {"psnr": 35}
    yield "true-grids", np.concatenate([image[:1], enlarged(image, 2.5, 1)[:2, :40, :70]]), {"nodata": 0}, {"psnr": 40}
    yield "true-grids-exact", enlarged(image[:2, :30, 20:45], 2.5, 1), {"nodata": 0}, {"lossless": True}
    speckled = np.where(np.random.default_rng(0).random((20, 20)) < 0.3, 0, image[:1, 20:, :20])
    yield "enlarged-mask", enlarged(speckled, 3), {"nodata": 0}, {"psnr": 30}
    yield "copies", warped(scene(bands=2), 32), {}, {"lossless": True, "effort": "fast"}
    yield "scanline", warped(scene("uint8"), 32), {}, {"lossless": True}
    yield "wide-scanline", scene(bands=14, height=12, width=20), {}, {"max_error": 3, "effort": "best"}
    yield "palette", land_cover(32)[1], {}, {"lossless": True}
    yield (
        "bytes",
        np.moveaxis(rgba[:, :20, :20] // 16, 0, 2).copy().view("uint32").reshape(1, 20, 20),
        {},
        {"lossless": True},
    )
    yield "relative", floats, {}, {"max_relative_error": 0.05}
    yield (
        "side-file",
        scene("uint8", bands=4, height=36, width=36),
        {"photometric": "rgb", "alpha": "yes"},
        {"psnr": 35},
    )


if __name__ == "__main__":
    plan.ONE_TILE_SAMPLES, plan.TILE_PIXELS = 0, 64 * 40
    overviews.SHARE, overviews.SMALL_SIDE, overviews.LARGE_SIDE = 0.9, 32, 600
    digests = json.loads(DIGESTS.read_text()) if DIGESTS.exists() else {}
    with tempfile.TemporaryDirectory() as folder, rasterio.Env():
        Path(folder, "side-file.tif.xml").write_text("<lineage>" + "Made for a test. " * 9 + "</lineage>")
        for name, pixels, profile, options in cases():
            target = GOLDEN / f"v{VERSION}-{name}.tfold"
            if not target.exists() and (name in OF_EVERY_VERSION or not list(GOLDEN.glob(f"v?-{name}.tfold"))):
                terrafold.compress(write(Path(folder, f"{name}.tif"), pixels, **profile), target, **options)
                digests[target.name] = digest(target)
        for name, make, options in (
            ("product", small_product, {}),
            ("sensor", small_landsat, {}),
            ("described", described, {"style": "<renderer/>"}),
            ("epoch", with_epoch, {}),
        ):
            if not (target := GOLDEN / f"v{VERSION}-{name}.tfold").exists():
                Path(folder, name).mkdir()
                terrafold.compress(make(Path(folder, name)), target, lossless=True, **options)
                digests[target.name] = digest(target)
        for name, options in (("array", {"lossless": True}), ("array-bounded", {"max_error": 3})):
            if not (target := GOLDEN / f"v{VERSION}-{name}.tfold").exists():
                target.write_bytes(terrafold.encode(small_cube(), nodata=0, **options))
                digests[target.name] = digest(target)
        DIGESTS.write_text(json.dumps(digests, indent=1, sort_keys=True) + "\n")
        add_trained(Path(folder))
        if not (target := GOLDEN / f"v{catalog.VERSION}-catalog.gpkg").exists():
            source = write(Path(folder, "searched.tif"), searched())
            terrafold.index(Path(folder, target.name), source, patch_sizes=(32, 64), overlap=0.5)
            with closing(sqlite3.connect(Path(folder, target.name), isolation_level=None)) as database:
                database.execute("UPDATE sources SET last_seen = path")
                database.execute("VACUUM INTO ?", [str(target)])
