#!/usr/bin/env bash
# PETSc's tutorials and DOLFINx programs with the KSPGuess. scripts/benchmark runs this from the top of the checkout.
. scripts/env.sh --dev && exec python scripts/benchmarks/unchanged.py
