#!/usr/bin/env bash
# Fuzzes the parsers and the engine, on stable Rust with overflow checks and no sanitizer.
#
#   scripts/fuzz.sh SECONDS [TARGET...]   runs each target for so long, JOBS at a time (default: one a core)
#   scripts/fuzz.sh --check               rustfmt and clippy
#
# The corpus grows in fuzz/corpus. An input that fails is saved in fuzz/artifacts/TARGET, the run fails, and
# `target/fuzz/debug/TARGET FILE` runs it again.
set -euo pipefail
cd "$(dirname "$0")/../fuzz"

fail() {
    echo "fuzz: $*" >&2
    exit 1
}

[[ ${1:-} == --check || ${1:-} =~ ^[1-9][0-9]*$ ]] ||
    fail "usage: scripts/fuzz.sh SECONDS [TARGET...] | --check"
# libFuzzer comes as C++ source in its crate.
command -v c++ >/dev/null || ../scripts/install-test-tools.sh
command -v c++ >/dev/null || fail "libFuzzer needs a C++ compiler: install g++"

cp ../Cargo.lock .
CARGO_TARGET_DIR=$(cd .. && realpath -m "${CARGO_TARGET_DIR:-target}/fuzz")
export CARGO_TARGET_DIR RUSTC_WRAPPER=$PWD/instrument.sh

if [[ $1 == --check ]]; then
    cargo fmt --check
    cargo clippy --quiet -- -D warnings
    exit
fi

declare -ri seconds=$1
declare -a targets=("${@:2}")
((${#targets[@]})) || mapfile -t targets < <(basename -s .rs fuzz_targets/*.rs)
cargo build "${targets[@]/#/--bin=}"

# One row of the table. A shared core shows as fewer CPU seconds.
fuzz() {
    local -r target=$1 log=artifacts/$1.log TIMEFORMAT='cpu: %U %S'
    local verdict=
    mkdir -p "corpus/$target" "artifacts/$target"
    {
        time "$CARGO_TARGET_DIR/debug/$target" "corpus/$target" -artifact_prefix="artifacts/$target/" \
            -max_total_time="$seconds" -timeout=60 -print_final_stats=1
    } &>"$log" || verdict="  FAILED: see fuzz/$log"
    awk -v target="$target" -v verdict="$verdict" '
        /^stat::number_of_executed_units/ { executions = $2 }
        $3 == "cov:" { edges = $4 }
        $1 == "cpu:" { cpu = $2 + $3 }
        END { printf "%-16s %12d %8d %6d%s\n", target, executions, edges, cpu, verdict }' "$log"
    [[ -z $verdict ]]
}
export -f fuzz
export seconds

printf '%-16s %12s %8s %6s\n' target executions edges 'CPU s'
printf '%s\n' "${targets[@]}" | xargs -P "${JOBS:-$(nproc)}" -I{} bash -c 'fuzz "$1"' - {}
