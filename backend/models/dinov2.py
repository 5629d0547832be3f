"""Finds the weights of DINOv2: in a folder that the user names, or by a download that is pinned by its hash."""

from __future__ import annotations

import hashlib
import os
from functools import lru_cache
from pathlib import Path

from ...definitions.errors import ModelError
from ...definitions.options import DINOV2
from ..fallback import first_line

REPOSITORY = "facebook/dinov2-small"  # Meta AI, Apache-2.0
FILE = "model.safetensors"
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
BY_HAND = f"put {FILE} of {REPOSITORY} in a folder, and give that folder as the model"


def is_name(model: str | os.PathLike[str] | None) -> bool:
    """Whether the option is the model's name. A file or folder of that name is "./dinov2"."""
    return isinstance(model, str) and model.lower() == DINOV2


def weights_in(place: str | os.PathLike[str] | None) -> Path | None:
    """The weights, if `place` is a folder that holds them, or the file itself."""
    if not place:
        return None
    path = Path(place, FILE) if os.path.isdir(place) else Path(place)
    try:
        with path.open("rb") as file:
            header = file.read(min(int.from_bytes(file.read(8), "little"), 1 << 20))
    except OSError:
        return None
    return path if b'"encoder.layer.0.layer_scale1.lambda1"' in header else None


@lru_cache(8)
def _digest(path: Path, state: tuple[int, int]) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()


def sha256_of(path: Path) -> str:
    """In hexadecimal. The file is read again only if its size or time has changed."""
    stat = path.stat()
    return _digest(path, (stat.st_size, stat.st_mtime_ns))


def downloaded() -> Path:
    """From Hugging Face's cache, which is filled on first use. After that, no connection is made."""
    from huggingface_hub import hf_hub_download

    try:
        path = Path(hf_hub_download(REPOSITORY, FILE, revision=REVISION))
    except Exception as error:  # the library passes on those of its HTTP client, which differs between its versions
        cause = error.__cause__ or error
        if isinstance(error, OSError) and error.errno and error.filename:
            raise ModelError(
                f"Cannot store {REPOSITORY} in {error.filename}: {error.strerror}. Set HF_HOME."
            ) from error
        status = getattr(getattr(cause, "response", None), "status_code", None)
        reason = f"Hugging Face answers with error {status}" if status else "there is no connection to Hugging Face"
        raise ModelError(
            f"Cannot download {REPOSITORY} (88 MB): {reason} ({first_line(cause)}). Try again online, or {BY_HAND}."
        ) from error
    if sha256_of(path) != SHA256:
        raise ModelError(f"The download of {REPOSITORY} has the wrong hash. Delete {path.resolve()}, and try again.")
    return path
