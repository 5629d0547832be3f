#!/bin/sh
# Decodes the golden archives on 64-bit ARM under QEMU, with the core's packages alone.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
cd "$here/../.."
sh scripts/system-packages.sh qemu
root=$(sh "$here/debian-root.sh" trixie arm64)
python=$(readlink -f "$root/usr/bin/python3")
.venv/bin/python -m uv pip install --quiet --system-certs --only-binary :all: --python .venv/bin/python \
    --target "$root/packages" --python-platform aarch64-manylinux_2_28 --python-version "${python##*python}" \
    --requirements requirements-core.txt pytest
ln -sfn "$PWD" "$root/packages/terrafold"
# QEMU's default processor authenticates pointers, which is very slow to emulate.
PYTHONPATH="$root/packages" NUMBA_CACHE_DIR="$root/kernels" qemu-aarch64-static -cpu neoverse-n1 -L "$root" "$python" \
    -m pytest -q tests/backend/test_golden.py -k decode_as_they_always_did
