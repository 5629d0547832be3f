"""What the command, the API and Processing are derived from. QGIS imports it, so it needs only Python 3.9's library."""
