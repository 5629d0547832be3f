#!/bin/sh
# Usage: tour.sh SCENE [FOLDER]. Walks through the plugin in the real QGIS desktop and saves the guide's screenshots.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
home=$(mktemp -d)
trap 'rm -rf "$home"' EXIT
export PATH="/usr/bin:$PATH" XDG_DATA_HOME="$home" XDG_CONFIG_HOME="$home" XDG_RUNTIME_DIR="$home"
export TOUR_PICTURES="${2:-$root/docs/images}" TOUR_PYTHON="$root/.venv/bin/python" TOUR_FOLDER="${TMPDIR:-/tmp}/imagery"
mkdir "$TOUR_FOLDER"
trap 'rm -rf "$home" "$TOUR_FOLDER"' EXIT
cp "$1" "$TOUR_FOLDER/landsat.tif"
mkdir -p "$home/QGIS/QGIS3/profiles/default/python/plugins"
python3 "$root/scripts/package.py" >/dev/null
python3 -m zipfile --extract "$root"/dist/terrafold-*.zip "$home/QGIS/QGIS3/profiles/default/python/plugins"
xvfb-run --auto-servernum --server-args="-screen 0 1280x800x24" qgis --nologo --noversioncheck --code "$root/scripts/tour.py"
