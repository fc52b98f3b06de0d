"""The ``snappetsc`` command. PETSc starts only once it is needed, so a saved model runs without it."""

from .command import main

__all__ = ["main"]
