# shellcheck shell=bash
# Fetches the guest's parts from this machine's Debian mirror into $guest. Nothing is installed.

readonly tools=$guest/tools

fail() {
    echo "test-nics: $*" >&2
    exit 1
}

# Runs an apt command on lists of its own, which have further suites.
own_apt() {
    "$1" -o "Dir::State::Lists=$guest/apt/lists" -o "Dir::Cache=$guest/apt" \
        -o "Dir::Etc::SourceList=$guest/apt/sources.list" -o Dir::Etc::SourceParts=/dev/null \
        -o APT::Sandbox::User=root "${@:2}"
}

use_suites() {
    local mirror suite
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $(codename)" | sort -u | head -n 1)
    [[ $mirror ]] || fail "this needs Debian, with its mirror among apt's sources"
    mkdir -p "$guest/apt/lists/partial"
    for suite in "$@"; do
        echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg target=Packages] $mirror $suite main"
    done >"$guest/apt/sources.list"
    own_apt apt-get update -qq
}

codename() {
    sed -n 's/^VERSION_CODENAME=//p' /etc/os-release
}

# Unpacks packages into a folder.
unpack() {
    local folder=$1 package
    rm -rf "$folder"
    mkdir -p "$folder"
    (cd "$folder" && own_apt apt-get download -qq "${@:2}")
    for package in "$folder"/*.deb; do
        dpkg-deb --extract "$package" "$folder"
        rm "$package"
    done
}

# QEMU, with what this machine lacks of its libraries, and busybox. The igb device needs QEMU 8.
fetch_tools() {
    [[ ! -d $tools ]] || return 0
    local -a wanted=(qemu-system-x86 qemu-system-common qemu-system-data seabios busybox-static)
    local -a packages
    use_suites "$(codename)"{,-backports}
    mapfile -t packages < <(own_apt apt-get install --simulate --reinstall --no-install-recommends \
        --target-release "$(codename)-backports" "${wanted[@]}" |
        sed -En 's/^Inst (\S+) (\[\S+\] )?\((\S+) .*/\1=\3/p')
    ((${#packages[@]})) || fail "apt cannot resolve ${wanted[*]}"
    unpack "$tools.new" "${packages[@]}"
    [[ -e $tools.new/bin ]] || ln -s usr/bin "$tools.new/bin"
    mv "$tools.new" "$tools"
}

# Leaves in a folder the current kernel of a suite, and the named modules.
fetch_kernel() {
    local folder=$1 suite=$2 release module
    [[ $(cat "$folder/holds" 2>/dev/null) != "${*:2}" ]] || return 0
    use_suites "$suite"
    release=$(own_apt apt-cache depends "linux-image-amd64/$suite" | sed -n 's/.*Depends: linux-image-//p')
    local -a packages=("linux-binary-$release" "linux-modules-$release")
    own_apt apt-cache show "${packages[0]}" &>/dev/null || packages=("linux-image-$release")
    unpack "$folder/all" "${packages[@]}"
    cp "$(find "$folder/all" -name 'vmlinuz*' -type f | head -n 1)" "$folder/vmlinuz"
    rm -rf "$folder/modules"
    mkdir "$folder/modules"
    for module in "${@:3}"; do
        add_module "$folder" "$module"
    done
    rm -rf "$folder/all"
    echo "${*:2}" >"$folder/holds"
}

# Lists a module after those that it needs. One that has no file is built in.
add_module() {
    local copy=$1/modules/${2//-/_}.ko file needed
    file=$(find "$1/all" -name "${2//[-_]/[-_]}.ko*")
    [[ $file && ! -e $copy ]] || return 0
    xz --decompress --force --stdout "$file" >"$copy"
    # The kernel would ask modprobe for this one, and the guest has none.
    [[ $2 != libcrc32c ]] || add_module "$1" crc32c_generic
    for needed in $(tr '\0' '\n' <"$copy" | sed -n 's/^depends=//p' | tr , ' '); do
        add_module "$1" "$needed"
    done
    echo "${copy##*/}" >>"$1/modules/order"
}
