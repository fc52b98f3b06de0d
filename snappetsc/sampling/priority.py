"""Weighted sampling without replacement that does not depend on the number of ranks."""

import numpy as np

from ..parallel.collectives import Comm, concatenate
from ..parallel.random import uniform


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
