#!/usr/bin/env bash
# Put Debian 12's Python for aarch64 in FOLDER/root, and the REQUIREMENTs' wheels in FOLDER/site.
#   aarch64.sh FOLDER REQUIREMENT...
# apt keeps its state in FOLDER, so this needs no root, and installs nothing on the machine.
set -euo pipefail
folder=$1
shift

mkdir -p "$folder"/{lists,cache/archives}/partial "$folder/root"
touch "$folder/status"
apt-get() {
    command apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 \
        -o Dir::State::Lists="$folder/lists" -o Dir::State::Status="$folder/status" \
        -o Dir::Cache="$folder/cache" -o Debug::NoLocking=true "$@"
}
apt-get update
apt-get install -y --download-only --no-install-recommends python3.11 libstdc++6 zlib1g libgomp1
for package in "$folder"/cache/archives/*.deb; do
    dpkg-deb --extract "$package" "$folder/root"
done

platforms=(--platform manylinux2014_aarch64)
for minor in {17..36}; do # pip takes no older glibc for granted
    platforms+=(--platform "manylinux_2_${minor}_aarch64")
done
python -m pip install --quiet --target "$folder/site" --only-binary :all: --no-compile \
    --python-version 3.11 "${platforms[@]}" "$@"
