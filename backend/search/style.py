"""The QGIS styles of hits, of a similarity map and of its matching areas."""

from __future__ import annotations

from itertools import pairwise

# Matplotlib's plasma, from clear to nearly opaque, so that the imagery shows where nothing is found.
RAMP = (
    (13, 8, 135, 0), (84, 2, 163, 40), (139, 10, 165, 80), (185, 50, 137, 120),
    (219, 92, 104, 150), (244, 136, 73, 175), (254, 188, 43, 195), (240, 249, 33, 210),
)  # fmt: skip

HITS_STYLE = """<qgis version="3.22.0" styleCategories="Symbology|Labeling" labelsEnabled="1">
<renderer-v2 type="singleSymbol"><symbols><symbol type="fill" name="0" alpha="1"><layer class="SimpleFill" enabled="1">
<prop k="style" v="no"/><prop k="outline_color" v="255,196,0,255"/><prop k="outline_width" v="0.6"/>
</layer></symbol></symbols></renderer-v2>
<labeling type="simple"><settings>
<text-style fieldName="rank" fontSize="10" fontWeight="75" textColor="255,255,255,255" textOpacity="1">
<text-buffer bufferDraw="1" bufferSize="0.8" bufferColor="0,0,0,255" bufferOpacity="1"/></text-style>
<placement placement="1"/><rendering drawLabels="1"/></settings></labeling>
</qgis>
"""

AREAS_STYLE = """<qgis version="3.22.0" styleCategories="Symbology">
<renderer-v2 type="singleSymbol"><symbols><symbol type="fill" name="0" alpha="1"><layer class="SimpleFill" enabled="1">
<prop k="color" v="0,229,255,40"/><prop k="outline_color" v="0,229,255,255"/><prop k="outline_width" v="0.6"/>
</layer></symbol></symbols></renderer-v2>
</qgis>
"""


def vector_style(low: float, high: float) -> str:
    """Graduated. Up to `low` it is clear."""
    edges = [0, *(low + (high - low) * step / (len(RAMP) - 1) for step in range(len(RAMP) - 1)), 1]
    ranges = "".join(
        f'<range lower="{lower:.4f}" upper="{upper:.4f}" symbol="{number}" label="{lower:.2f} to {upper:.2f}" '
        'render="true"/>'
        for number, (lower, upper) in enumerate(pairwise(edges))
    )
    symbols = "".join(
        f'<symbol type="fill" name="{number}" alpha="1"><layer class="SimpleFill" enabled="1">'
        f'<prop k="color" v="{",".join(map(str, colour))}"/><prop k="outline_style" v="no"/></layer></symbol>'
        for number, colour in enumerate(RAMP)
    )
    return (
        '<qgis version="3.22.0" styleCategories="Symbology">\n'
        '<renderer-v2 type="graduatedSymbol" attr="similarity" graduatedMethod="GraduatedColor" symbollevels="0">\n'
        f"<ranges>{ranges}</ranges>\n<symbols>{symbols}</symbols>\n</renderer-v2>\n</qgis>\n"
    )


def raster_style(low: float, high: float) -> str:
    """Pseudocolour, from clear at `low` to nearly opaque at `high`."""
    values = [low + (high - low) * step / (len(RAMP) - 1) for step in range(len(RAMP))]
    items = "".join(
        f'<item value="{value:.4f}" label="{value:.2f}" color="#{red:02x}{green:02x}{blue:02x}" alpha="{alpha}"/>'
        for value, (red, green, blue, alpha) in zip(values, RAMP)
    )
    return (
        '<qgis version="3.22.0" styleCategories="Symbology"><pipe>\n'
        '<rasterrenderer type="singlebandpseudocolor" band="1" opacity="1" alphaBand="-1" '
        f'classificationMin="{low:.4f}" classificationMax="{high:.4f}">\n'
        f'<rastershader><colorrampshader colorRampType="INTERPOLATED" clip="0" minimumValue="{low:.4f}" '
        f'maximumValue="{high:.4f}" labelPrecision="2">{items}</colorrampshader></rastershader>\n'
        "</rasterrenderer></pipe></qgis>\n"
    )
