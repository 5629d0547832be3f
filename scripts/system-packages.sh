#!/bin/sh
# Usage: system-packages.sh python|qgis PYTHON, or system-packages.sh debootstrap|qemu|xvfb.
# Installs with apt whatever of that is missing.
set -eu
missing=""
case $1 in
python | qgis)
    "$2" -c "import ensurepip" 2>/dev/null || missing="python3 python3-venv"
    ;;
debootstrap)
    command -v debootstrap >/dev/null || missing="debootstrap debian-archive-keyring"
    ;;
xvfb)
    command -v xvfb-run >/dev/null && command -v xauth >/dev/null || missing="xvfb xauth"
    ;;
qemu)
    command -v qemu-aarch64-static >/dev/null || missing=qemu-user-static
    ;;
esac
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
