"""The small, replicated online problem. Imports NumPy and SciPy only."""
