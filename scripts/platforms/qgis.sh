#!/bin/sh
# Usage: qgis.sh SUITE [SCENE]. Runs the QGIS tests in the QGIS of a Debian suite; or, given a scene, the desktop tour.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
root=$(sh "$here/debian-root.sh" "$1")
if [ -n "${2:-}" ]; then
    scene=$(mktemp /tmp/scene.XXXXXX)  # the other system sees /tmp and this checkout
    trap 'rm -f "$scene"' EXIT
    cp "$2" "$scene"
    sh "$here/enter.sh" "$root" sh scripts/tour.sh "$scene" "build/tour/$1"
else
    sh "$here/enter.sh" "$root" env QT_QPA_PLATFORM=offscreen /opt/qgis-tests/bin/pytest -q tests/qgis
fi
