#!/bin/sh
# Usage: debian-root.sh SUITE [arm64]. Prints the folder of a small Debian system, and makes it if it is not there.
# A native one has QGIS, Xvfb and the test runner. An arm64 one has only Python, unpacked for QEMU.
set -eu
suite=$1 foreign=${2:-}
root="${TERRAFOLD_ROOTS:-/var/cache/terrafold-roots}/$suite${foreign:+-$foreign}"
echo "$root"
[ ! -e "$root/ready" ] || exit 0
exec >&2
here=$(cd "$(dirname "$0")" && pwd)
sh "$here/../system-packages.sh" debootstrap
# The host's own mirror; on another distribution, debootstrap's default.
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
rm -rf --one-file-system "$root"
mkdir -p "$root"

# "sid" names debootstrap's script, since an older debootstrap does not know newer suites.
if [ -n "$foreign" ]; then
    debootstrap --variant=minbase --arch="$foreign" --foreign --include=python3,libstdc++6,libexpat1 \
        "$suite" "$root" "$mirror" sid >"$root.log"
    for package in "$root"/var/cache/apt/archives/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar --extract --keep-directory-symlink --directory "$root"
    done
else
    unshare --mount debootstrap --variant=minbase --include=ca-certificates "$suite" "$root" "$mirror" sid >"$root.log"
    printf 'force-unsafe-io\npath-exclude /usr/share/doc/*\npath-exclude /usr/share/man/*\n' \
        >"$root/etc/dpkg/dpkg.cfg.d/small"
    # Testing's index is valid for a week, and a cached mirror may be older. Its signature is still checked.
    sh "$here/enter.sh" "$root" env DEBIAN_FRONTEND=noninteractive sh -ec '
        apt-get update --quiet --option Acquire::Check-Valid-Until=false
        apt-get install --quiet --yes --no-install-recommends \
            qgis python3-qgis python3-gdal python3-venv gdal-bin xvfb xauth fonts-dejavu-core
        apt-get clean' >>"$root.log"
    sh "$here/enter.sh" "$root" sh -ec '
        python3 -m venv --system-site-packages /opt/qgis-tests
        /opt/qgis-tests/bin/pip install --quiet pytest pytest-qgis pytest-qt'
fi
touch "$root/ready"
