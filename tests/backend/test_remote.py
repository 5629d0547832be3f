"""Archives on web servers and in object storage."""

import base64
import json
import sys

import numpy as np
import pytest
from rasters import read, scene, write
from servers import SECRET_KEY, bucket, s3, web  # noqa: F401

import terrafold
from terrafold.backend import cli
from terrafold.backend.encoder import plan
from terrafold.backend.records import as_json
from terrafold.backend.remote import ranges

IMAGE = scene(bands=2, height=256, width=320)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "ONE_TILE_SAMPLES", 0)
        patch.setattr(plan, "TILE_PIXELS", 32 * 32)
        terrafold.compress(write(folder / "a.tif", IMAGE), folder / "a.tfold", lossless=True)
    return folder


@pytest.fixture
def url(made, web, tmp_path, monkeypatch):
    monkeypatch.setattr(ranges, "FIRST_READ", 4096)  # in step with the small archive
    (tmp_path / "a.tfold").write_bytes((made / "a.tfold").read_bytes())
    return f"{web.url}/a.tfold"


def pixels(source, **options):
    with terrafold.open_archive(source) as archive:
        return archive.read(**options).data


@pytest.mark.parametrize(
    ("options", "requests", "share"),
    [({"window": (80, 80, 32, 32)}, 5, 0.1), ({"level": 3}, 2, 0.15), ({"level": 5}, 2, 0.15), ({}, 2, 1.01)],
)
def test_few_requests_fetch_little_more_than_is_needed(url, web, made, tmp_path, options, requests, share):
    terrafold.decompress(url, tmp_path / "out.tif", **options)
    assert np.array_equal(read(tmp_path / "out.tif"), pixels(made / "a.tfold", **options))
    assert len(web.sent) <= requests and sum(web.sent) < share * (made / "a.tfold").stat().st_size


def test_every_command_reads_a_url(url, made, tmp_path):
    assert terrafold.info(url).width == 320 and terrafold.info(f"/vsicurl/{url}").path == url
    assert terrafold.verify(url, against=made / "a.tif").ok
    assert terrafold.compare(made / "a.tif", url).max_error == 0
    terrafold.compress(url, tmp_path / "again.tfold", lossless=True)
    assert np.array_equal(pixels(tmp_path / "again.tfold"), IMAGE)
    with terrafold.open_rasterio(url) as dataset:
        assert np.array_equal(dataset.read(), IMAGE)


def test_passing_faults_are_retried(url, web, monkeypatch):
    monkeypatch.setenv("TERRAFOLD_TIMEOUT", "0.3")
    web.faults += [503, "silence", None, 500, "cut", 429]
    assert np.array_equal(pixels(url), IMAGE) and not web.faults


@pytest.mark.parametrize(
    ("faults", "cause", "requests"),
    [
        ([403], r"denied \(403", 1),
        ([None, 403], r"denied \(403", 2),
        ([404], "not found", 1),
        ([503] * 9, "5 tries.*503", 5),
    ],
)
def test_lasting_faults_are_named_and_never_taken_for_damage(url, web, tmp_path, faults, cause, requests):
    web.faults += faults
    with pytest.raises(terrafold.StorageError, match=f"{url}.*{cause}"):
        terrafold.decompress(url, tmp_path / "out.tif", salvage=True)
    assert len(web.sent) == requests and not list(tmp_path.glob("*out.tif*"))


def test_a_server_that_ignores_ranges_is_named(url, web):
    web.has_ranges = False
    with pytest.raises(terrafold.StorageError, match="ignores requests for ranges"):
        pixels(url)


@pytest.mark.parametrize("has_etag", [True, False])
def test_a_file_that_changes_never_gives_a_mix(web, tmp_path, small_tiles, monkeypatch, has_etag):
    """Flat tiles of another value have the very same places and sizes."""
    monkeypatch.setattr(ranges, "FIRST_READ", 700)
    web.has_etag, sizes = has_etag, set()

    def publish(value):
        source = write(tmp_path / "in.tif", np.full((1, 640, 640), value, "uint8"))
        sizes.add(terrafold.compress(source, tmp_path / "a.tfold", lossless=True, nodata="none").bytes)

    publish(5)
    with terrafold.open_archive(f"{web.url}/a.tfold") as archive:
        publish(6)
        with pytest.raises(terrafold.StorageError, match="changed while it was read"):
            archive.read()
    assert len(sizes) == 1


@pytest.mark.parametrize("kind", ["password", "signature"])
def test_credentials_are_used_and_never_shown_or_stored(url, web, tmp_path, capsys, kind):
    if kind == "password":
        web.password, secret = "Basic " + base64.b64encode(b"me:hunter2").decode(), url.replace("//", "//me:hunter2@")
    else:
        web.password = "X-Amz-Expires=9&X-Amz-Signature=hunter2%2F"
        secret = f"{url}?{web.password}"
    with pytest.raises(terrafold.StorageError, match="denied"):
        terrafold.info(url.replace("127.0.0.1", "localhost"))
    results = [
        terrafold.info(secret),
        terrafold.compress(secret, tmp_path / "b.tfold"),
        terrafold.index(tmp_path / "c.gpkg", secret),
        terrafold.search(tmp_path / "c.gpkg", query=secret, window=(64, 64, 64, 64), k=1, chips=tmp_path / "chips"),
    ]
    assert (results[-1].hits[0].source, results[-1].hits[0].window) == (url, (64, 64, 64, 64))
    web.faults += [403]
    assert cli.main(["verify", secret]) == 1
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"hunter2" not in written and "hunter2" not in json.dumps(as_json(results)) + "".join(capsys.readouterr())


def test_the_missing_add_on_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "fsspec", None)
    with pytest.raises(terrafold.AddOnError, match="pip install fsspec s3fs"):
        terrafold.info("s3://bucket/a.tfold")


def test_a_bucket_is_read_with_retries_and_clear_refusals(bucket, made):
    url = bucket.put("a b/a.tfold", made / "a.tfold")
    bucket.faults += [("HEAD", "a.tfold", 503), ("GET", "a.tfold", 503), ("GET", "a.tfold", 503)]
    assert np.array_equal(pixels(url), IMAGE) and not bucket.faults
    bucket.faults += [("GET", "a.tfold", 403)]
    with pytest.raises(terrafold.StorageError, match="access is denied"):
        pixels(url)
    with pytest.raises(terrafold.StorageError, match="not found"):
        pixels(f"{bucket.url}/none.tfold")
    with terrafold.open_archive(url) as archive:
        bucket.put("a b/a.tfold", (made / "a.tfold").read_bytes()[::-1])
        with pytest.raises(terrafold.StorageError, match="changed while it was read"):
            archive.read()


def test_a_catalog_in_a_bucket_follows_a_folder_in_it(bucket, made, tmp_path):
    other = write(tmp_path / "b.tif", scene(bands=2, height=64, width=128, seed=5))
    sources = bucket.put("in/a.tfold", made / "a.tfold"), bucket.put("in/more/b.tif", other)
    bucket.put("in/notes.txt", b"no raster")
    catalog, folder = f"{bucket.url}/c.gpkg", f"{bucket.url}/in"
    result = terrafold.index(catalog, folder)
    assert (result.catalog, result.added, result.failed) == (catalog, 2, [])
    (hit,) = terrafold.search(catalog, query=other, window=(64, 0, 64, 64), k=1, chips=tmp_path).hits
    assert hit.source == sources[1] and np.array_equal(read(hit.chip), read(other)[:, :, 64:])
    assert terrafold.index(catalog, [folder, sources[0]]).unchanged == 2
    bucket.put("in/more/b.tif", write(tmp_path / "b.tif", scene(bands=2, height=64, width=64)))
    bucket.client.delete_object(Bucket=bucket.name, Key="in/a.tfold")
    result = terrafold.index(catalog, folder)
    assert (result.added, result.removed, result.patches) == (1, 1, 1)
    assert SECRET_KEY.encode() not in bucket.get("c.gpkg")
    assert terrafold.reindex(catalog, patch=32).catalog == catalog
    assert terrafold.index(catalog, folder).patches == 4


def test_training_and_classifying_read_a_url(url, tmp_path):
    options = {"steps": 1, "threads": 1}
    assert terrafold.train("spectral-spatial", url, tmp_path / "model.safetensors", **options).examples > 0
    rows = "x,y,class 500300,5999700,a 500900,5999700,a 502500,5998000,b 502500,5998600,b"
    (points := tmp_path / "points.csv").write_text(rows.replace(" ", "\n"))
    here, there = (terrafold.classify(a, tmp_path / "map.tif", examples=points) for a in (tmp_path / "a.tfold", url))
    assert here.counts == there.counts and sum(there.counts) == 20


def test_a_product_is_restored_from_one_version_of_its_archive(web, tmp_path, monkeypatch):
    monkeypatch.setattr(ranges, "FIRST_READ", 2048)
    (folder := tmp_path / "product").mkdir()

    def publish(seed):
        for name, side in (("x_B2.tif", 64), ("x_B5.tif", 48)):
            write(folder / name, scene(bands=1, height=side, width=side, seed=seed))
        terrafold.compress(folder, tmp_path / "p.tfold", lossless=True)

    publish(0)
    with pytest.raises(terrafold.StorageError, match="changed while it was read"):
        terrafold.decompress(f"{web.url}/p.tfold", tmp_path / "back", progress=lambda share, _: share and publish(1))
    assert not (tmp_path / "back").exists()
