"""Terrafold keeps remote-sensing archives small and searchable.

    import terrafold

    result = terrafold.compress("scene.tif", "scene.tfold", psnr=45)
    with terrafold.open_archive("scene.tfold") as archive:
        image = archive.read(window=(0, 0, 512, 512))

Each command is a function of the same name, and `help` on it lists its options: keywords, or an options object.
`progress=` takes a function of the share done and the stage, which may raise `Cancelled`. Expected failures are
subclasses of `TerrafoldError`.

This folder is also the QGIS plugin. Names are loaded on first use, so that QGIS never imports the backend.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.3.0"
_EXPORTS = {
    "backend.api": (
        "batch classify compare compress decode decompress doctor encode index info open_archive open_rasterio "
        "reindex search serve train verify"
    ),
    "backend.view.server": "Server",
    "backend.archive.reader": "Archive",
    "backend.archive.band_coding": "BandCoding",
    "backend.archive.damage": "Damage",
    "backend.batching.failure": "Failure",
    "backend.encoder.qualities": "AreaQuality BandQuality",
    "backend.jobs.batch_result": "BatchResult",
    "backend.jobs.classify_result": "ClassifyResult",
    "backend.jobs.compress_result": "CompressResult",
    "backend.jobs.datasets": "DatasetInfo DatasetQuality",
    "backend.jobs.decompress_result": "DecompressResult",
    "backend.jobs.doctor_result": "DoctorResult Fault",
    "backend.jobs.index_result": "IndexResult",
    "backend.jobs.info_result": "ArchiveInfo",
    "backend.jobs.search_result": "SearchResult",
    "backend.jobs.verify_result": "VerifyResult",
    "backend.metrics.results": "AreaMetrics CompareResult Metrics",
    "backend.raster.statistics": "BandStatistics",
    "backend.search.hit": "Hit",
    "backend.training.results": "TrainResult Trial",
    "backend.verification.results": "BandError Verdict",
    "definitions.options": (
        "BatchOptions ClassifyOptions CompareOptions CompressOptions DecompressOptions IndexOptions RunOptions "
        "InfoOptions SearchOptions ServeOptions TrainOptions VerifyOptions"
    ),
    "definitions.errors": (
        "AddOnError ArchiveError Cancelled CatalogError ClusterError DataError FormatError ModelError OptionError "
        "OutputError RasterError StorageError TerrafoldError"
    ),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)


def classFactory(iface: Any) -> Any:
    """QGIS calls this to load the plugin."""
    from .plugin.main import TerrafoldPlugin

    return TerrafoldPlugin(iface)


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
