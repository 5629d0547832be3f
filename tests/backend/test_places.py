"""Every kind of file of places, and longitudes that differ by 360."""

import zipfile

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from rasterio import Affine, warp
from rasterio.crs import CRS
from rasters import read, scene, write

import terrafold
from terrafold.backend.classification.examples import class_names, read_examples
from terrafold.backend.parallel import no_progress
from terrafold.backend.places.reading import is_places, read_places
from terrafold.backend.places.region import RegionMap
from terrafold.backend.raster.grid import TileGrid
from terrafold.backend.raster.source import Source
from terrafold.backend.training.data.datasets import Dataset, read_dataset
from terrafold.backend.training.data.masked_scenes import read_masked_scenes
from terrafold.definitions.location import Location
from terrafold.definitions.options import ClassifyOptions, RegionOptions, TrainOptions

UTM = CRS.from_epsg(32633)
SPOTS = [(15.002, 54.146), (15.004, 54.144), (15.011, 54.142), (15.013, 54.145)]  # on a scene at its usual place
NAMES = ["bare", "bare", "crop", "crop"]


def saved(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def layer(path, shapes, crs="EPSG:4326", names=None, **options):
    fields = ([np.array(names, object)], ["class"]) if names else ([], [])
    pyogrio.raw.write(str(path), shapely.to_wkb(shapes), *fields, geometry_type=shapes[0].geom_type, crs=crs, **options)
    return path


def zipped(path, files, folder=""):
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, folder + file.name)
            archive.writestr(f"__MACOSX/{folder}._{file.name}", "resource fork")
    return path


def kml(*parts):
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document><name>All</name>{"".join(parts)}</Document></kml>'


def folder(name, *parts):
    return f"<Folder><name>{name}</name>{''.join(parts)}</Folder>"


def mark(x, y, name="pin"):
    return f"<Placemark><name>{name}</name><Point><coordinates>{x},{y},0</coordinates></Point></Placemark>"


def profile_of(path):
    source = Source(str(path))
    source.close()
    return source.profile


def region(raster, **options):
    profile = profile_of(raster)
    found = RegionMap(RegionOptions(**options), profile, TileGrid(profile.width, profile.height, 256), no_progress)
    return found.window(profile.window) > 0


def in_degrees(path, west, size=0.01, width=128, height=64):
    image = scene(height=height, width=width)
    return write(path, image, crs="EPSG:4326", transform=Affine(size, 0, west, 0, -size, size * height / 2))


@pytest.mark.parametrize(
    "text",
    [
        "lon,lat,class\n-13.5,52.25,Grün\n",
        "Points (lon, lat)\n\nClass;Breite;Länge\r\nGrün;52,25;-13,5\r\n;;\r\n",
        'sep=,\ndecimalLatitude,decimalLongitude,class\n"52,25","−13,5",Grün\n',
        "class\tLatitude (°)\tLongitude (°)\nGrün\t52°15'00\"N\t13° 30′ W\n",
        "lat,lon,class\nN52.25,13d 30m 0s W,Grün\n",
        "lat,NS,lon,EW,class\n52.25,N,13.5,W,Grün\n",
        "lat_deg,lat_min,lon_deg,lon_min,class\n52,15,-13,30,Grün\n",
        "Latitude (N),Longitude (W),class\n52.25,13.5,Grün\n",
        "POINT_X,POINT_Y,class\n-13.5,52.25,Grün\n,,\nNA,NA,other\n",
        'WKT,class\n"POINT Z (-13.5 52.25 4)",Grün\n',
        "class;lon;lat\nGrün;-13.5;52.25\nMean;-13.5;52.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_as_spreadsheets_save_it(tmp_path, text, encoding):
    places = read_places(saved(tmp_path / "a.csv", text, encoding), [])
    assert shapely.get_coordinates(places.shapes).tolist() == [[-13.5, 52.25]]
    assert places.crs_beside(UTM, []).to_epsg() == 4326 and class_names(places, None, []) == ["Grün"]


@pytest.mark.parametrize(
    "row",
    ["500160;5999840", "500.160;5.999.840", "500,160.0;5,999,840", "500 160,00;5'999'840", "5,0016E+05;5999840 N"],
)
def test_map_coordinates_take_the_prj_or_else_the_rasters_crs_with_a_note(tmp_path, row):
    table, notes = saved(tmp_path / "a.csv", f"Easting;Northing\n{row}\n"), []
    places = read_places(table, notes)
    assert shapely.get_coordinates(places.shapes).tolist() == [[500160, 5999840]]
    assert places.crs_beside(UTM, notes) == UTM and "read as EPSG:32633" in notes[0]
    saved(tmp_path / "a.prj", CRS.from_epsg(32632).to_wkt(version="WKT1_ESRI"))
    assert read_places(table, notes).crs_beside(UTM, notes).to_epsg() == 32632 and len(notes) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("13.5,52.25\n", "no columns of coordinates"),
        ("lon,lat\n1,2\n13,5,52,25\n", "line 3: '13,5,52,25' has more cells"),
        ("lon,lat\n1,2\n3,\n", "line 3: '' under 'lat'"),
        ("lon,lat\n52,113\n", "line 2: '113' under 'lat' is beyond 90°.*swapped"),
        ("lon,lat\n52N,13E\n", "has N where E or W belongs"),
        ("lon,lat\n13°75',52\n", "minutes or seconds"),
        ("x;y\n530,123;180,456\n", "line 2: '530,123' under 'x' may be 530.123 or 530123"),
        ('lon,lat,class\n1,2,"a\n3,4,b\n', "line 2: a quotation mark"),
        ("x,y,epsg\n500000,10,32633\n500000,10,32632\n", "line 3: the CRS is 32632"),
        ("lon,lat\n1,2\nlat,lon\n3,4\n", "line 3: the header is repeated in another order"),
        ("lon,lat\n1,2\n#DIV/0!,4\n", "line 3: '#DIV/0!' under 'lon'"),
        ("wkt\nPOINT (1 2)\nPOINT (1)\n", "line 3: .* is not a geometry"),
    ],
)
def test_a_doubtful_table_names_the_line_and_the_value(tmp_path, text, message):
    with pytest.raises(terrafold.OptionError, match=message):
        read_places(saved(tmp_path / "a.csv", text), [])


@pytest.mark.parametrize(
    ("names", "encoding", "cpg", "expected", "note"),
    [
        (["Acker", "Grünland"], "UTF-8", None, None, None),
        (["Acker", "Grünland"], "UTF-8", "1252", None, "valid UTF-8"),
        (["Acker", "Grünland"], "CP1252", None, None, "read as Windows-1252"),
        (["Пашня", "Лес"], "CP1251", "ANSI 1251", None, None),
        (["Пашня", "Лес"], "CP1251", "1252", ["Ïàøíÿ", "Ëåñ"], "does not look like it"),
        (["耕地", "林地"], "CP936", "936", None, None),
        (["耕地", "林地"], "CP936", "UTF-8", ["¸ûµØ", "ÁÖµØ"], "not UTF-8 as it states"),
    ],
)
def test_code_pages_of_shapefiles_also_in_a_zip(tmp_path, names, encoding, cpg, expected, note):
    path = layer(tmp_path / "a.shp", shapely.points(SPOTS[:2]), names=names, encoding=encoding)
    saved(tmp_path / "a.cpg", cpg) if cpg else (tmp_path / "a.cpg").unlink()
    packed = zipped(tmp_path / "b.zip", list(tmp_path.iterdir()), "data/")
    for name in (path, packed, f"/vsizip/{packed}", f"/vsizip/{packed}/data/a.shp"):
        notes = []
        assert is_places(name) and read_places(name, notes).texts("class") == (expected or names)
        assert [note in text for text in notes] == ([True] if note else [])


def test_a_code_page_that_only_gdal_can_reach_stands(tmp_path):
    layer(tmp_path / "a.shp", shapely.points(SPOTS[:1]), names=["Лес"], encoding="CP1251")
    packed, notes = zipped(tmp_path / "b.zip", list(tmp_path.iterdir())), []
    assert read_places(f"zip://{packed}!a.shp", notes).texts("class") == ["Лес"] and not notes


def test_decimal_commas_that_may_have_split_cells_get_a_note(tmp_path):
    read_places(saved(tmp_path / "a.csv", "lon,lat,class,date,by\n13,5,52,25,a\n"), notes := [])
    assert "line 2: '13,5,52,25' was read as four cells" in notes[0]


def test_all_folders_of_a_kml_are_read_and_name_the_classes(tmp_path):
    years = [folder(year, folder("bare", mark(1, 2)), folder("crop", mark(3, 4))) for year in ("2020", "2021")]
    path = saved(tmp_path / "doc.kml", kml(mark(5, 6), *years))
    for name in (path, zipped(tmp_path / "a.kmz", [path])):
        assert class_names(read_places(name, []), None, []) == ["", "bare", "crop", "bare", "crop"]
        assert shapely.get_x(read_places(name, [], "crop").shapes).tolist() == [3, 3]


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """A scene, and the same four places in each kind of file."""
    home = tmp_path_factory.mktemp("kinds")
    layer(home / "a.shp", shapely.points(SPOTS), names=NAMES)
    shapefile = zipped(home / "shapes.zip", list(home.iterdir()), "in/here/")
    rows = "".join(f"{x};{y};{name}\n".replace(".", ",") for (x, y), name in zip(SPOTS, NAMES))
    table = saved(home / "points.csv", "lon;lat;class\n" + rows)
    folders = saved(home / "doc.kml", kml(*(folder(name, mark(*spot)) for spot, name in zip(SPOTS, NAMES))))
    packed = [zipped(home / "b.kmz", [folders]), f"/vsizip/{zipped(home / 'c.zip', [table])}/points.csv"]
    return write(home / "scene.tif", scene(height=128, width=128)), [table, folders, shapefile, *packed]


def test_regions_examples_and_training_take_every_kind(kinds):
    raster, files = kinds
    with rasterio.open(raster) as dataset:
        pixels = [dataset.index(x, y) for x, y in zip(*warp.transform("EPSG:4326", UTM, *zip(*SPOTS)))]
    for file in files:
        assert sorted(map(tuple, np.argwhere(region(raster, roi=file)))) == sorted(pixels)
        examples = read_examples(ClassifyOptions(examples=file), profile_of(raster))
        assert [examples.classes[label] for label in examples.labels] == NAMES
        dataset = read_dataset([Location(raster)], TrainOptions(labels=file), Dataset(patch=32), no_progress)
        assert dataset.labels == [[name] for name in NAMES]
        assert (
            read_masked_scenes([Location(raster)], TrainOptions(labels=file), no_progress).pieces[0].layers[-2].sum()
            == 4
        )


def test_search_takes_every_kind(kinds, tmp_path):
    raster, files = kinds
    terrafold.index(catalog := tmp_path / "c.gpkg", raster)
    expected = terrafold.search(catalog, features=raster.with_name("a.shp")).hits
    assert all(terrafold.search(catalog, like=[file]).hits == expected for file in files)


def test_a_catalog_moves_with_the_zip_that_it_indexes(kinds, tmp_path):
    (home := tmp_path / "old").mkdir()
    terrafold.index(home / "c.gpkg", f"/vsizip/{zipped(home / 'a.zip', [kinds[0]])}/scene.tif")
    home = home.rename(tmp_path / "new")
    result = terrafold.search(home / "c.gpkg", point=SPOTS[0], k=1, chips=tmp_path / "chips")
    assert result.hits[0].source == f"/vsizip/{home}/a.zip/scene.tif" and not result.notes
    assert np.array_equal(read(result.hits[0].chip), read(kinds[0])[:, :64, :64])


def test_a_grid_in_a_table_is_still_a_mask_raster(tmp_path):
    rows = "".join(f"{x},{y},{x}\n" for y in range(3) for x in range(3))
    assert not is_places(saved(tmp_path / "grid.csv", "x,y,z\n" + rows))
    assert is_places(saved(tmp_path / "points.csv", "x,y,class\n" + rows))


def test_a_lossless_region_on_both_sides_of_180_and_its_notes(tmp_path):
    raster = in_degrees(tmp_path / "a.tif", 179.36)
    boxes = [shapely.box(179.8, -0.1, 180, 0.1), shapely.box(-180, -0.1, -179.8, 0.1)]
    table = saved(tmp_path / "r.csv", "WKT\n" + "".join(f'"{box.wkt}"\n' for box in boxes))
    result = terrafold.compress(raster, tmp_path / "a.tfold", roi=table, roi_lossless=True, psnr=30)
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "b.tif")
    same = read(raster) == read(tmp_path / "b.tif")
    assert same[:, 22:42, 44:84].all() and not same.all()
    assert any("r.csv states no CRS" in note for note in result.notes)


@pytest.mark.parametrize("west", [179.36, -180.64])
def test_every_kind_of_region_crosses_180(tmp_path, west):
    raster, expected = in_degrees(tmp_path / "a.tif", west), np.zeros((64, 128), bool)
    expected[22:42, 44:84] = True
    assert np.array_equal(region(raster, roi_extent=(179.8, -0.1, 180.2, 0.1)), expected)
    jumping = layer(tmp_path / "jump.geojson", [shapely.box(179.8, -0.1, -179.8, 0.1)])
    assert np.array_equal(region(raster, roi=jumping), expected)
    for start in (179.8, -180.2):
        place = {"crs": "EPSG:4326", "transform": Affine(0.1, 0, start, 0, -0.1, 0.1)}
        mask = write(tmp_path / "m.tif", np.ones((1, 2, 4), "uint8"), **place)
        found = region(raster, roi=mask)
        assert found[expected].all() and found.sum() <= 22 * 42
    for crs in ("EPSG:32660", "EPSG:3832"):
        x, y = warp.transform("EPSG:4326", crs, [179.805, -179.805], [-0.095, 0.095])
        projected = layer(tmp_path / f"{crs[5:]}.gpkg", [shapely.box(x[0], y[0], x[1], y[1])], crs)
        assert np.array_equal(region(raster, roi=projected), expected)


@pytest.mark.parametrize("crs", ["EPSG:32660", "EPSG:3857", "EPSG:3832"])
def test_a_projected_raster_across_180(tmp_path, crs):
    (x,), _ = warp.transform("EPSG:4326", crs, [179.9999], [0])
    place = {"crs": crs, "transform": Affine(1000, 0, x - 64000, 0, -1000, 32000)}
    raster = write(tmp_path / "a.tif", scene(height=64, width=128), **place)
    halves = [shapely.box(179.8, -0.1, 180, 0.1), shapely.box(-180, -0.1, -179.8, 0.1)]
    grid = {"crs": "EPSG:4326", "transform": Affine(0.1, 0, 179.8, 0, -0.1, 0.1)}
    for file in (
        layer(tmp_path / "halves.gpkg", halves),
        layer(tmp_path / "whole.gpkg", [shapely.box(179.8, -0.1, 180.2, 0.1)]),
        write(tmp_path / "mask.tif", np.ones((1, 2, 4), "uint8"), **grid),
    ):
        found = region(raster, roi=file)
        assert found[22:42, 43:85].all() and found.sum() <= 26 * 48, file


def test_a_region_at_the_seam_of_a_global_raster_is_at_both_ends(tmp_path):
    raster = in_degrees(tmp_path / "a.tif", 0, size=2, width=180)
    found = region(raster, roi=layer(tmp_path / "r.gpkg", [shapely.box(-4, 0, 6, 10)]))
    assert np.flatnonzero(found.any(0)).tolist() == [0, 1, 2, 178, 179]


def test_a_catalog_answers_in_either_spelling_of_longitude(tmp_path):
    raster = in_degrees(tmp_path / "a.tif", 250)
    terrafold.index(catalog := tmp_path / "c.gpkg", raster)
    for options in ({"point": (-109, 0)}, {"point": (251, 0)}, {"query": raster, "point": (-109.04, 0)}):
        assert terrafold.search(catalog, **options).hits[0].window == (64, 0, 64, 64)
    hits = terrafold.search(catalog, point=(-109, 0), within_extent=(-110, -1, -109.5, 1)).hits
    assert [hit.window for hit in hits] == [(0, 0, 64, 64)]
