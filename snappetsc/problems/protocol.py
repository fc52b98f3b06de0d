"""What the rest of the package may ask of a problem, whatever its form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from ..parallel.layout import Layout
from ..runtime import PETSc
from .kept import KeptSystems
from .tall import Tall

#: Maps m parameters to the sampled rows of [A(p) X, b(p)], shape (m, s, r + nb), on all ranks. Collective.
Restriction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Action:
    """A matrix known only by its products with the local rows of a tall array. Collective."""

    times: Callable[[np.ndarray], np.ndarray]
    adjoint_times: Callable[[np.ndarray], np.ndarray]
    is_complex: bool


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A(p) and b(p) for a full solve."""

    #: This rank's rows, with global column indices; or the whole distributed matrix.
    matrix: sp.csr_matrix | np.ndarray | PETSc.Mat | Action
    #: (local rows, nb)
    rhs: np.ndarray
    #: Gives a sparsity pattern that holds the one at every p, if that is known.
    pattern: Callable[[], sp.csr_matrix] | None = None
    #: A user's matrix whose block size and null spaces also hold for A(p).
    like: PETSc.Mat | None = None


class Problem(Protocol):
    """All methods are collective, and an error in one is raised on every rank."""

    rows: Layout
    columns: Layout
    kept: KeptSystems

    @property
    def rhs_shape(self) -> tuple[int, ...]:
        """() for one right-hand side or (nb,) for several. Callbacks know it once they have run."""

    def system(self, p: Any) -> LinearSystem: ...

    def image(self, p: Any, basis: np.ndarray) -> Tall:
        """This rank's rows of [A(p) X, b(p)], given its rows of X."""

    def restrict(self, rows: np.ndarray, basis: np.ndarray, near: Any) -> Restriction:
        """Prepare to evaluate the given global rows at parameters like ``near``."""
