#!/bin/sh
# Usage: system-packages.sh python|qgis PYTHON. Installs with apt whatever of that is missing.
set -eu
missing=""
"$2" -c "import ensurepip" 2>/dev/null || missing="python3 python3-venv"
if [ "$1" = qgis ]; then
    "$2" -c "import qgis.core, osgeo.gdal" 2>/dev/null || missing="$missing python3-qgis python3-gdal"
    command -v qgis_process >/dev/null || missing="$missing qgis"
    command -v gdal_translate >/dev/null || missing="$missing gdal-bin"
fi
[ -n "$missing" ] || exit 0
if ! command -v apt-get >/dev/null; then
    echo "This system has no apt. Install these yourself, then run make again: $missing" >&2
    exit 1
fi
as_root=""
[ "$(id -u)" -eq 0 ] || as_root=sudo
$as_root apt-get update --quiet
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends $missing
