"""Points, polygons, tables of coordinates and regions, and where they lie on a raster or on Earth."""
