#!/usr/bin/env bash
# Exported models beside balanced truncation. scripts/benchmark runs this from the top of the checkout.
. scripts/env.sh --dev && exec python scripts/benchmarks/export.py "$@"
