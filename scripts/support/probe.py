"""Succeed, and print where petsc4py is, if this Python can run snappetsc with the scalars named in argv."""

import os
import sys


def main(wanted: str) -> None:
    if sys.hexversion < 0x030A0000:
        sys.exit("it is older than Python 3.10")
    import numpy
    import petsc4py

    petsc4py.init([])
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc

    if PETSc.Sys.getVersion() < (3, 18):
        sys.exit("its PETSc is older than 3.18")
    scalar = numpy.dtype(PETSc.ScalarType)
    if scalar != {"real": numpy.float64, "complex": numpy.complex128}[wanted]:
        sys.exit(f"its PETSc has {scalar} scalars, not {wanted} ones in double precision")
    # Bindings that were built against different libraries import, but fail on first use.
    SLEPc.BV().create(PETSc.Comm(MPI.COMM_WORLD)).destroy()
    print(os.path.realpath(petsc4py.__file__))


if __name__ == "__main__":
    main(sys.argv[1])
