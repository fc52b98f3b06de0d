#!/usr/bin/env bash
# Finite element programs in DOLFINx. scripts/benchmark runs this from the top of the checkout.
set -euo pipefail
. scripts/support/common.sh
enter --real --dev
exec python scripts/benchmarks/fem.py
