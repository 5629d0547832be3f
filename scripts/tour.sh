#!/bin/sh
# Usage: tour.sh SCENE [FOLDER]. Walks through the plugin in the real QGIS desktop and saves screenshots.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
sh "$root/scripts/system-packages.sh" xvfb
mkdir -p "${2:-$root/build/tour/host}"
pictures=$(cd "${2:-$root/build/tour/host}" && pwd)
home=$(mktemp -d)
trap 'rm -rf "$home"' EXIT
export PATH="/usr/bin:$PATH" XDG_DATA_HOME="$home" XDG_CONFIG_HOME="$home" XDG_RUNTIME_DIR="$home"
export TOUR_PICTURES="$pictures" TOUR_PYTHON="$root/.venv/bin/python" TOUR_FOLDER="${TMPDIR:-/tmp}/imagery"
mkdir "$TOUR_FOLDER"
trap 'rm -rf "$home" "$TOUR_FOLDER"' EXIT
cp "$1" "$TOUR_FOLDER/landsat.tif"
mkdir -p "$home/QGIS/QGIS3/profiles/default/python/plugins"
# QGIS would fetch its news and missing fonts. The feed's key differs between versions.
mkdir -p "$home/QGIS/QGIS3/profiles/default/QGIS"
cat >"$home/QGIS/QGIS3/profiles/default/QGIS/QGIS3.ini" <<'INI'
[core]
NewsFeed\httpsfeedqgisorg\disabled=true
[app]
news-feed\items\httpsfeedqgisorg\disabled=true
[fonts]
downloadMissingFonts=false
INI
python3 "$root/scripts/package.py" >/dev/null
python3 -m zipfile --extract "$root"/dist/terrafold-*.zip "$home/QGIS/QGIS3/profiles/default/python/plugins"
timeout 900 xvfb-run --auto-servernum --server-args="-screen 0 1280x800x24" qgis --nologo --noversioncheck \
    --code "$root/scripts/tour.py"
[ -e "$TOUR_FOLDER/ended" ]
echo "The tour ended without a Python error. Its pictures are in $pictures."
