"""Weighted sampling without replacement that does not depend on the number of ranks."""

import numpy as np

from ..parallel.collectives import Comm, concatenate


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


def priority_sample(
    comm: Comm, first_row: int, scores: np.ndarray, count: int, seed: int, stream: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``count`` sorted global rows and their weights, the same on all ranks. Collective.

    Priority sampling (Duffield, Lund and Thorup, 2007) keeps the largest keys score / u. With tau the
    next key, the weights 1 / sqrt(min(1, score / tau)) make weighted sums of squares unbiased.
    Rows with a zero score are never drawn.
    """
    keys = scores / uniform(seed, stream, np.arange(first_row, first_row + len(scores)))
    best = np.argpartition(-keys, count)[: count + 1] if len(keys) > count else np.arange(len(keys))
    best = best[keys[best] > 0]
    entrants = concatenate(comm, np.column_stack([keys[best], scores[best], best + first_row]))
    entrants = entrants[np.argsort(-entrants[:, 0], kind="stable")]
    threshold = entrants[count, 0] if len(entrants) > count else 0.0
    chosen = entrants[:count][np.argsort(entrants[:count, 2])]
    return chosen[:, 2].astype(np.int64), np.sqrt(np.maximum(1.0, threshold / chosen[:, 1]))
