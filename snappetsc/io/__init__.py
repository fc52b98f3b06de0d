"""Model files in; results and saved models out. Nothing imported here needs PETSc."""

from .matrices import read_matrices
from .text import Table, read_numbers, read_table

__all__ = ["Table", "read_matrices", "read_numbers", "read_table"]
