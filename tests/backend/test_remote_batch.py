"""Batches from and to object storage."""

import numpy as np
import psutil
import pytest
from rasters import assert_restored, read, scene, write
from servers import SECRET_KEY, bucket, cluster, s3  # noqa: F401

import terrafold
from terrafold.backend.remote import transfer

JOURNAL = "out/.terrafold-batch.jsonl"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "in").mkdir()
    (folder / "deep er").mkdir()
    write(folder / "a.tif", scene(height=40, width=40))
    write(folder / "a.2020.tif", scene(height=40, width=40, seed=1))
    write(folder / "deep er" / "b.png", scene("uint8", height=40, width=40, seed=2), driver="PNG", photometric=None)
    (folder / "a.qml").write_text("<qgis/>")
    (folder / "report.pdf").write_bytes(b"no raster")
    return folder


def pixels(url):
    with terrafold.open_archive(url) as archive:
        return archive.read().data


def test_a_batch_from_bucket_to_bucket_is_the_one_on_disk(bucket, folder, tmp_path):
    source, target = bucket.put_folder("in", folder), f"{bucket.url}/out"
    bucket.faults += [("PUT", "a.tfold", 503), ("GET", "b.png", 503)]
    result, local = (terrafold.batch(*pair, threads=1) for pair in ((source, target), (folder, tmp_path / "out")))
    names = ["a.2020.tfold", "a.tfold", "deep er/b.tfold"]
    assert bucket.keys("out") == [JOURNAL, *(f"out/{name}" for name in names)]
    assert all(bucket.get(f"out/{name}") == (tmp_path / "out" / name).read_bytes() for name in names)
    assert [own.output for own in result.written] == [f"{target}/{name}" for name in names]
    assert (result.left_out, result.failed) == ([f"{source}/report.pdf"], [])
    assert (result.source_bytes, result.bytes) == (local.source_bytes, local.bytes)
    assert terrafold.info(f"{target}/deep er/b.tfold").crs and SECRET_KEY.encode() not in bucket.get(JOURNAL)
    for against, left_out in ((source, f"{source}/report.pdf"), (folder, str(folder / "report.pdf"))):
        checked = terrafold.verify(target, against=against)
        assert [verdict.ok for verdict in checked.verdicts] == [True] * 3 and checked.left_out == [left_out]


def test_a_batch_in_a_bucket_goes_on_and_replaces_nothing_unasked(bucket, folder):
    source, target = bucket.put_folder("in", folder), f"{bucket.url}/out"

    def stop_after_one(share, stage):
        if len(bucket.keys("out/a")):
            raise terrafold.Cancelled

    with pytest.raises(terrafold.Cancelled):
        terrafold.batch(source, target, threads=1, lossless=True, progress=stop_after_one)
    bucket.faults += [("PUT", "b.tfold", 403)]
    result = terrafold.batch(source, target, threads=1, lossless=True)
    assert (result.skipped, len(result.written)) == (1, 1) and "access is denied" in result.failed[0].cause
    assert f"{source}/a.2020.tif" not in result.left_out and f"{source}/deep er/b.png" in result.left_out
    bucket.put("in/a.tif", folder / "a.2020.tif")
    result = terrafold.batch(source, target, threads=1, lossless=True)
    assert (result.skipped, len(result.written)) == (1, 1) and "overwrite" in result.failed[0].cause
    assert np.array_equal(pixels(f"{target}/a.tfold"), read(folder / "a.tif"))
    assert len(terrafold.batch(source, target, threads=1, lossless=True, overwrite=True).written) == 1
    assert np.array_equal(pixels(f"{target}/a.tfold"), read(folder / "a.2020.tif"))


def test_products_go_between_disk_and_bucket(bucket, tmp_path):
    (product := tmp_path / "in" / "scene").mkdir(parents=True)
    for band in (2, 3):
        write(product / f"x_B{band}.tif", scene(bands=1, height=40, width=40, seed=band))
    (product / "notes.txt").write_text("kept")
    source = bucket.put_folder("in", tmp_path / "in")
    assert not terrafold.batch(source, tmp_path / "out", products=True, lossless=True).left_out
    assert not terrafold.batch(tmp_path / "in", f"{bucket.url}/out", products=True, lossless=True).left_out
    result = terrafold.compress(f"{source}/scene", f"{bucket.url}/one.tfold", lossless=True)
    assert bucket.get("one.tfold") == bucket.get("out/scene.tfold") == (tmp_path / "out" / "scene.tfold").read_bytes()
    assert terrafold.verify(result.output, against=f"{source}/scene").ok
    terrafold.decompress(result.output, tmp_path / "back")
    assert_restored(product, tmp_path / "back")


def test_bad_places_are_named_before_any_work(bucket, folder, tmp_path):
    with pytest.raises(terrafold.StorageError, match=r"no-such-bucket.*not found"):
        terrafold.batch(folder, "s3://no-such-bucket/out")
    with pytest.raises(terrafold.OptionError, match="holds no raster"):
        terrafold.batch(f"{bucket.url}/empty", tmp_path / "out")
    with pytest.raises(terrafold.OutputError, match="web server"):
        terrafold.compress(folder / "a.tif", "http://127.0.0.1:9/a.tfold")
    bucket.put("in/../../up.tif", folder / "a.tif")
    bucket.put("in/bad.tif", b"II*\0 cut short")
    (failure,) = terrafold.batch(f"{bucket.url}/in", tmp_path / "out").failed
    assert f"Cannot read {bucket.url}/in/bad.tif" in failure.cause and "terrafold-" not in failure.cause


def test_the_parts_of_a_killed_upload_are_removed(bucket, folder, monkeypatch):
    monkeypatch.setattr(transfer, "IN_PARTS", 0)
    bucket.client.create_multipart_upload(Bucket=bucket.name, Key="a.tfold")
    terrafold.compress(folder / "a.tif", f"{bucket.url}/a.tfold")
    assert not bucket.client.list_multipart_uploads(Bucket=bucket.name).get("Uploads")


def test_a_cluster_outlives_a_worker_that_is_killed_in_an_upload(bucket, folder, tmp_path):
    source, target, region = bucket.put_folder("in", folder), f"{bucket.url}/out", tmp_path / "region.tif"
    write(region, np.pad(np.ones((1, 10, 10), "uint8"), [(0, 0), (15, 15), (15, 15)]))
    with cluster(tmp_path) as (address, (_, *workers)):

        def kill_the_uploader(request):
            port = int(request["REMOTE_PORT"])
            (victim,) = [w for w in workers if port in (c.laddr.port for c in psutil.Process(w.pid).net_connections())]
            victim.kill()
            region.unlink()  # the other has it from its task
            return 503

        bucket.faults += [("PUT", "out/a.tfold", kill_the_uploader)]
        options = {"scheduler": address, "roi": region, "roi_lossless": True, "psnr": 30}
        result = terrafold.batch(source, target, catalog=f"{bucket.url}/c.gpkg", **options)
        assert sum(worker.poll() is not None for worker in workers) == 1
    assert (len(result.written), result.failed) == (3, [])
    assert bucket.keys("out") == [JOURNAL, "out/a.2020.tfold", "out/a.tfold", "out/deep er/b.tfold"]
    assert terrafold.verify(target).ok
    assert np.array_equal(pixels(f"{target}/a.tfold")[:, 15:25, 15:25], read(folder / "a.tif")[:, 15:25, 15:25])
    assert terrafold.search(f"{bucket.url}/c.gpkg", query=folder / "a.tif", k=1).hits[0].source == f"{target}/a.tfold"
