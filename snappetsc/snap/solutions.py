"""Writing solutions into the user's vectors."""

from typing import Any

import numpy as np

from ..online.parameters import as_numbers
from ..parallel.collectives import Comm, anywhere, together
from ..parallel.layout import Layout
from ..problems.petsc_data import IS_COMPLEX, require_vectors, trailing_shape, update_ghosts, write_vectors
from ..runtime import PETSc
from ..training.basis import Basis

_NEEDS_XI = (
    "the solution is complex but this PETSc has real scalars: pass a second vector xi for its imaginary part"
)


def require_targets(layout: Layout, rhs_shape: tuple[int, ...], x: Any, xi: Any) -> None:
    """Raise on all ranks unless x, and xi if given, can hold the solutions. Collective."""
    with together(layout.comm):
        for name, target in (("x", x), ("xi", xi))[: 1 if xi is None else 2]:
            require_vectors(target, name, layout.comm)
            if (trailing_shape(target) or (1,)) != (rhs_shape or (1,)):
                wanted = f"a dense Mat of {rhs_shape[0]} columns" if rhs_shape else "a Vec"
                raise ValueError(f"{name} must be {wanted}, to match the right-hand sides")
            sizes = target.getSizes()[0] if isinstance(target, PETSc.Mat) else target.getSizes()
            if sizes != (layout.local, layout.size):
                raise ValueError(
                    f"{name} has local and global size {sizes} on rank {layout.comm.rank}, but the "
                    f"operator has {(layout.local, layout.size)}: create it with createVecRight()"
                )
        if xi is not None and xi == x:
            raise ValueError("x and xi must be different objects")


def checked_coefficients(c: Any, size: int) -> np.ndarray:
    coefficients = as_numbers(c, "c")
    if coefficients.ndim not in (1, 2) or len(coefficients) != size:
        raise ValueError(
            f"c must hold one point's coefficients, of length {size} as the basis now is, "
            f"but has shape {coefficients.shape}"
        )
    if not np.isfinite(coefficients).all():
        raise ValueError(
            "c holds NaN or infinity: a point that failed, or was solved in full, has no coefficients"
        )
    return coefficients


def expand(basis: Basis, coefficients: np.ndarray, x: Any, xi: Any) -> None:
    """x = X c, straight into a Vec's memory. Collective."""
    parts = [(x, coefficients), (xi, np.zeros(coefficients.shape))]
    if not IS_COMPLEX:
        if xi is None and (np.abs(coefficients.imag) > 0).any():
            raise ValueError(_NEEDS_XI)
        parts = [(x, coefficients.real), (xi, coefficients.imag)]
    for target, part in parts[: 1 if xi is None else 2]:
        if isinstance(target, PETSc.Vec):
            with target as values:
                basis.expand(np.ascontiguousarray(part.reshape(-1), values.dtype), out=values)
            update_ghosts(target)
        else:
            write_vectors(target, basis.expand(part.reshape(len(part), target.getSize()[1])))


def write(comm: Comm, solution: np.ndarray, x: Any, xi: Any) -> None:
    """Copy the local rows of a full solution. Collective."""
    if not IS_COMPLEX and xi is None and anywhere(comm, solution.imag.any()):
        raise ValueError(_NEEDS_XI)
    write_vectors(x, solution if IS_COMPLEX else solution.real)
    update_ghosts(x)
    if xi is not None:
        write_vectors(xi, np.zeros(solution.shape) if IS_COMPLEX else solution.imag)
        update_ghosts(xi)
