# shellcheck shell=bash
# What all the scripts share. Source it from bash.

root=$(cd -P -- "$(dirname -- "${BASH_SOURCE[0]}")/../.." >/dev/null && pwd)
support=$root/scripts/support
cache=${XDG_CACHE_HOME:-${HOME:-$root/build}/.cache}/snappetsc

say() { printf 'snappetsc: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }

check_ranks() { [[ $1 =~ ^[1-9][0-9]*$ ]] || die "-n needs a positive number of ranks, not '$1'"; }

# A short name for whatever comes on standard input.
digest() { sha256sum | cut -c1-16; }

# Run a command, and show its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1 </dev/null) && return
    printf '%s\n' "$output" >&2
    return 1
}

# Wait for the lock FILE, and hold it until this shell or subshell ends.
lock() {
    mkdir -p -- "${1%/*}" && exec 9>"$1" || return
    if ! flock -n 9; then
        say "waiting for another set-up to finish"
        flock 9 || say "cannot lock $1; going on without"
    fi
}

# Replace FILE by standard input in one step, since running jobs may be reading it.
replace() { cat >"$1.$$" && chmod "${2:-644}" "$1.$$" && mv -f -- "$1.$$" "$1"; }

# Set up if need be and enter the environment. Takes the options of scripts/env.sh.
enter() {
    local exports
    exports=$(bash "$support/prepare" "$@") || exit
    eval "$exports"
}

# Install those of the Debian PACKAGES that are missing, or say how to and fail.
apt_install() {
    local package missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600)
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if [[ -z ${SNAPPETSC_NO_INSTALL:-} ]] && command -v apt-get >/dev/null &&
        { ((EUID == 0)) || { apt=(sudo -n "${apt[@]}") && sudo -n true 2>/dev/null; }; }; then
        say "installing ${missing[*]}"
        # One unreachable source fails the update, but need not fail the installation.
        quietly "${apt[@]}" update || true
        quietly "${apt[@]}" install -y --no-install-recommends --no-remove "${missing[@]}" && return
    fi
    say "cannot install system packages. On Debian or Ubuntu, run:"
    printf '    sudo apt-get install --no-install-recommends %s\n' "${missing[*]}" >&2
    return 1
}
