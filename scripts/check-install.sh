#!/usr/bin/env bash
# Tries both ways to install, in a temporary folder and with nothing installed on this machine:
# `cargo install --git` of the files as they stand, and the Debian package of that same program.
#
#   scripts/check-install.sh [--profile NAME]
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "check-install: $*" >&2
    exit 1
}

[[ $# == 0 || ($# == 2 && $1 == --profile) ]] || fail "usage: scripts/check-install.sh [--profile NAME]"
readonly profile=${2:-release} checkout=$PWD
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export CARGO_TARGET_DIR
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# A plain relay has no jitter buffer to empty, and loses a frame only in a stall of a second. Even
# that earns another try, which corruption does not.
carry_calls() {
    for _ in 1 2 3; do
        if "$1" bench --loopback --scenario relay --calls 2 --seconds 0.3 --json >bench.json; then
            grep -Eq '"frames_sent": *[1-9]' bench.json || break
            echo "$1 carries calls"
            return
        fi
        grep -Eq '"frames_corrupt": *0' bench.json || break
    done
    fail "$1 bench failed: $(cat bench.json)"
}

# A repository of its own, since the checkout may be shallow or have changes. The fixed path keeps
# Cargo to one clone of it.
readonly repository=$CARGO_TARGET_DIR/tmp/nbgw.git
rm -rf "$repository"
git init --quiet --bare "$repository"
snapshot() {
    git -C "$checkout" --git-dir "$repository" --work-tree . \
        -c user.name=nbgw -c user.email=root@localhost -c commit.gpgsign=false "$@"
}
snapshot add --all
snapshot commit --quiet --message Snapshot
# Cargo takes its clones never to change, and would install an earlier build of the checkout.
mapfile -t members < <(cd "$checkout" && cargo tree --locked --workspace --depth 0 --prefix none |
    awk 'NF { print "--package=" $1 }')
(cd "$checkout" && cargo clean --quiet --profile "$profile" "${members[@]}")
cargo install --quiet --locked --profile "$profile" --root cargo --git "file://$repository" nbgw
carry_calls cargo/bin/nbgw

package=$("$checkout/scripts/package.sh" --binary cargo/bin/nbgw)
dpkg-deb --extract "$package" deb
carry_calls deb/usr/bin/nbgw
deb/usr/bin/nbgw check --config deb/etc/nbgw/nbgw.toml
[[ $(zcat deb/usr/share/man/man1/nbgw-run.1.gz) == *'\-\-config'* ]] || fail "no man page for run"
# shellcheck disable=SC2016
offered=$(bash -c 'source "$0"; COMP_WORDS=(nbgw ben) COMP_CWORD=1; _nbgw nbgw ben nbgw; echo "$COMPREPLY"' \
    deb/usr/share/bash-completion/completions/nbgw)
[[ $offered == bench ]] || fail "bash completes 'nbgw ben' to '$offered'"

# systemd-analyze wants the unit's programs to exist, and passes over a bad line with a warning.
sed "s|=/usr/bin/nbgw|=$work/deb/usr/bin/nbgw|" deb/lib/systemd/system/nbgw.service >nbgw.service
complaints=$(systemd-analyze verify --man=no ./nbgw.service 2>&1) || fail "$complaints"
[[ $complaints != *nbgw.service* ]] || fail "$complaints"
echo "$package is sound"
