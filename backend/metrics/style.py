"""The QGIS style of an error map."""

from __future__ import annotations

RAMP = ("#000004", "#57106e", "#bc3754", "#f98e09", "#fcffa4")  # matplotlib's "inferno", as in the report


def error_map_style(largest: float) -> str:
    """The text of a .qml file, whose colours run from no error to `largest`."""
    top = largest or 1.0
    stops = [(top * index / (len(RAMP) - 1), colour) for index, colour in enumerate(RAMP)]
    items = "".join(
        f'<item value="{value!r}" label="{value:.4g}" color="{colour}" alpha="255"/>' for value, colour in stops
    )
    return (
        '<qgis version="3.22.0" styleCategories="Symbology"><pipe>'
        f'<rasterrenderer type="singlebandpseudocolor" band="1" opacity="1" '
        f'classificationMin="0" classificationMax="{top!r}">'
        f'<rastershader><colorrampshader colorRampType="INTERPOLATED" minimumValue="0" maximumValue="{top!r}">{items}'
        "</colorrampshader></rastershader></rasterrenderer></pipe></qgis>\n"
    )
