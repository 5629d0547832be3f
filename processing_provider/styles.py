"""Carries a raster layer's style through an archive. Only the renderer travels: it holds no path or expression."""

from __future__ import annotations

from collections import deque
from typing import Any

from qgis import core
from qgis.core import QgsProcessingLayerPostProcessorInterface
from qgis.PyQt.QtXml import QDomDocument

STYLE_LIMIT = 200_000  # characters


def style_of(layer: Any) -> str:
    document = QDomDocument()
    root = document.createElement("pipe")
    document.appendChild(root)
    if layer.renderer():
        layer.renderer().writeXml(document, root)
    text = document.toString(-1)
    return text if layer.renderer() and len(text) <= STYLE_LIMIT else ""


def apply_style(layer: Any, style: str) -> bool:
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


class _Restyle(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, style: str) -> None:
        super().__init__()
        self._style = style

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        apply_style(layer, self._style)


_alive: deque[_Restyle] = deque(maxlen=10_000)  # Processing does not keep the Python half of a post-processor


def restyle_on_load(context: Any, path: str, style: str) -> None:
    if style and context.willLoadLayerOnCompletion(path):
        _alive.append(_Restyle(style))
        context.layerToLoadOnCompletionDetails(path).setPostProcessor(_alive[-1])
