#!/usr/bin/env bash
# Related solves with no known parameter. scripts/benchmark runs this from the top of the checkout.
exec scripts/run scripts/benchmarks/ksp.py
