import json
import subprocess
from xml.sax.saxutils import escape

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from rasters import SHARED, needs_shared, read, scene, write

import terrafold

AWKWARD = sorted(
    path
    for path in (SHARED / "data" / "awkward").glob("*")
    if path.suffix not in (".hdr", ".jgw", ".tfw", ".rpb", ".dat", ".msk", ".ovr", ".h5")
)


def masks(path):
    with rasterio.open(path) as dataset:
        return dataset.read_masks()


def vrt(path, *bands):
    """A VRT over the bands of `path`, each given as (type, further XML)."""
    source = (
        '<SimpleSource><SourceFilename relativeToVRT="1">{}</SourceFilename><SourceBand>{}</SourceBand></SimpleSource>'
    )
    parts = [
        f'<VRTRasterBand dataType="{kind}" band="{n}">{extra}{source.format(path.name, n)}</VRTRasterBand>'
        for n, (kind, extra) in enumerate(bands, 1)
    ]
    text = f'<VRTDataset rasterXSize="112" rasterYSize="96">{"".join(parts)}</VRTDataset>'
    path.with_suffix(".vrt").write_text(text, "utf-8")
    return path.with_suffix(".vrt")


def test_metadata_comes_back(round_trip, tmp_path):
    source = write(tmp_path / "Zürich 北 map.tif", scene(), transform=rasterio.Affine(3, 1, 7e5, 1, 3.000000001, 5e6))
    with rasterio.open(source, "r+") as dataset:
        dataset.update_tags(SENSOR='<a href="x">Ünïcode & co</a>')
        dataset.update_tags(ns="IMAGERY", CLOUDCOVER="3")
        dataset.update_tags(2, wavelength="560.5", STATISTICS_MEAN="1")
        dataset.descriptions, dataset.units = ("blå", "green", "NIR"), ("K", "W/m²", "m")
        dataset.scales, dataset.offsets = (1e-4, 1, 2), (-0.1, 0, 5)
        dataset.colorinterp = (ColorInterp.blue, ColorInterp.green, ColorInterp.undefined)
    round_trip(source)
    with rasterio.open(source) as one, rasterio.open(tmp_path / "out.tif") as two:
        for name in ("crs", "transform", "dtypes", "descriptions", "units", "scales", "offsets", "colorinterp"):
            assert getattr(one, name) == getattr(two, name), name
        assert (one.tags(), one.tags(ns="IMAGERY")) == (two.tags(), two.tags(ns="IMAGERY"))
        assert two.tags(2) == {"wavelength": "560.5"}  # statistics would be stale
        assert two.profile["tiled"]


def test_control_points_and_rpcs_come_back_and_follow_a_window(round_trip, tmp_path):
    points = [GroundControlPoint(r + 0.123456789, c, 10 + c / 1e3, 50 - r / 1e3, 7) for r in (0, 90) for c in (0, 99)]
    one, line, sample = [1] + [0] * 19, [0, 0, -1] + [0] * 17, [0, 1] + [0] * 18
    rpcs = RPC(0, 1, 50, 0.1, one, line, 48, 48, 10, 0.1, one, sample, 56, 56)
    source = write(tmp_path / "in.tif", scene(), transform=None, crs="EPSG:4326", gcps=points, rpcs=rpcs)
    round_trip(source)
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "part.tif", window=(20, 10, 60, 60), level=1)
    with rasterio.open(tmp_path / "out.tif") as whole, rasterio.open(tmp_path / "part.tif") as part:
        assert [(p.row, p.col, p.x, p.y, p.z) for p in whole.gcps[0]] == [(p.row, p.col, p.x, p.y, p.z) for p in points]
        assert whole.gcps[1] == "EPSG:4326" and whole.rpcs.line_num_coeff == line
        assert part.gcps[0][3].col == (99 - 20) / 2
        with rasterio.transform.RPCTransformer(whole.rpcs) as a, rasterio.transform.RPCTransformer(part.rpcs) as b:
            assert a.xy(30, 40, offset="ul") == pytest.approx(b.xy(10, 10, offset="ul"))


def test_palette_categories_and_attribute_table_come_back(round_trip, tmp_path):
    image, name = scene("uint8", bands=1) // 64, "Forêt <&> </Category>"
    extra = (
        '<ColorInterp>Palette</ColorInterp><ColorTable><Entry c1="1" c2="2" c3="3" c4="100"/></ColorTable>'
        f"<CategoryNames><Category></Category><Category>{escape(name)}</Category></CategoryNames>"
        '<GDALRasterAttributeTable><FieldDefn index="0"><Name>Class</Name><Type>2</Type><Usage>2</Usage></FieldDefn>'
        f'<Row index="0"><F>{escape(name)}</F></Row></GDALRasterAttributeTable>'
    )
    result, decoded = round_trip(vrt(write(tmp_path / "in.tif", image), ("Byte", extra)), psnr=10)
    assert np.array_equal(image, decoded) and "palette and class" in result.notes[0]
    terrafold.compress(tmp_path / "out.tif", tmp_path / "again.tfold")  # so GDAL read it all from the output
    with terrafold.open_archive(tmp_path / "again.tfold") as archive:
        band = archive.profile.bands[0]
    assert (band.colours, band.categories, band.table.rows) == ([(1, 2, 3, 100)], ["", name], [[name]])
    round_trip(scene())
    assert not (tmp_path / "out.tif.aux.xml").exists()


def test_nodata_nan_and_infinities_come_back_band_by_band(round_trip):
    image, random = scene("float32"), np.random.default_rng(0)
    for value in (-9999, np.nan, np.inf, -np.inf, -3.4e38):
        image[random.random(image.shape) < 0.01] = value
    valid = (np.abs(image) < 9000) & (image != -9999)
    result, decoded = round_trip(image, nodata=-9999, psnr=45)
    assert image[~valid].tobytes() == decoded[~valid].tobytes()
    assert np.abs(image[valid] - decoded[valid]).max() == pytest.approx(result.max_error) and result.max_error < 400


@pytest.mark.parametrize(("dtype", "nodata"), [("int16", 0), ("uint8", 128), ("uint8", 1), ("float32", 10.5)])
@pytest.mark.parametrize("options", [{"psnr": 25}, {"max_error": 3}])
def test_a_valid_pixel_never_decodes_to_nodata(round_trip, tmp_path, dtype, nodata, options):
    image = (scene("int16") // 300 + nodata).clip(0 if dtype == "uint8" else -9999).astype(dtype)
    round_trip(image, nodata=nodata, **options)
    assert np.array_equal(masks(tmp_path / "in.tif"), masks(tmp_path / "out.tif"))


def test_bands_may_differ_in_type_and_nodata(round_trip, tmp_path):
    image = scene("uint8", bands=2)
    source = vrt(
        write(tmp_path / "in.tif", image),
        *((k, f"<NoDataValue>{n}</NoDataValue>") for k, n in (("Byte", 120), ("Int16", 99))),
    )
    result, decoded = round_trip(source, lossless=True)
    assert np.array_equal(image, decoded) and "int16" in result.notes[0]
    assert np.array_equal(masks(tmp_path / "out.tif") == 0, image == np.array([120, 99])[:, None, None])


@pytest.mark.parametrize("kind", ["alpha", "dataset", "band"])
def test_masks_and_alpha_come_back(round_trip, tmp_path, small_tiles, kind):
    image, source = scene("uint8", bands=4), tmp_path / "in.tif"
    shown = np.where(scene("uint8", bands=4, seed=5) > 110, 255, 0).astype("uint8")
    if kind == "alpha":
        image[3] = np.where(image[3] > 170, np.minimum(shown[0], image[3]), shown[0])  # some is half transparent
    write(source, image, **({"photometric": "rgb", "alpha": "yes"} if kind == "alpha" else {}))
    if kind == "dataset":
        with rasterio.open(source, "r+") as dataset:
            dataset.write_mask(shown[0])
    if kind == "band":
        with rasterio.open(write(tmp_path / "in.tif.msk", shown), "r+") as dataset:
            dataset.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": 0 for band in range(1, 5)})
    round_trip(source, psnr=35)
    assert not masks(source).all()
    assert np.array_equal(masks(source), masks(tmp_path / "out.tif"))
    assert np.array_equal(round_trip(source, lossless=True)[1], image)


def test_subdatasets_are_listed_and_each_works(round_trip, tmp_path):
    path = tmp_path / "two.gpkg"
    for table in ("first", "second"):
        write(
            path, scene("uint8", bands=1), driver="GPKG", raster_table=table, append_subdataset=True, photometric=None
        )
    with pytest.raises(terrafold.RasterError, match="2 subdatasets") as error:
        terrafold.compare(path, path)
    for name in str(error.value).split("input: ")[1].split("  "):
        assert np.array_equal(round_trip(name, lossless=True)[1], read(name))
    assert [dataset.name for dataset in round_trip(path, lossless=True)[0].datasets] == ["first", "second"]


@pytest.fixture(scope="module")
def differences():
    """Calls same_raster.py's function of this name. One process of the system's Python serves every call."""
    script = """import json, sys, same_raster
for line in sys.stdin:
    print(json.dumps(same_raster.differences(*json.loads(line))), flush=True)"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["/usr/bin/python3", "-B", "-c", script], cwd=SHARED / "tools", **pipes) as process:

        def call(source, decoded, max_error):
            print(json.dumps([str(source), str(decoded), max_error]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield call


@needs_shared
@pytest.mark.parametrize(
    ("path", "bound"),
    # The values of a JPEG are not compared, and this large one has no mask either, so a bound would show nothing.
    [(path, bound) for path in AWKWARD for bound in (None, 2) if not (bound and path.name == "a39se10.jpg")],
    ids=lambda value: getattr(value, "name", None),
)
def test_awkward_rasters_are_the_same_to_the_systems_gdal(round_trip, differences, tmp_path, path, bound):
    result, _ = round_trip(path, max_error=bound)
    assert differences(path, tmp_path / "out.tif", 0 if result.lossless else bound) == []
