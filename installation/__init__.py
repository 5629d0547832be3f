"""Installs the backend's environment. QGIS and the backend both import this, so it uses only Python 3.9's library."""
