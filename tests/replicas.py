"""For the pass on mixed processors: every test compares, bit for bit, what must be the same on all ranks.

Rounding seldom tips a branch, so a missing broadcast would seldom fail a test by itself. It does change bits.
"""

import dataclasses
import functools
import inspect
import zlib

import numpy as np
from mpi4py import MPI

from snappetsc import SNAP, bounds
from snappetsc.applications import eigenvalues, inverse
from snappetsc.applications.energy import Energy
from snappetsc.applications.minimize import Minimizer
from snappetsc.kernel.lstsq import VARIANTS
from snappetsc.sampling.anchor import Anchor
from snappetsc.sampling.request import RowRequest
from snappetsc.sampling.scoring import RowScorer
from snappetsc.training.basis import Basis
from snappetsc.training.solving import SnapshotSolver

WORLD = MPI.COMM_WORLD
#: The name and digest of each value since the test began.
trace = []


def _ranks(owner):
    return owner.getComm().size


# The owner, a function, the argument to compare or None for the result, and the ranks of its first argument.
_REPLICATED = [
    *(
        (SNAP, name, None, _ranks)
        for name in ("sweep", "sensitivities", "getSampledRows", "getSingularValues")
    ),
    *((bounds, name, None, _ranks) for name in ("pointwise", "perturbed", "nearest", "uniform")),
    (inverse, "fit_parameters", None, _ranks),
    (eigenvalues, "find_eigenvalues", None, lambda mats: _ranks(mats[0])),
    (Minimizer, "sweep", None, lambda minimizer: minimizer._comm.size),
    (Energy, "in_full", "c", lambda energy: energy.layout.comm.size),
    (Basis, "expand", "coefficients", lambda basis: basis.layout.comm.size),
    (SnapshotSolver, "solve", "p", lambda full: full.problem.rows.comm.size),
    (Anchor, "times", "factor", lambda anchor: anchor.layout.comm.size),
    (RowScorer, "factors", "ps", lambda scorer: scorer.problem.rows.comm.size),
    (RowRequest, "excess", None, lambda request: request.comm.size),
]


def _contents(value):
    if dataclasses.is_dataclass(value):
        local = ("vectors",) if isinstance(value, eigenvalues.Eigenpairs) else ()
        return [_contents(getattr(value, f.name)) for f in dataclasses.fields(value) if f.name not in local]
    if isinstance(value, (tuple, list)):
        return list(map(_contents, value))
    return value.tobytes() if isinstance(value, (np.ndarray, np.generic)) else repr(value)


def _traced(function, argument, ranks):
    signature = inspect.signature(function)

    @functools.wraps(function)
    def traced(*arguments, **keywords):
        result = function(*arguments, **keywords)
        given = signature.bind(*arguments, **keywords).arguments
        if ranks(next(iter(given.values()))) == WORLD.size:
            value = result if argument is None else given[argument]
            name = f"{argument or 'the result'} of {function.__qualname__}"
            trace.append((name, zlib.crc32(repr(_contents(value)).encode())))
        return result

    return traced


def install():
    if WORLD.rank % 2:
        for name in list(VARIANTS)[:-1]:
            del VARIANTS[name]
    for owner, name, argument, ranks in _REPLICATED:
        setattr(owner, name, _traced(getattr(owner, name), argument, ranks))


def first_difference():
    """What the ranks first disagreed on since the last call, or None. Collective."""
    traces = WORLD.allgather(trace)
    different = [entries[0][0] for entries in zip(*traces) if len(set(entries)) > 1]
    trace.clear()
    return different[0] if different else None
