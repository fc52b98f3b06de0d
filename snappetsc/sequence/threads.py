"""One BLAS thread for our own numerics, without changing what the program's solver runs on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy  # noqa: F401  (loads its BLAS, so that it is found)
from threadpoolctl import ThreadpoolController

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def _find_pools() -> list[Any]:
    if any(name in os.environ for name in _VARIABLES):  # the user has chosen
        return []
    return ThreadpoolController().select(user_api="blas").lib_controllers


_POOLS = _find_pools()


@contextmanager
def one_thread() -> Iterator[None]:
    """Ranks already fill the cores; BLAS threads on top of them only compete."""
    threaded = [(pool, count) for pool in _POOLS if (count := pool.get_num_threads() or 1) > 1]
    for pool, _ in threaded:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, count in threaded:
            pool.set_num_threads(count)
