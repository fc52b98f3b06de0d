#!/usr/bin/env bash
# The SNAP object from C beside Python. scripts/benchmark runs this from the top of the checkout.
. scripts/env.sh --dev && exec python scripts/benchmarks/native.py "$@"
