# shellcheck shell=bash disable=SC2154
# Find or install a Python with PETSc, and lay a private environment over it. Part of `prepare`.

# Print the folders that PYTHON takes its packages from.
site_folders() {
    "$1" -c 'import os, site
user = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
print(*filter(os.path.isdir, user + site.getsitepackages()), sep="\n")' 2>/dev/null
}

# Succeed if PYTHON has working bindings for $build. Sets $base and $bindings, or $complaint.
probe() {
    local errors=$cache/probe.log
    if bindings=$(timeout -k 5 120 "$1" "$support/probe.py" "$build" 2>"$errors" </dev/null | tail -n 1); then
        base=$1
    else
        complaint="$1: $(tail -n 1 "$errors")"
        return 1
    fi
}

# Try the Pythons given on Debian's PETSc, where PETSC_DIR and SLEPC_DIR choose the scalar type.
probe_debian() {
    local python petsc slepc
    for petsc in /usr/lib/petscdir/petsc[0-9].*/*-"$build"; do
        slepc=${petsc//petsc/slepc}
        [[ -d $petsc && -d $slepc ]] || continue
        for python; do
            if PETSC_DIR=$petsc SLEPC_DIR=$slepc PETSC_ARCH='' probe "$python"; then
                # Bindings of the user's own, which ignore these variables, were tried before.
                [[ $bindings == "$petsc"/* ]] || continue
                export PETSC_DIR=$petsc SLEPC_DIR=$slepc PETSC_ARCH=''
                return
            fi
        done
    done
    return 1
}

# The user's own PETSc comes first, then Debian's as it stands, and only then an installation.
choose_python() {
    local python complaint='' pythons=("${candidates[@]}")
    local debian_packages=(python3-{petsc4py,slepc4py}{,-"$build"} python3-mpi4py openmpi-bin)
    for python in "${pythons[@]}"; do
        # Debian's default build is entered like the other, so that C programs find PETSC_DIR set.
        probe "$python" && [[ $bindings != /usr/lib/petscdir/* || -n ${PETSC_DIR:-} ]] && return
    done
    [[ -n $chosen ]] || pythons+=(/usr/bin/python3)
    probe_debian "${pythons[@]}" && return
    [[ -z $chosen ]] || die "$chooser must name a Python with petsc4py, slepc4py and mpi4py. $complaint"
    apt_install "${debian_packages[@]}" "${debian_extras[@]}" ||
        die "found no petsc4py, slepc4py and mpi4py with $build scalars. To use your own, activate" \
            "their environment or set $chooser to their Python (see docs/install.md)."
    probe_debian "${pythons[@]}" || die "the system's PETSc is installed but cannot be used. $complaint"
}

debian_extras=(libopenblas0-pthread gcc libc6-dev python3-{dev,venv,setuptools,scipy,threadpoolctl,h5py,matplotlib})

# Without these the kernel runs on NumPy or some tests skip, so a refusal is not fatal.
add_debian_extras() {
    local packages=("${debian_extras[@]}") version=${bindings#/usr/lib/petscdir/petsc}
    version=${version%%/*}
    if ((dev)); then
        packages+=("libpetsc-$build$version-dev" "libpetsc${version#64-}-dev-examples" pkg-config make cmake gfortran)
    fi
    apt_install "${packages[@]}" || say "going on without them"
    # Other programs that tests drive. They come apart, as not every release of the system has them.
    ((!dev)) || apt_install python3-dolfinx{,-"$build"} calculix-ccx || say "going on without them"
}

# Make $venv: it sees all that $base sees, and takes what we add, so the user's Python stays as it is.
make_overlay() {
    local packages
    venv=$cache/env-$("$base" -c 'import sys; print(sys.prefix, sys.version_info[:2])' | digest)
    [[ -x $venv/bin/python ]] || quietly "$base" -m venv --clear --without-pip "$venv" ||
        die "cannot make an environment in $venv"
    packages=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    replace "$packages/_snappetsc_startup.py" <"$support/startup.py"
    {
        site_folders "$base" | "$base" -c 'import sys
for line in sys.stdin: print(f"import site; site.addsitedir({line[:-1]!a})")'
        echo "import _snappetsc_startup"
    } | replace "$packages/snappetsc.pth"
    printf '%s\n' '#!/usr/bin/env python' 'import sys' 'from snappetsc.cli import main' 'sys.exit(main())' |
        replace "$venv/bin/snappetsc" 755
}

# Install into $venv what is missing of the EXTRAS of pyproject.toml.
pip_install() {
    local python=$venv/bin/python list missing
    list=$("$python" "$support/missing.py" "$root/pyproject.toml" "$@") || return
    [[ -n $list ]] || return 0
    mapfile -t missing <<<"$list"
    if [[ -z ${SNAPPETSC_NO_INSTALL:-} ]]; then
        say "installing ${missing[*]} into $venv"
        "$python" -c 'import pip' 2>/dev/null || quietly "$python" -m ensurepip || true
        # petsc4py was compiled against this NumPy, so no other may come to hide it.
        quietly "$python" -m pip install "${missing[@]}" \
            "numpy==$("$python" -c 'import numpy; print(numpy.__version__)')" && return
    fi
    say "cannot install Python packages. Run:"
    printf '    %q -m pip install%s\n' "$base" "$(printf " '%s'" "${missing[@]}")" >&2
    return 1
}

# Name the PETSc that petsc4py was built on. One from PyPI cannot embed Python without PETSC_DIR.
locate_petsc() {
    local config
    mapfile -t config < <("$base" -c 'import petsc4py
config = petsc4py.get_config()
print(config["PETSC_DIR"], config["PETSC_ARCH"].split(":")[0], sep="\n")')
    [[ ! -d ${config[0]:-} ]] || PETSC_DIR=${config[0]} PETSC_ARCH=${PETSC_ARCH:-${config[1]}}
}

# Do all of the set-up, and write what was found to $stamp.
set_up_python() {
    local base bindings venv suffix watched python
    choose_python
    [[ $bindings != /usr/lib/petscdir/* ]] || add_debian_extras
    make_overlay
    pip_install dependencies || exit
    pip_install build hdf5 plot || say "going on without them"
    ((!dev)) || pip_install test || exit
    ((!dev)) || pip_install nastran ansys || say "going on without them"
    ((!lint)) || pip_install lint || exit
    suffix=$("$base" -c 'import sysconfig; print(sysconfig.get_config_var("EXT_SUFFIX"))')
    [[ $bindings == /usr/lib/petscdir/* ]] || locate_petsc
    # A change in one of these may change what the search above would find.
    mapfile -t watched < <(for python in "$base" "${candidates[@]}"; do site_folders "$python" || true; done)
    watched+=("$bindings" "$venv/pyvenv.cfg")
    [[ $bindings != /usr/lib/petscdir/* ]] || watched+=(/var/lib/dpkg/status)
    {
        printf 'base=%q bindings=%q venv=%q\n' "$base" "$bindings" "$venv"
        printf 'suffix=%q held_back=%q\n' "$suffix" "${SNAPPETSC_NO_INSTALL:-}"
        printf 'found=(%q %q %q)\n' "${PETSC_DIR:-}" "${SLEPC_DIR:-}" "${PETSC_ARCH:-}"
        printf 'watched=(%s)\n' "$(printf '%q ' "${watched[@]}")"
    } | replace "$stamp"
}
