"""Styles outputs, and carries a raster's renderer through an archive: it holds no path or expression."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

from qgis import core
from qgis.core import QgsProcessingLayerPostProcessorInterface
from qgis.PyQt.QtXml import QDomDocument

STYLE_LIMIT = 200_000  # characters


def style_of(layer: Any) -> str:
    """A raster layer's renderer as XML. Empty if it has none, or if that is longer than STYLE_LIMIT."""
    document = QDomDocument()
    root = document.createElement("pipe")
    document.appendChild(root)
    if layer.renderer():
        layer.renderer().writeXml(document, root)
    text = document.toString(-1)
    return text if layer.renderer() and len(text) <= STYLE_LIMIT else ""


def apply_style(layer: Any, style: str) -> bool:
    """Sets the renderer from `style_of`'s XML. False, and no change, for an unknown kind or for XML with a DTD."""
    document = QDomDocument()
    if style and "<!" not in style:
        document.setContent(style)
    element = document.documentElement().firstChildElement("rasterrenderer")
    kinds = {
        "multibandcolor": "QgsMultiBandColorRenderer",
        "paletted": "QgsPalettedRasterRenderer",
        "singlebandgray": "QgsSingleBandGrayRenderer",
        "singlebandpseudocolor": "QgsSingleBandPseudoColorRenderer",
        "hillshade": "QgsHillshadeRenderer",
        "contour": "QgsRasterContourRenderer",
    }
    if element.attribute("type") not in kinds:
        return False
    layer.setRenderer(getattr(core, kinds[element.attribute("type")]).create(element, layer.dataProvider()))
    return True


class _AfterLoading(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, action: Callable[[Any], object]) -> None:
        super().__init__()
        self._action = action

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        self._action(layer)


_alive: deque[_AfterLoading] = deque(maxlen=10_000)  # Processing does not keep the Python half of a post-processor


def after_loading(context: Any, path: str, action: Callable[[Any], object]) -> None:
    """Calls `action` with the layer, if Processing is to load the output at `path`."""
    if path and context.willLoadLayerOnCompletion(path):
        _alive.append(_AfterLoading(action))
        context.layerToLoadOnCompletionDetails(path).setPostProcessor(_alive[-1])


def own_style_on_load(context: Any, path: str) -> None:
    """Processing does not look for the .qml beside an output."""
    after_loading(context, path, lambda layer: layer.loadDefaultStyle())


def skip_loading(context: Any, path: str) -> None:
    """For an optional output that was not written."""
    pending = context.layersToLoadOnCompletion()
    context.setLayersToLoadOnCompletion({own: details for own, details in pending.items() if own != path})
