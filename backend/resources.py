"""The bundled models, and where Terrafold keeps its cache."""

import hashlib
import os
from pathlib import Path

MODELS = Path(__file__).parents[1] / "resources" / "models"
# Archives and catalogs name a model by its hash, so none of these may ever change.
BUNDLED_HASHES = {
    "enhancer-1": "9412cb190fe77d81",
    "predictive-1": "e503fa8b38f5317c",
    "predictive-fast-1": "af90d173904dcd5b",
    "search-1": "7201b7d4c7ec9c5b",
    "search-2": "f977be6c4f51d17f",
    "search-dinov2-1": "ba3324d0811e4078",
    "wavelet-1": "ad1894e4ed33772b",
    "wavelet-best-1": "341ea882181fdc86",
    "wavelet-best-2": "bb28bd8d28775ad4",
    "wavelet-fast-1": "10c67e90ece03de0",
}
LOSSY_MODELS = {  # the context models, by effort
    effort: BUNDLED_HASHES[name]
    for effort, name in (("fast", "wavelet-fast-1"), ("default", "wavelet-1"), ("best", "wavelet-best-1"))
}
EXACT_MODELS = {  # by effort
    effort: BUNDLED_HASHES[name]
    for effort, name in (("fast", "predictive-fast-1"), ("default", "predictive-1"), ("best", "predictive-1"))
}
POST_FILTERS = {"best": "wavelet-best-2"}  # archives name these instead, and they name their context model


def content_hash(data: bytes) -> str:
    """The first 16 hex digits of the SHA-256, by which a model file is named."""
    return hashlib.sha256(data).hexdigest()[:16]


def cache_folder() -> Path:
    """NUMBA_CACHE_DIR if that is set, or else the user's cache folder for Terrafold. It may not exist yet."""
    import platformdirs

    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("terrafold"))
