"""Random numbers that do not depend on the number of ranks."""

import numpy as np


def _mix(words: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def uniform(seed: int, stream: int, counters: np.ndarray) -> np.ndarray:
    """One number in (0, 1) for each counter, as a function of (seed, stream, counter) alone."""
    key = _mix(_mix(np.array([seed % 2**64], np.uint64)) + np.array([stream + 1], np.uint64))
    words = _mix(key + (counters.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))
    return ((words >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52
