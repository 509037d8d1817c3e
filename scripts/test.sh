#!/usr/bin/env bash
# Installs what the tests need, and runs them all. Arguments go to `cargo test`.
#
# Tests of XDP need root, and those of recorded traffic need its folder in NBGW_CORPUS. A test that
# lacks something prints SKIPPED; with CI set, it fails for anything but the recordings.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/install-test-tools.sh
cargo test --locked --workspace --no-fail-fast "$@"
