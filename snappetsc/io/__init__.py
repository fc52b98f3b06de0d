"""Model files in; results and saved models out. Nothing imported here needs PETSc."""

from snappetsc.io.matrices import read_matrices

__all__ = ["read_matrices"]
