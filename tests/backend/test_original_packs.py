"""A source in a zip, tar or gzip file comes back in that file."""

import gzip
import io
import tarfile
import zipfile

import numpy as np
import pytest
from originals import digests, trip
from rasters import scene, write

import terrafold


def bundle(folder):
    folder.mkdir()
    for number, band in enumerate(scene(height=120, width=120), 2):
        write(folder / f"x_B{number}.tif", band[None], compress="lzw")
    (folder / "notes.txt").write_text("flown in May " * 40)
    return folder


class Unseekable(io.BytesIO):
    """So that zipfile writes sizes after the data."""

    def seek(self, *place):
        raise OSError


def zipped(folder, random, method, is_streamed=False, is_wide=False):
    secrets = [random.bytes(60) for _ in range(3)]
    buffer = Unseekable() if is_streamed else io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        file.comment = secrets[0]
        for path in sorted(folder.iterdir()):
            entry = zipfile.ZipInfo(f"{folder.name}/{path.name}")
            entry.compress_type, entry.comment, entry.extra = method, secrets[1], b"\x99\x99\x3c\0" + secrets[2]
            with file.open(entry, "w", force_zip64=is_wide) as member:
                member.write(path.read_bytes())
    (pack := folder.with_suffix(".zip")).write_bytes(buffer.getvalue())
    return pack, secrets


@pytest.mark.parametrize(
    "style",
    [
        (zipfile.ZIP_STORED,),
        (zipfile.ZIP_DEFLATED,),
        (zipfile.ZIP_DEFLATED, True),
        (zipfile.ZIP_DEFLATED, True, True),
        (0, False, True),
    ],
)
def test_a_zip_comes_back_with_its_comments_and_extra_fields(tmp_path, style):
    pack, secrets = zipped(bundle(tmp_path / "bundle"), np.random.default_rng(len(style)), *style)
    done = trip(pack, lossless=True)
    assert done.verdict.kind == "identical" and done.result.datasets
    terrafold.decompress(done.archive, tmp_path / "tree")
    assert digests(tmp_path / "tree") == digests(tmp_path / "bundle")
    done = trip(pack, max_error=20)
    with zipfile.ZipFile(done.back) as file:
        assert done.verdict.kind == "lossy" and file.testzip() is None and file.comment == secrets[0]
        assert all(entry.comment == secrets[1] and secrets[2] in entry.extra for entry in file.infolist())


@pytest.mark.parametrize("suffix", [".tar", ".tar.gz"])
def test_a_tar_comes_back_with_its_headers_and_links(tmp_path, suffix):
    secret = np.random.default_rng(0).bytes(50).hex()
    with tarfile.open(
        pack := tmp_path / f"bundle{suffix}", "w:gz" if "gz" in suffix else "w", pax_headers={"comment": secret}
    ) as file:
        file.add(bundle(tmp_path / "bundle"), "bundle")
        link = tarfile.TarInfo("bundle/link")
        link.type, link.linkname = tarfile.SYMTYPE, "notes.txt"
        file.addfile(link)
    assert trip(pack, lossless=True).verdict.kind == "identical"
    done = trip(pack, max_error=20)
    with tarfile.open(done.back) as file:
        assert done.verdict.kind == "lossy" and file.pax_headers["comment"] == secret and len(file.getnames()) == 6
        assert file.extractfile("bundle/link").read().startswith(b"flown")


def test_one_raster_in_a_gzip_or_zip_file_comes_back_in_it(tmp_path):
    plain = write(tmp_path / "dem.tif", scene(bands=1, height=150, width=150))
    (packed := tmp_path / "dem.tif.gz").write_bytes(gzip.compress(plain.read_bytes()) + b"\0\0")
    with zipfile.ZipFile(tmp_path / "one.zip", "w", zipfile.ZIP_DEFLATED) as file:
        file.write(plain, "dem.tif")
    for source in (packed, tmp_path / "one.zip"):
        done = trip(source, lossless=True)
        assert done.verdict.kind == "identical" and done.result.bytes < 0.9 * source.stat().st_size
        assert trip(source).verdict.kind == "lossy"
