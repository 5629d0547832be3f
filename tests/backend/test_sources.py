"""Every kind of source is read whole, or refused, or has a note on what is left out."""

import gzip
import json
import os
import shutil
import sqlite3
import struct
import subprocess
import tarfile
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.crs import CRS
from rasters import PLACED, read, scene, write
from scipy.io import netcdf_file

import terrafold
from terrafold.backend.output import checked_archive
from terrafold.backend.raster.source import Source
from terrafold.definitions.location import Location

needs_gdal = pytest.mark.skipif(not shutil.which("gdalinfo"), reason="no GDAL is installed")
IMAGE = scene("uint8", bands=1, height=40, width=48)
XMP = '<?xpacket begin=""?><x:xmpmeta xmlns:x="adobe:ns:meta/"><d:Yaw d:of="drone">12.5</d:Yaw></x:xmpmeta>'
GEOTRANSFORM = "<GeoTransform>10, 0.1, 0, 50, 0, -0.1</GeoTransform>"


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def restored(source):
    """Leaves back.tif, and returns the notes."""
    result = terrafold.compress(source, "a.tfold", lossless=True)
    terrafold.decompress("a.tfold", "back.tif")
    return " ".join(result.notes)


def gdalinfo(path):
    return json.loads(subprocess.check_output(["gdalinfo", "-json", "-mdd", "all", path]))


def vrt(content="", source="plain.tif", name="in.vrt", kind="Byte", sampling=""):
    if source == "plain.tif":
        write(source, IMAGE, crs=None, transform=None)
    link = f'<SimpleSource {sampling}><SourceFilename relativeToVRT="1">{source}</SourceFilename></SimpleSource>'
    band = f'<VRTRasterBand dataType="{kind}" band="1">{link}</VRTRasterBand>'
    Path(name).write_text(f'<VRTDataset rasterXSize="48" rasterYSize="40">{content}{band}</VRTDataset>', "utf-8")
    return name


def converted(name, driver, image=IMAGE, **options):
    rasterio.shutil.copy(write("plain.tif", image), name, driver=driver, **options)
    Path(f"{name}.aux.xml").unlink(missing_ok=True)
    return name


def cut(name, count=20):
    os.truncate(name, os.path.getsize(name) - count)


def swap(name, old, new):
    data = Path(name).read_bytes()
    assert old in data
    Path(name).write_bytes(data.replace(old, new))


def packed(name, *files):
    if name.endswith(".zip"):
        with zipfile.ZipFile(name, "w") as pack:
            for file in files:
                pack.write(file)
    elif ".tar" in name:
        with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as pack:
            for file in files:
                pack.add(file, f"./{file}")
    else:
        Path(name).write_bytes(gzip.compress(Path(files[0]).read_bytes()))
    return name


def snow(name="snow.nc", version=1, records=0):
    """A netCDF file whose flag values are outside valid_range. Returns its values, north up."""
    values = (IMAGE[0] % 101).astype("int16")
    values[:9], values[9:12] = 250, 255
    with netcdf_file(name, "w", version=version) as file:
        for axis, length in (("time", None), ("y", 40), ("x", 48)):
            file.createDimension(axis, length)
        variable = file.createVariable("snow", "i2", ("time", "y", "x")[not records :])
        variable.valid_range, variable._FillValue = np.int16([0, 100]), np.int16(255)
        variable[:] = [values] * records if records else values
    return values[::-1]


def test_the_other_pages_of_a_tiff_are_kept_and_can_be_given():
    for page in range(3):
        write("pages.tif", IMAGE // (page + 1), append_subdataset=page > 0)
    assert "3 dataset(s)" in restored("pages.tif")
    with closing(Source("pages.tif")) as source:
        assert source.left_out == ["GTIFF_DIR:2:pages.tif", "GTIFF_DIR:3:pages.tif"]
    for page, name in enumerate(source.left_out, 2):
        assert name in source.notes[0] and "left out" not in restored(name)
        assert np.array_equal(read("back.tif"), IMAGE // page)


def test_the_vector_layers_of_a_geopackage_are_named():
    with closing(sqlite3.connect(converted("both.gpkg", "GPKG"))) as database, database:
        database.execute("CREATE TABLE wells (id INTEGER PRIMARY KEY)")
        database.execute("INSERT INTO gpkg_contents (table_name, data_type) VALUES ('wells', 'attributes')")
    assert "left out: wells" in restored("both.gpkg")


@pytest.mark.parametrize("name", ["snow.nc", 'NETCDF:"snow.nc":snow', "in.vrt", "sub/in.vrt"])
def test_values_outside_valid_range_are_kept(name):
    values = snow()
    os.mkdir("sub")
    vrt(source="snow.nc", kind="Int16")
    vrt(source='NETCDF:"../snow.nc":snow', name="sub/in.vrt", kind="Int16")
    assert 250 not in read(name)
    restored(name)
    assert np.array_equal(read("back.tif")[0], values)


def test_a_linked_vrt_finds_its_sources_beside_its_target():
    os.mkdir("sub")
    os.symlink(f"../{vrt()}", "sub/link.vrt")
    restored("sub/link.vrt")
    assert np.array_equal(read("back.tif"), IMAGE)


def test_a_vrt_that_must_hide_values_outside_valid_range_says_so():
    snow()
    assert "valid_range" in restored(vrt(source="snow.nc", kind="Int16", sampling='resampling="cubic"'))
    assert "valid_range" in restored(vrt(source=vrt(source="snow.nc", kind="Int16"), name="outer.vrt", kind="Int16"))


@needs_gdal
@pytest.mark.parametrize(
    "crs",
    [
        "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +R=6371229",
        "+proj=eqearth +lon_0=150 +datum=WGS84",
        "+proj=utm +zone=51 +datum=WGS84 +vunits=m",
        "EPSG:4326+3855",
        "EPSG:4979",
    ],
)
@pytest.mark.parametrize("of_points", [False, True])
def test_any_crs_comes_back(crs, of_points):
    wkt = CRS.from_user_input(crs).to_wkt(version="WKT2_2019")
    points = f"<GCPList Projection={quoteattr(wkt)}><GCP Pixel='1' Line='2' X='3' Y='4'/></GCPList>"
    restored(vrt(points if of_points else f"<SRS>{wkt}</SRS>{GEOTRANSFORM}"))
    info = gdalinfo("back.tif")
    assert CRS.from_wkt((info["gcps"] if of_points else info)["coordinateSystem"]["wkt"]) == CRS.from_wkt(wkt)


@needs_gdal
@pytest.mark.parametrize(("count", "name"), [(11000, ""), (3, "mast &amp; well")])
def test_control_points_come_back_in_any_number_and_with_their_names(count, name):
    points = "".join(f'<GCP Id="{name}" Pixel="{n / 400}" Line="1" X="{n / 128}" Y="5" Z="7"/>' for n in range(count))
    restored(vrt(f'<GCPList Projection="EPSG:4326">{points}</GCPList>'))
    found = gdalinfo("back.tif")["gcps"]
    assert found["gcpList"] == gdalinfo("in.vrt")["gcps"]["gcpList"] and "4326" in found["coordinateSystem"]["wkt"]


@needs_gdal
def test_control_points_do_not_move_when_pixels_are_points():
    points = '<GCPList Projection="EPSG:4326"><GCP Id="1" Pixel="1" Line="2" X="3" Y="4"/></GCPList>'
    restored(vrt(f'{points}<Metadata><MDI key="AREA_OR_POINT">Point</MDI></Metadata>'))
    assert gdalinfo("back.tif")["gcps"]["gcpList"] == gdalinfo("in.vrt")["gcps"]["gcpList"]


@needs_gdal
def test_the_coordinate_epoch_comes_back():
    anchor = '<Metadata><MDI key="AREA_OR_POINT">Point</MDI></Metadata>'
    restored(vrt(f'<SRS coordinateEpoch="2021.3">EPSG:9000</SRS>{GEOTRANSFORM}{anchor}'))
    info = gdalinfo("back.tif")
    assert info["coordinateEpoch"] == pytest.approx(2021.3) and info["metadata"][""]["AREA_OR_POINT"] == "Point"
    assert info["geoTransform"] == pytest.approx([10, 0.1, 0, 50, 0, -0.1])


@needs_gdal
@pytest.mark.parametrize(("dtype", "bits"), [("uint8", 8), ("uint8", 1), ("uint16", 12), ("float32", 32)])
def test_min_is_white_comes_back(dtype, bits):
    image = (IMAGE % 2).astype(dtype)
    restored(write("in.tif", image, photometric="miniswhite", nbits=bits))
    one, two = gdalinfo("in.tif"), gdalinfo("back.tif")
    assert two["metadata"]["IMAGE_STRUCTURE"]["MINISWHITE"] == "YES" and np.array_equal(read("back.tif"), image)
    assert one["bands"][0].get("colorTable") == two["bands"][0].get("colorTable")


@needs_gdal
def test_a_photos_xmp_comes_back_and_its_exif_too():
    latitude = "(45) (30) (12.3)"
    rasterio.shutil.copy(vrt(f'<Metadata><MDI key="EXIF_GPSLatitude">{latitude}</MDI></Metadata>'), "a.jpg", "JPEG")
    packet = b"http://ns.adobe.com/xap/1.0/\0" + XMP.encode()
    swap("a.jpg", b"\xff\xd8", b"\xff\xd8\xff\xe1" + struct.pack(">H", len(packet) + 2) + packet)
    restored("a.jpg")
    metadata = gdalinfo("back.tif")["metadata"]
    assert (metadata["xml:XMP"], metadata[""]["EXIF_GPSLatitude"]) == (XMP, latitude)
    assert not Path("back.tif.aux.xml").exists()


@needs_gdal
def test_documents_come_back_in_their_domains_and_stay_text():
    text = '{"a": "</Metadata><SRS>EPSG:4326</SRS><Metadata>", "b": "x=1"}'
    documents = (
        f'<Metadata domain="json:survey" format="json">{text.replace("<", "&lt;")}</Metadata>'
        '<Metadata domain="xml:survey" format="xml"><note>a &lt; b</note></Metadata>'
    )
    restored(vrt(documents))
    info = gdalinfo("back.tif")
    assert info["metadata"]["json:survey"] == json.loads(text) and not info.get("coordinateSystem", {}).get("wkt")
    assert info["metadata"]["xml:survey"].strip() == "<note>a &lt; b</note>"


def test_text_in_a_legacy_encoding_comes_back_as_utf8():
    with rasterio.open(write("in.tif", IMAGE), "r+") as dataset:
        dataset.update_tags(TIFFTAG_COPYRIGHT="# Survey", PLACE="Zürich")
        dataset.update_tags(1, ns="LAB", BY="M#ller")
        dataset.set_band_unit(1, "#m")
    for old, new in ((b"# Survey", b"\xa9 Survey"), (b"M#ller", b"M\xfcller"), (b">#m<", b">\xb5m<")):
        swap("in.tif", old, new)
    assert "Windows-1252" in restored("in.tif")
    with rasterio.open("back.tif") as back:
        assert (back.tags()["TIFFTAG_COPYRIGHT"], back.tags()["PLACE"]) == ("© Survey", "Zürich")
        assert (back.tags(1, ns="LAB"), back.units) == ({"BY": "Müller"}, ("µm",))
    converted("in.bsq", "ENVI")
    swap("in.hdr", b"Band 1", b"Gr\xfcn")
    swap("in.hdr", b"WGS_1984_UTM_Zone_33N", b"R\xe9seau")
    restored("in.bsq")
    with rasterio.open("back.tif") as back:
        assert back.descriptions == ("Grün",) and back.crs.to_dict()["zone"] == 33


def test_a_prj_gives_the_crs_only_to_a_raster_that_has_none():
    Path("in.prj").write_text(CRS.from_epsg(32651).to_wkt(version="WKT1_ESRI"))
    for own, code in ((None, 32651), (PLACED["crs"], 32633)):
        assert restored(write("in.tif", IMAGE, crs=own)).count("in.prj") == 1 + (own is None)
        with rasterio.open("back.tif") as back:
            assert back.crs.to_epsg() == code
    Path("in.prj").write_text("not a CRS")
    assert "in.prj is not kept" in restored(write("in.tif", IMAGE, crs=None))


@pytest.mark.parametrize(
    ("name", "driver", "data"),
    [
        ("a.bsq", "ENVI", "a.bsq"),
        ("a.bil", "EHdr", "a.bil"),
        ("a.ers", "ERS", "a"),
        ("a.mpr", "ILWIS", "a.mp#"),
        ("a.map", "PCRaster", "a.map"),
        ("a.png", "PNG", "a.png"),
        ("a.gpkg", "GPKG", "a.gpkg"),
        ("a.nc", "netCDF", "a.nc"),
    ],
)
def test_a_short_file_is_refused(name, driver, data, monkeypatch):
    monkeypatch.setenv("GDAL_ONE_BIG_READ", "YES")  # as GDAL reads wide rasters
    restored(converted(name, driver))
    cut(data, 40)
    with pytest.raises(terrafold.RasterError):
        terrafold.compress(name, "cut.tfold")
    assert not Path("cut.tfold").exists()


@pytest.mark.parametrize("version", [1, 2])
def test_a_netcdf_that_lacks_the_end_of_a_record_is_refused(version):
    snow(version=version, records=3)
    Source("snow.nc").close()
    cut("snow.nc", 1)
    with pytest.raises(terrafold.RasterError, match="cut short"):
        Source('NETCDF:"snow.nc":snow')


def test_bytes_beyond_an_envi_header_are_named():
    with open(converted("a.bsq", "ENVI"), "ab") as file:
        file.write(bytes(7))
    assert "7 more byte(s)" in restored("a.bsq")


def test_a_gzipped_envi_file_is_measured_unpacked():
    data = Path(converted("a.bsq", "ENVI")).read_bytes()
    swap("a.hdr", b"header offset", b"file compression = 1\nheader offset")
    Path("a.bsq").write_bytes(gzip.compress(data))
    restored("a.bsq")
    assert np.array_equal(read("back.tif"), IMAGE)
    Path("a.bsq").write_bytes(gzip.compress(data[:-1]))
    with pytest.raises(terrafold.RasterError, match="cut short"):
        Source("a.bsq")


def test_a_short_or_missing_file_is_refused_behind_a_vrt_and_in_a_pack():
    cut(converted("a.bsq", "ENVI"), 1)
    raw = '<VRTRasterBand band="1" subClass="VRTRawRasterBand"><SourceFilename>a.bsq</SourceFilename></VRTRasterBand>'
    Path("raw.vrt").write_text(f'<VRTDataset rasterXSize="48" rasterYSize="40">{raw}</VRTDataset>')
    for name in (vrt(source="a.bsq"), "raw.vrt", packed("a.zip", "a.bsq", "a.hdr"), packed("a.tar", "a.bsq", "a.hdr")):
        with pytest.raises(terrafold.RasterError, match="cut short"):
            Source(name)
    with pytest.raises(terrafold.RasterError, match=r"gone\.tif, which is missing"):
        Source(vrt(source=vrt(source="gone.tif"), name="outer.vrt"))


@pytest.mark.parametrize("pack", ["a.zip", "a.tar", "a.tar.gz", "a.tif.gz"])
def test_a_pack_of_one_raster_is_taken_and_left_as_it_is(pack):
    packed(pack, write("a.tif", IMAGE))
    restored(pack)
    assert np.array_equal(read("back.tif"), IMAGE)
    assert set(os.listdir()) == {pack, "a.tif", "a.tfold", "back.tif"}


def test_what_else_a_pack_holds_is_kept():
    Path("licence.txt").write_text("CC0")
    assert "gives all of it back" in restored(packed("one.zip", converted("a.png", "PNG"), "licence.txt"))
    whole = terrafold.compress(packed("whole.zip", write("a.tif", IMAGE), "licence.txt"), "a.tfold", lossless=True)
    assert whole.stored_files == ["licence.txt"]
    with pytest.raises(terrafold.RasterError, match="2 rasters") as error:
        Source(str(packed("two.zip", "a.tif", write("b.tif", IMAGE // 2))))
    restored(Path(str(error.value).split("  ")[-1]))
    assert np.array_equal(read("back.tif"), IMAGE // 2)
    cut("two.zip", 99)
    with pytest.raises(terrafold.RasterError, match=r"two\.zip.* cut short"):
        restored("two.zip")


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("/vsizip/{}a.zip/a.tif", "a.zip"),
        ("/vsitar/{}a.tar/a.tif", "a.tar"),
        ("GTIFF_DIR:1:/vsizip/{}a.zip/a.tif", "a.zip"),
        ('NETCDF:"{}snow.nc":snow', "snow.nc"),
        ("NETCDF:{}snow.nc:snow", "snow.nc"),
    ],
)
def test_the_file_behind_a_name_is_found_and_never_replaced(name, file, tmp_path):
    snow()
    packed("a.zip", write("a.tif", IMAGE))
    packed("a.tar", "a.tif")
    whole = name.format(f"{tmp_path}/")
    assert Location(name.format("")).absolute().text == Location(Path(whole)).absolute().text == whole
    assert Location(name.format("")).file == tmp_path / file
    os.link(file, "link.tfold")
    with pytest.raises(terrafold.OutputError, match="also the input"):
        terrafold.compress(name.format(""), "link.tfold")


def test_index_takes_what_compress_takes_and_names_linked_folders(tmp_path):
    os.mkdir("folder")
    os.symlink(tmp_path, "folder/linked")
    packed("a.zip", write("a.tif", scene("uint8", height=64, width=64)))
    names = ["a.zip", f"/vsizip/{tmp_path}/a.zip/a.tif", "GTIFF_DIR:1:a.tif", "folder"]
    result = terrafold.index("c.gpkg", names)
    assert (result.added, result.failed) == (3, []) and "linked is a link" in result.notes[-1]
    assert terrafold.index("c.gpkg", names).unchanged == 3


@needs_gdal
def test_hdf4_is_read_by_the_installed_gdal_or_the_cause_is_named(tmp_path, monkeypatch):
    command = ["gdal_translate", "-q", "-of", "HDF4Image", write("a.tif", IMAGE), "modis.hdf"]
    if subprocess.run(command).returncode:
        pytest.skip("the installed GDAL lacks HDF4 too")
    os.mkdir("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    assert "installed GDAL" in restored("modis.hdf")
    assert np.array_equal(read("back.tif"), IMAGE) and os.listdir("temporary") == []
    monkeypatch.setenv("PATH", "")
    with pytest.raises(terrafold.FormatError, match=r"modis\.hdf: .* no driver for HDF4; no gdalinfo is on the PATH"):
        restored("modis.hdf")


def test_an_outputs_suffix_is_honoured_or_refused():
    restored(write("a.tif", IMAGE))
    for name in ("b.jp2", "b.png", "b.tfold", "b.unknown"):
        with pytest.raises(terrafold.OutputError, match=r"ends in \.tif"):
            terrafold.decompress("a.tfold", name)
        assert not Path(name).exists()
    with pytest.raises(terrafold.OutputError, match=r"ends in \.tfold"):
        checked_archive("b.tif", [])
    for name in ("b", "b.TIFF"):
        terrafold.decompress("a.tfold", name)
        assert np.array_equal(read(name), IMAGE)


def test_a_geopackages_tags_are_kept(tmp_path):
    source = write(tmp_path / "tiles.gpkg", scene("uint8"), driver="GPKG", photometric=None, raster_table="ortho")
    with terrafold.open_archive(terrafold.compress(source, tmp_path / "a.tfold", lossless=True).output) as archive:
        assert archive.profile.tags[""]["IDENTIFIER"] == "ortho"
    assert terrafold.verify(tmp_path / "a.tfold", against=source).verdicts[0].kind in ("identical", "keep")
