"""The QGIS style of a layer of hits: bright outlines, labelled with their rank."""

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
