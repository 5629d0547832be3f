"""`verify` against a source."""

import shutil

import numpy as np
import pytest
import rasterio
from rasters import read, scene, write
from test_damage import flip, rewrite_json

import terrafold
from terrafold.backend.cli import main
from terrafold.backend.raster.source import Source

BOX = (500000, 5999700, 500300, 6000000)


def verdict(archive, source):
    result = terrafold.verify(archive, against=source)
    assert result.ok == result.verdicts[0].ok == (not result.problem)
    return result.verdicts[0]


def edit(path, band, row, column, value):
    image = read(path)
    image[band, row, column] = value(image[band, row, column])
    with rasterio.open(path, "r+") as dataset:
        dataset.write(image)


@pytest.mark.parametrize(
    ("options", "change", "fault"),
    [
        ({"lossless": True}, 1, "1 samples of band 2 are changed"),
        ({"max_error": 3}, 7, "beyond their bound"),
        ({"max_relative_error": 0.001}, 30, "beyond their bound"),
        ({}, 900, "the largest error is"),
        ({"roi_extent": BOX, "roi_lossless": True, "psnr": 35}, 1, "the region's bound"),
    ],
)
def test_one_sample_beyond_the_promise_is_found(source, tmp_path, small_tiles, options, change, fault):
    archive, before = terrafold.compress(source, tmp_path / "a.tfold", **options).output, source.read_bytes()
    assert verdict(archive, source).ok and source.read_bytes() == before
    edit(source, 1, 9, 9, lambda value: value + change)
    assert fault in verdict(archive, source).broken[0]


def test_a_fault_of_the_encoders_reader_is_found(source, tmp_path, monkeypatch):
    read_block = Source.read_block
    monkeypatch.setattr(Source, "read_block", lambda *a: (b := read_block(*a))._replace(planes=b.planes.clip(0, 7000)))
    assert terrafold.compress(source, tmp_path / "a.tfold", lossless=True).lossless
    assert verdict(tmp_path / "a.tfold", source).broken


def test_nodata_masks_and_another_raster_are_told(tmp_path, source):
    other = write(tmp_path / "other.tif", scene(), nodata=5000)
    archive = terrafold.compress(other, tmp_path / "a.tfold").output
    assert "the source has 200 × 160 pixels" in verdict(archive, source).broken[0]
    with rasterio.open(other, "r+") as dataset:
        dataset.write_mask(np.uint8(255) * (scene()[0] > 3000))
    edit(other, 0, 50, 50, lambda _: 5000)
    assert [fault.split(" their ")[1] for fault in verdict(archive, other).broken[:2]] == [
        "mask",
        "nodata, fill or NaN",
    ]


def test_pages_metadata_and_side_files_that_the_archive_lacks_are_named(source, tmp_path, capsys):
    source.with_suffix(".qml").write_text("<qgis/>")
    archive = terrafold.compress(source, tmp_path / "a.tfold", lossless=True).output
    assert main(["verify", archive, "--against", str(source)]) == 0 and "identical" in capsys.readouterr().out
    with rasterio.open(source, "r+") as dataset:
        dataset.crs, dataset.scales = "EPSG:32634", (1, 2, 1)
        dataset.update_tags(SENSOR="new")
    write(source, scene(bands=1), append_subdataset=True)
    for name in ("source.qml", "source.tif.xml", "source.pdf"):
        (tmp_path / name).write_text("later")
    found = verdict(archive, source)
    assert not found.broken and "1 more page(s)" in found.not_held[0] and "source.pdf" in found.notes[0]
    assert found.not_held[1:4] == ["its CRS", "the metadata SENSOR", "the scale of band 2"]
    assert "other bytes" in found.not_held[4] and found.not_held[5:] == ["source.qml as it is now", "source.tif.xml"]
    assert main(["verify", archive, "--against", str(source)]) == 1 and "KEEP" in capsys.readouterr().err


def test_classes_that_version_1_coded_lossily_fail(tmp_path):
    source = write(tmp_path / "in.tif", np.concatenate([scene(), scene(bands=1) // 2000 * 64]))
    archive = terrafold.compress(source, tmp_path / "a.tfold", exact_bands=[0], band_steps="same").output
    assert verdict(archive, source).ok  # the user asked for that
    rewrite_json(tmp_path / "a.tfold", lambda header: header["rasters"][0], version=1)
    assert "band 4, which look like classes" in verdict(archive, source).not_held[0]


def test_damage_fails_the_verdict(source, tmp_path):
    source.with_suffix(".xml").write_text("<a>" * 99)
    archive = terrafold.compress(source, path := tmp_path / "a.tfold").output
    flip(path, -3)
    assert "side file .xml" in terrafold.verify(archive).problem and not verdict(archive, source).ok
    with pytest.raises(terrafold.ArchiveError, match="side file"):
        terrafold.decompress(archive, tmp_path / "out.tif")
    assert not list(tmp_path.glob("*out*"))
    assert "damaged" in terrafold.decompress(archive, tmp_path / "out.tif", salvage=True).notes[0]


def test_two_folders(tmp_path):
    sources, archives = tmp_path / "sources", tmp_path / "archives"
    (sources / "deep").mkdir(parents=True)
    for seed, name in enumerate(("a.tif", "a.tiff", "deep/b.tif")):
        write(sources / name, scene(height=40, width=40, seed=seed))
    (sources / "a.tif.xml").write_text("<lineage/>")
    terrafold.batch(sources, archives, max_error=2, threads=1)
    for _ in ("with the journal", "by name"):
        result = terrafold.verify(archives, against=sources)
        assert result.ok and len(result.verdicts) == 3
        (archives / ".terrafold-batch.jsonl").unlink(missing_ok=True)
    shutil.copy(sources / "a.tif", sources / "deep" / "b.tif")
    (sources / ".notes").write_text("flight log")
    result = terrafold.verify(archives, against=sources)
    assert [failure.source for failure in result.failed] == [str(archives / "deep" / "b.tfold")]
    assert result.left_out == [str(sources / ".notes")] and "Keep their originals" in result.problem
    assert terrafold.verify(archives).ok
