#!/usr/bin/env bash
# Counts the engine's instructions a frame with callgrind, and fails if a load is over its budget.
# Unlike a time, the count is the same on a busy machine. The budgets are for x86-64 with AVX2.
set -euo pipefail
cd "$(dirname "$0")/.."

declare -rA budgets=([trunk]=225 [full]=245 [amr]=1780 [nb]=250 [relay]=800 [csd]=800)
declare -ri calls=3100 periods=64

cargo build --quiet --locked --release -p nbgw-engine-bench --example frames
declare -i over=0 each
for shape in "${!budgets[@]}"; do
    each=$(valgrind --tool=callgrind --toggle-collect='*load::counted' --callgrind-out-file=/dev/null \
        "${CARGO_TARGET_DIR:-target}/release/examples/frames" "$shape" "$calls" "$periods" 2>&1 |
        awk '/ frames, / { frames = $1 } /Collected/ { total = $4 } END { print frames ? int(total / frames) : 0 }')
    echo "$shape: $each instructions a frame, of ${budgets[$shape]} allowed"
    # Nothing counted would mean that the function's name has changed.
    ((each > 0 && each <= budgets[$shape])) || over=1
done
exit "$over"
