#!/usr/bin/env bash
# Installs, from Debian's packages, whatever is missing of the tools that judge nbgw's output and
# of the peers that it is tested with; and schemathesis from PyPI, into target/test-tools. Where that
# cannot be done, the tests that need one are skipped.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly packages=(
    bsdutils curl dpkg-dev erlang-dev erlang-megaco espeak-ng ethtool ffmpeg g++ gcc git iproute2 iputils-ping
    libopencore-amrnb0 libopencore-amrwb0 libosmo-mgcp-client-dev libvo-amrwbenc0
    libosmocore-dev nftables openssl osmo-mgw procps prometheus python3-venv rtpengine-daemon systemd tmux tshark util-linux valgrind
)
# The tests start these with configurations of their own. As services they would listen on the network.
declare -rA services=(
    [erlang-megaco]="epmd.service epmd.socket"
    [nftables]=nftables.service
    [osmo-mgw]=osmo-mgw.service
    [prometheus]=prometheus.service
    [rtpengine-daemon]=rtpengine-daemon.service
)

readonly schemathesis=4.32.5 tools=target/test-tools

install_schemathesis() {
    [[ $("$tools/bin/schemathesis" --version 2>/dev/null) == *" $schemathesis" ]] && return
    echo "Installing schemathesis"
    python3 -m venv --clear "$tools" &&
        "$tools/bin/pip" install -q --disable-pip-version-check "schemathesis==$schemathesis" ||
        echo "For every test to run, install schemathesis into $tools" >&2
}
# Last, since it may need one of the packages.
trap install_schemathesis EXIT

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian. For every test to run, install the like of: ${packages[*]}" >&2
    exit 0
fi

declare -a missing=() sudo=()
for package in "${packages[@]}"; do
    [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *'ok installed' ]] ||
        missing+=("$package")
done
((${#missing[@]})) || exit 0

if ((EUID != 0)); then
    if ! command -v sudo >/dev/null || ! sudo -v; then
        echo "For every test to run, install as root: ${missing[*]}" >&2
        exit 0
    fi
    sudo=(sudo)
fi

echo "Installing ${missing[*]}"
if [[ -d /run/systemd/system ]]; then
    for package in "${missing[@]}"; do
        for unit in ${services[$package]:-}; do
            systemctl cat "$unit" &>/dev/null || "${sudo[@]}" systemctl mask "$unit"
        done
    done
fi
"${sudo[@]}" apt-get update -qq
"${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends "${missing[@]}"
