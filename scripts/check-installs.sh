#!/bin/sh
# Usage: check-installs.sh PYTHON. Runs the main job outside the checkout from each way of installing:
# the zip in an empty QGIS profile with the backend that set-up makes, a wheel, and pip's git install of HEAD.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
gdal_create -q -outsize 300 200 -bands 3 -ot UInt16 -burn 900 -a_srs EPSG:32633 -a_ullr 0 2000 3000 0 flat.tif
gdal_translate -q -srcwin -40 -30 400 300 -r cubic -outsize 500 400 flat.tif scene.tif

echo "== the zip"
"$1" "$root/scripts/first_install.py" scene.tif

git clone --quiet "$root" clone
"$1" -m venv plain
plain/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./clone
for source in wheels/*.whl "git+file://$root"; do
    echo "== $source"
    plain/bin/pip uninstall --quiet --yes terrafold 2>/dev/null
    plain/bin/pip install --quiet "$source" ${TORCH:+"$TORCH"}
    plain/bin/terrafold compress scene.tif scene.tfold --psnr 50
    plain/bin/terrafold decompress scene.tfold decoded.tif
done
