"""An archive as other tools see it: a GeoTIFF, over HTTP or in rasterio, and a dataset of xarray."""
