"""The main job on one source: compress, verify, and get the original back."""

import hashlib
import tempfile
from pathlib import Path
from typing import NamedTuple

import terrafold


class Trip(NamedTuple):
    result: terrafold.CompressResult
    verdict: terrafold.Verdict
    archive: Path
    back: Path | None  # the restored file or folder, under the source's name; None if the verdict is keep


def digests(path):
    """Of a file, or of each file in a folder."""
    files = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    return {file.relative_to(path).as_posix(): hashlib.sha256(file.read_bytes()).hexdigest() for file in files}


def trip(source, **options):
    """Writes beside the source. Whatever the kind of verdict, compress and verify have to agree, and to be right."""
    folder = Path(tempfile.mkdtemp(prefix="trip-", dir=source.parent))
    archive, back = folder / "a.tfold", folder / source.name
    result = terrafold.compress(source, archive, **options)
    verified = terrafold.verify(archive, against=source)
    (verdict,) = verified.verdicts
    assert result.kind == verdict.kind, verified.problem
    assert verified.ok == (verdict.kind != "keep")
    if verdict.kind == "keep":
        return Trip(result, verdict, archive, None)
    terrafold.decompress(archive, back, original=True)
    assert verdict.kind != "identical" or digests(back) == digests(source)
    return Trip(result, verdict, archive, back)


def is_coded(archive):
    """Whether the codec holds the samples, rather than the archive the file as it is."""
    return not terrafold.info(archive).is_stored
