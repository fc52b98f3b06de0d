# shellcheck shell=bash disable=SC2154
# Keep the compiled kernel in the checkout in step with its sources. Part of `prepare`.

kernel_folder=$root/snappetsc/kernel

# What a build depends on. With the compiler in it, a failed build is tried again once there is one.
kernel_state() {
    {
        cat "$root/setup.py" "$kernel_folder"/*.[ch] 2>/dev/null || true
        command -v "${CC:-cc}" || true
        echo "${CC:-} ${CFLAGS:-}"
    } | digest
}

kernel_is_current() {
    local built outcome
    [[ -f $kernel_record ]] && read -r built outcome <"$kernel_record" && [[ $built == "$(kernel_state)" ]] &&
        if [[ $outcome == failed ]]; then [[ ! $stamp -nt $kernel_record ]]; else [[ -f $kernel ]]; fi
}

build_kernel() (
    lock "$kernel_record.lock"
    ! kernel_is_current || exit 0
    state=$(kernel_state) outcome=compiled
    say "compiling the kernel"
    # Built aside and renamed, because writing over a library crashes the jobs that have it loaded.
    scratch=$(mktemp -d "$root/build/kernel/scratch.XXXXXX")
    trap 'rm -rf -- "$scratch"' EXIT
    cd -- "$root" || exit
    "$venv/bin/python" setup.py -q build_ext --build-lib "$scratch" --build-temp "$scratch" \
        >"$kernel_record.log" 2>&1 </dev/null || true
    if ! mv -f -- "$scratch/${kernel#"$root"/}" "$kernel" 2>/dev/null; then
        outcome=failed
        rm -f -- "$kernel"
    fi
    echo "$state $outcome" | replace "$kernel_record"
)

update_kernel() {
    local kernel=$kernel_folder/_kernel$suffix kernel_record=$root/build/kernel/_kernel$suffix.state
    if [[ ! -w $root ]]; then
        kernel_is_current || say "warning: cannot bring the kernel up to date, since $root is read-only"
    elif [[ ! -f $kernel_folder/_kernel.c ]]; then
        rm -f -- "$kernel"
        say "warning: the kernel's source is missing, so sweeps run on NumPy"
    else
        kernel_is_current || build_kernel
        [[ -f $kernel ]] || say "warning: the kernel did not compile, so sweeps run on NumPy; see $kernel_record.log"
    fi
}
