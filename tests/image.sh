#!/usr/bin/env bash
# Builds the image with whichever of docker, podman and buildah works. Then runs `check`, and a batch as another user.
set -euo pipefail
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
install -d -m 1777 "$scratch/data"
cp examples/jobs.csv "$scratch/data"
stranger=4321

# With no registry in reach, this machine's Debian release stands in for both of the Dockerfile's bases.
make_bases() {
    local sources
    sources=$(find /etc/apt/sources.list /etc/apt/sources.list.d -size +0 \( -name '*.list' -o -name '*.sources' \) 2>/dev/null | head -1 || true)
    # shellcheck disable=SC1091
    mmdebstrap --quiet --variant=apt --include=python3-venv,python3-dev,python-is-python3,g++,ca-certificates \
        "$(. /etc/os-release && echo "$VERSION_CODENAME")" "$scratch/base.tar" ${sources:+"$sources"}
    local base
    base=$(buildah from scratch)
    buildah add -q "$base" "$scratch/base.tar" /
    # pip inside must reach the index that it does outside.
    python3 -m pip config list | { grep -E '^[^=]*\.(index-url|trusted-host)=' || true; } |
        sed -E "s/^[^.]*\.([^=]*)='(.*)'/\1 = \2/" | sort -u -t= -k1,1 | sed '1i [global]' >"$scratch/pip.conf"
    buildah copy -q "$base" "$scratch/pip.conf" /etc/pip.conf
    buildah copy -q "$base" /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
    buildah config --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$base"
    buildah commit -q --rm "$base" gpurare-stand-in
    for name in $(awk '$1 == "FROM" { print $2 }' Dockerfile); do buildah tag gpurare-stand-in "$name"; done
}

engine=$(for name in docker podman; do "$name" info >/dev/null 2>&1 && echo "$name" && break; done || true)
if [ -n "$engine" ]; then
    "$engine" build -t gpurare .
    run() { "$engine" run --rm --user "$1" -v "$scratch/data:/data" gpurare "${@:2}"; }
elif command -v buildah >/dev/null; then
    export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
    # A store of its own, so that a stand-in never hides a real base from a later build.
    buildah() { command buildah --root "$scratch/store" --runroot "$scratch/run" "$@"; }
    make_bases
    buildah build -q --pull-never -t gpurare .
    container=$(buildah from --pull-never gpurare)
    run() { buildah run --user "$1" -v "$scratch/data:/data" "$container" gpurare "${@:2}"; }
else
    echo "test-image needs docker, podman, or buildah with mmdebstrap" >&2
    exit 1
fi

run 1000 check --backend cpu
run "$stranger" batch jobs.csv -o results.csv --seed 1
test "$(wc -l <"$scratch/data/results.csv")" -gt 1
echo "The image passed, built with ${engine:-buildah on a stand-in base}."
