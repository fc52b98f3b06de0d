# shellcheck shell=bash
# Source this from bash or zsh:  . scripts/env.sh [--complex] [--dev] [--lint]
#
# It sets up what is missing. Then python, mpiexec, snappetsc and compiled PETSc programs use this checkout.
#   --complex  PETSc with complex scalars (--real is the default)
#   --dev      also pytest, and PETSc's headers and tutorials for C programs
#   --lint     also ruff and mypy

eval "$(
    if [ -n "${BASH_VERSION:-}" ]; then
        self=${BASH_SOURCE[0]}
        # Sourced with no arguments, a file sees those of the script that sources it.
        if [ "${BASH_ARGV[0]:-}" = "$self" ]; then set --; fi
    elif [ -n "${ZSH_VERSION:-}" ]; then
        self=$0
    else
        self=scripts/env.sh # sh does not tell a sourced file its name
    fi
    bash "$(dirname -- "$(readlink -f -- "$self")")/support/prepare" "$@" || echo false
)"
