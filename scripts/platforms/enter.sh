#!/bin/sh
# Usage: enter.sh ROOT COMMAND… Runs a command in a system from debian-root.sh, from the top of this checkout.
# The checkout, its Python and the kernel cache appear at their own paths, so QGIS there uses the host's backend.
# Every mount is private to the command, and ends with it.
set -eu
if [ "$1" != --unshared ]; then
    exec unshare --mount sh "$0" --unshared "$@"
fi
root=$2
shift 2
checkout=$(cd "$(dirname "$0")/../.." && pwd)

share() {
    if [ -d "$1" ]; then
        mkdir -p "$root$1"
    else
        mkdir -p "$root$(dirname "$1")"
        touch "$root$1"
    fi
    mount --rbind "$1" "$root$1"
}

cache="${XDG_CACHE_HOME:-$HOME/.cache}/terrafold"
mkdir -p "$cache"
for path in /proc /dev /tmp "$checkout" "$cache"; do
    share "$path"
done
if [ -x "$checkout/.venv/bin/python" ]; then
    python=$(readlink -f "$checkout/.venv/bin/python")
    prefix=${python%/bin/*}
    if [ "$prefix" != /usr ]; then
        share "$prefix"
    elif [ ! -s "$root$python" ] || [ ! -e "$root/usr/lib/${python##*/}/os.py" ]; then
        share "$python"
        share "/usr/lib/${python##*/}"
    fi
fi
mkdir -p "$root/etc/ssl/certs"
for file in /etc/resolv.conf /etc/hosts /etc/ssl/certs/ca-certificates.crt; do
    cp --dereference --remove-destination "$file" "$root$file"
done
exec chroot "$root" env --chdir="$checkout" --unset=PIP_FIND_LINKS PATH=/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 "$@"
