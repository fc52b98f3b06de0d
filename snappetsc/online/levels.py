"""Smaller bases within a basis, whose solutions an error estimate compares with the full one."""

import numpy as np

from ..kernel.pencil import Pencil
from ..kernel.stacks import each_times

#: So many leading columns, or the coordinates (r, smaller) of other vectors.
Level = int | np.ndarray


def narrowed(matrices: np.ndarray, level: Level) -> np.ndarray:
    """A stack of matrices with a column for each basis vector, for the smaller basis."""
    return matrices @ level if isinstance(level, np.ndarray) else matrices[:, :, :level]


def narrowed_pencil(pencil: Pencil, level: Level, galerkin: bool) -> Pencil:
    terms, rhs = narrowed(pencil.terms, level), pencil.rhs
    if not galerkin:
        return Pencil(terms, rhs)
    if isinstance(level, np.ndarray):
        return Pencil(level.conj().T @ terms, level.conj().T @ rhs)
    return Pencil(terms[:, :level], rhs[:, :level])


def change_from(coarse: np.ndarray, level: Level, c: np.ndarray) -> np.ndarray:
    """c less a solution in the smaller basis."""
    if isinstance(level, np.ndarray):
        return c - each_times(level, coarse)
    change = c.astype(np.result_type(c, coarse))
    change[:, :level] -= coarse
    return change
