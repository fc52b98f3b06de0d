"""Batches of small dense problems: the C code, and its NumPy twin."""
