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
from snappetsc.parallel import collectives, gram_schmidt
from snappetsc.sampling.anchor import Anchor
from snappetsc.sampling.request import RowRequest
from snappetsc.sampling.scoring import RowScorer
from snappetsc.training.basis import Basis
from snappetsc.training.calibration import Calibrator
from snappetsc.training.candidates import Candidates
from snappetsc.training.expanders.substitution import Substitution
from snappetsc.training.solving import SnapshotSolver
from snappetsc.training.surrogate import Surrogate
from snappetsc.training.survey import Survey

WORLD = MPI.COMM_WORLD
#: The digest of each value since the test began, by its place and name. Late ones share a place.
trace, _PLACES = {}, 2000


def _ranks(owner):
    return owner.getComm().size


# The owner, a function, what to compare, and the ranks of its first argument.
# What to compare is the name of an argument, None for the result, or an index into the result.
_REPLICATED = [
    *(
        (SNAP, name, None, _ranks)
        for name in ("sweep", "sensitivities", "getSampledRows", "getSingularValues", "getTraining")
    ),
    (Calibrator, "measure", None, lambda calibrator: calibrator._comm.size),
    (Calibrator, "calibration", None, lambda calibrator: calibrator._comm.size),
    (Survey, "assess", None, lambda survey: survey.comm.size),
    (Survey, "assess_again", None, lambda survey: survey.comm.size),
    (Surrogate, "answer", None, lambda surrogate: surrogate.store.problem.rows.comm.size),
    (Candidates, "worth", "places", lambda candidates: candidates._comm.size),
    (Substitution, "_gain", None, lambda expander: expander._store.problem.rows.comm.size),
    (collectives, "_allreduce", None, lambda comm: comm.size),  # differs if the ranks give different types
    (gram_schmidt, "extend", 1, lambda comm: comm.size),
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
    is_array = isinstance(value, (np.ndarray, np.generic))
    return (value.dtype.char, zlib.crc32(value.tobytes())) if is_array else repr(value)


def _traced(function, argument, ranks):
    signature = inspect.signature(function)

    @functools.wraps(function)
    def traced(*arguments, **keywords):
        result = function(*arguments, **keywords)
        given = signature.bind(*arguments, **keywords).arguments
        if ranks(next(iter(given.values()))) == WORLD.size:
            named = isinstance(argument, str)
            value = given[argument] if named else result if argument is None else result[argument]
            name = f"{argument if named else 'the result'} of {function.__qualname__}"
            key = min(len(trace), _PLACES), name
            trace[key] = zlib.crc32(repr(_contents(value)).encode(), trace.get(key, 0))
        return result

    return traced


def install():
    if WORLD.rank % 2:
        for name in list(VARIANTS)[:-1]:
            del VARIANTS[name]
    for owner, name, argument, ranks in _REPLICATED:
        setattr(owner, name, _traced(getattr(owner, name), argument, ranks))


def differences():
    """What the ranks have disagreed on since the last call, earliest first. Collective."""
    traces = WORLD.allgather(list(trace.items()))
    different = [entries[0][0][1] for entries in zip(*traces) if len(set(entries)) > 1]
    trace.clear()
    return list(dict.fromkeys(different))
