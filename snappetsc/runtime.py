"""Start PETSc and SLEPc. Every module that needs them imports them from here."""

import os
import sys

import numpy as np
import petsc4py
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the thread limit below reaches it)
from threadpoolctl import threadpool_limits

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

# petsc4py reads the command line only if it is told to before its first import.
if "petsc4py.PETSc" not in sys.modules:
    petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

if np.dtype(PETSc.RealType) != np.float64:
    raise ImportError(
        f"snappetsc needs a PETSc in double precision, but {PETSc.__file__} has {np.dtype(PETSc.RealType)}"
    )

# Ranks already fill the cores; BLAS threads on top of them only compete.
if not any(name in os.environ for name in _THREAD_VARIABLES):
    threadpool_limits(1, user_api="blas")

__all__ = ["PETSc", "SLEPc"]
