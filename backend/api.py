"""The one door to the backend. The command and the plugin's worker only translate to these functions.

Options are keywords, or an options object. `progress(share, stage)` is called between tiles, and may raise `Cancelled`
to stop the job. Each job is imported when it is first used, so that quick ones do not wait for the others' libraries.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from ..definitions.errors import OptionError
from ..definitions.fields import describe
from ..definitions.location import Location, without_credentials
from ..definitions.options import (
    BatchOptions,
    ClassifyOptions,
    CompareOptions,
    CompressOptions,
    DecompressOptions,
    IndexOptions,
    InfoOptions,
    Path,
    RunOptions,
    SearchOptions,
    ServeOptions,
    TrainOptions,
    VerifyOptions,
    build,
)  # fmt: skip
from .addon import require_torch
from .fallback import with_cpu_fallback
from .parallel import Progress, no_progress

if TYPE_CHECKING:
    import numpy as np
    import rasterio
    from numpy.typing import ArrayLike

    from .archive.reader import Archive
    from .jobs.batch_result import BatchResult
    from .jobs.classify_result import ClassifyResult
    from .jobs.compress_result import CompressResult
    from .jobs.decompress_result import DecompressResult
    from .jobs.doctor_result import DoctorResult
    from .jobs.index_result import IndexResult
    from .jobs.info_result import ArchiveInfo
    from .jobs.search_result import SearchResult
    from .jobs.verify_result import VerifyResult
    from .metrics.results import CompareResult
    from .training.results import TrainResult
    from .view.server import Server

Callback = Progress | None
Function = TypeVar("Function", bound=Callable[..., Any])
COMMANDS: dict[str, tuple[Callable[..., Any], Any]] = {}  # by name: the function, and the class of its options


def _command(options: type | None) -> Callable[[Function], Function]:
    """Makes a function a command, whose help is its docstring, and adds its options to that."""

    def register(function: Function) -> Function:
        if options:
            function.__doc__ = f"{inspect.getdoc(function)}\n\n{describe(options)}"
        COMMANDS[function.__name__] = function, options
        return function

    return register


def _job(name: str) -> Any:
    return getattr(import_module(f".jobs.{name}", __package__), name)


def _public(value: Any) -> Any:
    """Jobs get URLs without their credentials, so that they cannot store or show those."""
    return type(value)(map(without_credentials, value)) if type(value) in (list, tuple) else without_credentials(value)


def _run(name: str, operands: Sequence[Any], options: Any, progress: Callback, keywords: dict[str, Any]) -> Any:
    checked = build(COMMANDS[name][1], options, keywords)
    job = _job(name)
    operands = [_public(list(own) if isinstance(own, (Iterator, Set)) else own) for own in operands]
    checked = replace(checked, **{name: _public(value) for name, value in vars(checked).items()})

    def run(operands: Sequence[Any], options: Any) -> Any:
        return with_cpu_fallback(lambda own: job(*operands, own, progress or no_progress), options)

    is_operand = name in ("index", "reindex", "search")
    catalog = operands[0] if is_operand else getattr(checked, "catalog", None)
    url = Location(catalog).url if isinstance(catalog, (str, os.PathLike)) else ""
    if not url:
        return run(operands, checked)
    from .remote.catalogs import on_copy

    if is_operand:
        return on_copy(url, lambda copy: run([copy, *operands[1:]], checked), name != "search")
    return on_copy(url, lambda copy: run(operands, replace(checked, catalog=copy)), True)


@_command(CompressOptions)
def compress(
    source: Path | ArrayLike,
    output: Path,
    options: CompressOptions | None = None,
    *,
    crs: Any = None,
    geotransform: Any = None,
    progress: Callback = None,
    **keywords: Any,
) -> CompressResult:
    """Write a raster or a whole download as a .tfold archive, and report its size and quality.

    Arguments:
        source: A raster, an archive, a folder, zip or tar of bands, or a file of subdatasets. It is never changed.
        output: The .tfold file to write, on disk or in a bucket.
        crs: For a NumPy array or a DataArray as the source: a code, WKT or a CRS object.
        geotransform: For those too: an Affine, or six numbers in GDAL's order.
    """
    if not isinstance(source, (str, os.PathLike)):
        from .raster.arrays import ArrayRaster

        return _run("compress", (ArrayRaster(source, crs, geotransform), output), options, progress, keywords)
    if crs is not None or geotransform is not None:
        raise OptionError("crs and geotransform are for arrays. A file has its own.")
    return _run("compress", (source, output), options, progress, keywords)


def encode(
    array: ArrayLike,
    options: CompressOptions | None = None,
    *,
    crs: Any = None,
    geotransform: Any = None,
    progress: Callback = None,
    **keywords: Any,
) -> bytes:
    """Compress an array in memory, with the options of `compress`. The bytes are an ordinary archive.

    Without a target it is lossy, at a ratio of 10. No file is touched.

    Arguments:
        array: Of two or more dimensions, in any byte order, perhaps masked. The last two are rows and columns,
            unless it is a picture of (height, width, up to 4 bands).
        crs: A code, WKT or a CRS object.
        geotransform: An Affine, or six numbers in GDAL's order.
    """
    from .arrays.coding import encode_array

    return encode_array(array, build(CompressOptions, options, keywords), progress or no_progress, crs, geotransform)


def decode(data: bytes | bytearray | memoryview, options: RunOptions | None = None, **keywords: Any) -> np.ndarray:
    """The array that `encode` was given, in its shape and type; or any archive's (bands, height, width).

    Arguments:
        data: The bytes of an archive. If it has a mask, the array is a masked one.
    """
    from .arrays.coding import decode_array

    return decode_array(data, build(RunOptions, options, keywords))


@_command(BatchOptions)
def batch(
    folder: Path, output: Path, options: BatchOptions | None = None, *, progress: Callback = None, **keywords: Any
) -> BatchResult:
    """Compress every raster of a folder. Run it again to go on after an interruption.

    Arguments:
        folder: Rasters at any depth, on disk or in a bucket. Bad ones are listed, and the others go on.
        output: The folder that gets the same tree, of .tfold files.
    """
    return _run("batch", (folder, output), options, progress, keywords)


@_command(DecompressOptions)
def decompress(
    source: Path, output: Path, options: DecompressOptions | None = None, *, progress: Callback = None, **keywords: Any
) -> DecompressResult:
    """Write an archive, or a window or an overview of it, as a GeoTIFF; a product as a folder; or the original.

    Arguments:
        source: A .tfold file, or its URL.
        output: The GeoTIFF to write. For a product, any other name is the folder that gets its files.
            With `original`: the file to write, or a folder that gets it under its own name.
    """
    return _run("decompress", (source, output), options, progress, keywords)


@_command(InfoOptions)
def info(source: Path, *, dataset: str | None = None, progress: Callback = None) -> ArchiveInfo:
    """Describe an archive from its header.

    Arguments:
        source: A .tfold file.
    """
    return _job("info")(source, dataset)


@_command(VerifyOptions)
def verify(source: Path, *, progress: Callback = None, **keywords: Any) -> VerifyResult:
    """Decode every tile of an archive, and hold it against its source if that is given. Nothing is kept.

    Arguments:
        source: A .tfold file, or a folder of them. Damaged tiles are listed; a file that cannot be opened is an error.
    """
    return _run("verify", (source,), None, progress, keywords)


@_command(CompareOptions)
def compare(
    source: Path, other: Path, options: CompareOptions | None = None, *, progress: Callback = None, **keywords: Any
) -> CompareResult:
    """Measure an archive or a raster against its source.

    Arguments:
        source: The original raster, or product.
        other: An archive, or any raster on the same grid.
    """
    return _run("compare", (source, other), options, progress, keywords)


@_command(IndexOptions)
def index(
    catalog: Path,
    paths: Path | Sequence[Path],
    options: IndexOptions | None = None,
    *,
    progress: Callback = None,
    **keywords: Any,
) -> IndexResult:
    """Add rasters or archives to a catalog for similarity search.

    Arguments:
        catalog: A GeoPackage to make or update.
        paths: Rasters, archives, or folders of them.
    """
    require_torch("Search", load=False)
    return _run("index", (catalog, paths), options, progress, keywords)


@_command(IndexOptions)
def reindex(
    catalog: Path, options: IndexOptions | None = None, *, progress: Callback = None, **keywords: Any
) -> IndexResult:
    """Move a catalog to the newest bundled model, or to another model, patch sizes, overlap or code length.

    Arguments:
        catalog: A GeoPackage that index made. It stays as it is unless all of its files can be read again.
    """
    require_torch("Search", load=False)
    return _run("reindex", (catalog,), options, progress, keywords)


@_command(SearchOptions)
def search(
    catalog: Path, options: SearchOptions | None = None, *, progress: Callback = None, **keywords: Any
) -> SearchResult:
    """Find the places in a catalog that are most like a query, best first.

    Arguments:
        catalog: A GeoPackage that index made.
    """
    require_torch("Search", load=False)
    return _run("search", (catalog,), options, progress, keywords)


@_command(ClassifyOptions)
def classify(
    source: Path, output: Path, options: ClassifyOptions | None = None, *, progress: Callback = None, **keywords: Any
) -> ClassifyResult:
    """Map land cover by patch, from examples, a model or attributes.

    Arguments:
        source: An archive or a raster.
        output: A .gpkg with a square for each patch, or a .tif with a pixel for each.
    """
    require_torch("Classification")
    return _run("classify", (source, output), options, progress, keywords)


@_command(TrainOptions)
def train(
    recipe: str,
    data: Path | Sequence[Path],
    output: Path,
    options: TrainOptions | None = None,
    *,
    progress: Callback = None,
    **keywords: Any,
) -> TrainResult:
    """Train a model on your own imagery. A run that was interrupted goes on from its checkpoint.

    Arguments:
        recipe: What to train.
        data: Rasters and folders; also a label table or polygons.
        output: The .safetensors model to write.
    """
    require_torch("Training")
    return _run("train", (recipe, data, output), options, progress, keywords)


@_command(ServeOptions)
def serve(
    paths: Path | Sequence[Path], options: ServeOptions | None = None, *, progress: Callback = None, **keywords: Any
) -> Server:
    """Offer archives as GeoTIFFs over HTTP on this machine, for any GDAL to open through /vsicurl/.

    Arguments:
        paths: Archives, or folders of them.
    """
    return _run("serve", (paths,), options, progress, keywords)


@_command(None)
def doctor() -> DoctorResult:
    """Report this installation's versions, devices, drivers and paths, with a remedy for each fault."""
    return _job("doctor")()


def open_archive(source: Path, **keywords: Any) -> Archive:
    """Open an archive to read arrays from: `with open_archive(path) as archive: archive.read(window, level)`.

    Arguments:
        source: A .tfold file.
        keywords: Those of `RunOptions`, such as `dataset`.
    """
    from .archive.reader import Archive

    return Archive(source, build(RunOptions, None, keywords))


def open_rasterio(source: Path, **keywords: Any) -> rasterio.DatasetReader:
    """Open an archive as a read-only dataset of rasterio, with overviews, masks and metadata. No server is needed.

    Arguments:
        source: A .tfold file.
        keywords: Those of `RunOptions`, such as `dataset`.
    """
    from .view.opener import open_view

    return open_view(os.fspath(source), build(RunOptions, None, keywords))


def for_screen(name: str, progress: Progress, **keywords: Any) -> Any:
    """Runs `preview` or a function of `jobs.viewing`, for the plugin's dialogs and layers. It is not for scripts."""
    job = _job(name) if name == "preview" else getattr(import_module(".jobs.viewing", __package__), name)
    operands = {key: _public(keywords.pop(key)) for key in inspect.signature(job).parameters if key in keywords}
    checked = build(CompressOptions if name == "preview" else RunOptions, None, keywords)
    return with_cpu_fallback(lambda run: job(**operands, options=run, progress=progress), checked)
