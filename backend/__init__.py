"""Everything that runs outside QGIS. `api` is the one door."""
