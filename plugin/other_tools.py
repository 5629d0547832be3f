"""Fits archives to the algorithms of other providers, where Processing's Python code allows it.

The GDAL algorithms and `processing.run` take an archive's name for a layer, and fail if its pixels could not be read.
GDAL's programs get a view without overviews: those are lossy, and GDAL would resample a coarser output from them.
Processing has no hook for any of this, so its methods are wrapped while the plugin is loaded.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingUtils,
    QgsProject,
    QgsRasterLayer,
)

from ..processing_provider.algorithm import Algorithm, Values
from ..processing_provider.archive_names import archive_of, backend_name, is_archive, viewed
from ..processing_provider.client import BackendError
from ..processing_provider.settings import tr
from ..processing_provider.views import VIEWS

Method = Callable[..., Any]
KEEPING = ("gdalbuildvrt", "gdal_edit", "gdaladdo")  # these keep the path of their input, or change that file


def _open(name: str, overviews: bool = True) -> str:
    try:
        return VIEWS.open(name, overviews)
    except BackendError as error:
        raise QgsProcessingException(str(error)) from None


def _as_view(value: Any, context: Any, archives: list[str] | None) -> Any:
    """A layer stays, unless it is not on the view of its archive as that is now. Adds to `archives`.

    Without that list, any view will do: dialogs check their values at every change, and must not wait for the backend.
    """
    if isinstance(value, list):
        return [_as_view(item, context, archives) for item in value]
    layer = QgsProcessingUtils.mapLayerFromString(value, context, False) if isinstance(value, str) else value
    if isinstance(layer, QgsRasterLayer):
        name = archive_of(layer)
        source = layer.source()
    else:
        is_name = isinstance(value, str) and layer is None and is_archive(backend_name(value))
        name = backend_name(value) if is_name else ""
        source = value
    if not name or (archives is None and source in viewed):
        return value
    view = _open(name)
    if archives is not None:
        archives.append(viewed[view])
    return value if view == source else view


def _with_views(algorithm: Any, parameters: Values, context: Any, archives: list[str] | None) -> Values:
    rasters = [own.name() for own in algorithm.parameterDefinitions() if own.type() in ("raster", "multilayer")]
    return {key: _as_view(value, context, archives) if key in rasters else value for key, value in parameters.items()}


def _reading(archives: list[str], run: Callable[[], Any]) -> Any:
    """QGIS's own algorithms take pixels that cannot be read for nodata, and go on after a GDAL program has failed."""
    start = VIEWS.failures()
    result = run()
    if problem := VIEWS.failure_since(start, archives):
        raise QgsProcessingException(tr("The output is incomplete. {0}").format(problem))
    return result


def _check(original: Method, algorithm: Any, parameters: Values, context: Any) -> Any:
    try:
        return original(algorithm, _with_views(algorithm, parameters, context, None), context)
    except QgsProcessingException as error:
        return False, str(error)


def _process(original: Method, algorithm: Any, parameters: Values, context: Any, feedback: Any) -> Any:
    archives: list[str] = []
    parameters = _with_views(algorithm, parameters, context, archives)
    return _reading(archives, lambda: original(algorithm, parameters, context, feedback))


def _run_program(original: Method, commands: list[Any], *rest: Any, **named: Any) -> Any:
    for path, name in list(viewed.items()):
        if any(path in str(word) for word in commands) and not str(commands[0]).startswith(KEEPING):
            exact = _open(name, overviews=False)
            commands = [str(word).replace(path, exact) for word in commands]
    return original(commands, *rest, **named)


def _run_from_script(original: Method, algOrName: Any, parameters: Values, *rest: Any, **named: Any) -> Any:
    algorithm = (
        QgsApplication.processingRegistry().algorithmById(algOrName) if isinstance(algOrName, str) else algOrName
    )
    archives: list[str] = []
    if algorithm is not None and not isinstance(algorithm, Algorithm) and isinstance(parameters, dict):
        context = named.get("context")
        if context is None and len(rest) > 2:  # after onFinish and feedback
            context = rest[2]
        if context is None:
            context = QgsProcessingContext()
            context.setProject(QgsProject.instance())
        with_views = _with_views(algorithm, parameters, context, archives)
        parameters = with_views if archives else parameters
    return _reading(archives, lambda: original(algOrName, parameters, *rest, **named))


def wrap_processing() -> Callable[[], None]:
    """Returns what undoes it."""
    undo = ExitStack()

    def wrap(owner: Any, name: str, wrapper: Method) -> None:
        own = vars(owner).get(name)
        original = getattr(owner, name)
        if own is None:  # inherited
            undo.callback(delattr, owner, name)
        else:
            undo.callback(setattr, owner, name, own)

        def wrapped(*arguments: Any, **named: Any) -> Any:
            return wrapper(original, *arguments, **named)

        setattr(owner, name, staticmethod(wrapped) if isinstance(own, staticmethod) else wrapped)

    with suppress(ImportError, AttributeError):  # without these, the tools still take a layer
        from processing.algs.gdal.GdalAlgorithm import GdalAlgorithm
        from processing.algs.gdal.GdalUtils import GdalUtils
        from processing.core.Processing import Processing

        wrap(GdalAlgorithm, "checkParameterValues", _check)
        wrap(GdalAlgorithm, "processAlgorithm", _process)
        wrap(GdalUtils, "runGdal", _run_program)
        wrap(Processing, "runAlgorithm", _run_from_script)
    return undo.close
