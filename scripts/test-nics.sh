#!/usr/bin/env bash
# Runs the tests of tests/cli/guest/ on real NIC drivers, in QEMU guests under software emulation.
# It needs root and Debian on x86-64. What it fetches is unpacked in the target folder.
#
#   scripts/test-nics.sh [FILTER]   the tests whose names hold FILTER
#
# With NBGW_GATEWAY=PROGRAM the tests judge that gateway, such as an earlier release.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly filter=${1:-guest::}
guest=$(realpath -m "${CARGO_TARGET_DIR:-target}/guest")
# shellcheck source=scripts/guest/fetch.sh
source scripts/guest/fetch.sh

# By kernel: the suite that has it, and the tests' module.
declare -rA suites=([newest]=trixie-backports [oldest]=bullseye)
readonly modules=(virtio_pci virtio_net igb e1000 veth bridge bonding 8021q vrf sctp sch_netem)
readonly programs=(ip bridge tc ethtool)

# Each NIC is cabled to one named far-NAME. Only a tap has several queues; only a hub passes LACP.
readonly zero_copy=virtio-net-pci,mq=on,vectors=10,disable-legacy=on,iommu_platform=on
declare -rA devices=(
    [igb0]=igb [igb1]=igb [e1000]=e1000 [legacy]=virtio-net-pci
    [virtio]=$zero_copy [spare]=$zero_copy
)
declare -rA tap_queues=([virtio]=2 [spare]=5)

# Copies a program into the guest's tree, with its libraries.
add_program() {
    local library
    install -D "$1" "$tree/$2"
    for library in $(ldd "$1" 2>/dev/null | grep -o '/[^ ]*'); do
        [[ -e $tree/$library ]] || install -D "$library" "$tree/$library"
    done
}

# Sets `cabling` to QEMU's arguments, and tells the guest which MAC has which name.
plan_cables() {
    local -i number=0
    local name near far
    cabling=()
    for name in "${!devices[@]}"; do
        number+=1
        near=hubport,hubid=$number far=hubport,hubid=$number
        if [[ -v tap_queues[$name] ]]; then
            near=tap,script=no,downscript=no,vhost=off,ifname=$name,queues=${tap_queues[$name]}
            far=tap,script=no,downscript=no,vhost=off,ifname=far-$name
        fi
        cabling+=(
            -netdev "$near,id=to-$name" -netdev "$far,id=to-far-$name"
            -device "${devices[$name]},id=$name,netdev=to-$name,mac=52:54:00:00:00:0$number,romfile="
            -device "virtio-net-pci,id=far-$name,netdev=to-far-$name,mac=52:54:00:00:01:0$number,romfile="
        )
        printf '%s\n' "52:54:00:00:00:0$number $name" "52:54:00:00:01:0$number far-$name"
    done >"$tree/names"
}

# Runs in a network namespace of its own, which has no route out.
join_taps() {
    local name
    echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
    for name in "$@"; do
        ip link add "br-$name" up type bridge mcast_snooping 0
        ip tuntap add "$name" mode tap multi_queue vnet_hdr
        ip tuntap add "far-$name" mode tap vnet_hdr
        ip link set "$name" master "br-$name" mtu 9000 up
        ip link set "far-$name" master "br-$name" mtu 9000 up
    done
}

# Boots a kernel as the guest of that name, and has it run these tests.
run_guest() {
    local kernel=$guest/$1 log=$guest/$2.log own=$work/$2
    mkdir "$own"
    cp -rl "$tree" "$own/tree"
    cp -r "$kernel/modules" "$own/tree/modules"
    echo "${NBGW_GATEWAY:+NBGW_GATEWAY=other }$tests --ignored --exact --test-threads 1 --color never ${*:3}" >"$own/tree/job"
    (cd "$own/tree" && find . | "$tools/bin/busybox" cpio -o -H newc 2>/dev/null) >"$own/initramfs"
    # The guest's clock counts its instructions, so a slow or busy host does not make it late.
    # It has two NUMA nodes. The second serial port leads to QEMU's monitor, to pull cables with.
    unshare --net bash -c "$(declare -f join_taps); join_taps ${!tap_queues[*]}; exec \"\$@\"" - \
        timeout --foreground 1200 env "LD_LIBRARY_PATH=$tools/usr/lib/x86_64-linux-gnu" \
        "QEMU_MODULE_DIR=$tools/usr/lib/x86_64-linux-gnu/qemu" "$tools/usr/bin/qemu-system-x86_64" \
        -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios" \
        -accel tcg -icount shift=1 -M q35 -smp 3,sockets=3 -m 2048 -nodefaults -display none -no-reboot \
        -object memory-backend-ram,id=m0,size=1G -numa node,memdev=m0,cpus=0-1 \
        -object memory-backend-ram,id=m1,size=1G -numa node,memdev=m1,cpus=2 \
        -monitor "unix:$own/monitor,server,nowait" -serial stdio \
        -serial "unix:$own/monitor,reconnect-ms=500" -serial "file:$log" "${cabling[@]}" \
        -kernel "$kernel/vmlinuz" -initrd "$own/initramfs" \
        -append 'console=ttyS2 loglevel=7 panic=-1 mitigations=off init_on_alloc=0 no_timer_check' \
        </dev/null 2> >(grep -v 'not connected to host network' >&2) |
        tee "$own/console" | sed -u "s/^/$2: /"
    grep -q '^test result: ok' "$own/console" || fail "$2 has failed; its kernel's log is $log"
}

# Starts up to so many guests with a kernel, and deals these tests out among them.
start_guests() {
    local kernel=$1 count=$2 number share
    (($# > 2)) || return 0
    fetch_kernel "$guest/$kernel" "${suites[$kernel]}" "${modules[@]}"
    for ((number = 1; number <= count; number++)); do
        mapfile -t share < <(printf '%s\n' "${@:3}" | sed -n "$number~${count}p")
        ((${#share[@]})) || break
        run_guest "$kernel" "$kernel-$number" "${share[@]}" &
        running+=($!)
    done
}

((EUID == 0)) || fail "this needs root, for a network namespace and its taps"
scripts/install-test-tools.sh
fetch_tools
built=$(cargo test --locked --workspace --test cli --no-run --message-format json-render-diagnostics)
tests=$(grep -o '"executable":"[^"]*/deps/cli-[^"]*' <<<"$built" | cut -d'"' -f4)
readonly tests nbgw=${tests%/deps/*}/nbgw

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
readonly tree=$work/tree
install -D scripts/guest/init "$tree/init"
add_program "$tools/bin/busybox" bin/busybox
for program in "${programs[@]}"; do
    add_program "$(command -v "$program")" "usr/bin/$program"
done
add_program "$tests" "$tests"
add_program "${NBGW_GATEWAY:-$nbgw}" "$nbgw"
add_program "$nbgw" usr/bin/nbgw
plan_cables

chosen=$("$tests" --ignored --list guest:: | sed -n 's/: test$//p' | grep -F -- "$filter") ||
    fail "no test's name holds '$filter'"
mapfile -t on_newest < <(grep -v '^guest::oldest::' <<<"$chosen")
mapfile -t on_oldest < <(grep '^guest::oldest::' <<<"$chosen")
declare -a running=()
# A guest takes one core at most.
start_guests newest 2 "${on_newest[@]}"
start_guests oldest 1 "${on_oldest[@]}"
declare -i failed=0
for job in "${running[@]}"; do
    wait "$job" || failed=1
done
exit "$failed"
