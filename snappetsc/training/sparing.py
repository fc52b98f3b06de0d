"""How much training may assemble, for a problem whose every point costs work of size n."""

import socket
from typing import Any

import numpy as np

from ..parallel.collectives import Comm
from ..problems.assembled import AssembledProblem
from ..problems.protocol import Problem
from ..problems.rhs import AssembledRHS
from ..problems.split import SplitProblem

# Of the assemblies for each full solve, so many are set aside: for the solve itself, and for choosing rows.
_SET_ASIDE = 1.5
# The search works with this share of the points that it may see. The rest test what it has found.
_SEARCHED, _FEWEST = 0.5, 4


def room_for_systems(comm: Comm, megabytes: float) -> float:
    """This rank's share, in bytes, of what its host may spend. Collective."""
    return 2**20 * megabytes / comm.allgather(socket.gethostname()).count(socket.gethostname())


def assembles_online(problem: Problem) -> bool:
    """Whether even the sampled rows cost a whole assembly."""
    if isinstance(problem, SplitProblem):
        return isinstance(problem.rhs, AssembledRHS)
    return isinstance(problem, AssembledProblem) and not problem.has_patches


class Allowance:
    """Counts parameters, not calls, so that the snapshots do not depend on the memory at hand."""

    def __init__(self, problem: Problem, per_solve: float) -> None:
        self._kept, self._rate = problem.kept, per_solve - _SET_ASIDE

    def for_search(self, snapshots: int) -> int:
        """How many more points the search may take up."""
        return self._left(_FEWEST + _SEARCHED * self._rate * snapshots)

    def for_tests(self, snapshots: int) -> int:
        """How many fresh points may test a basis that has passed at all others."""
        return self._left(self._rate * snapshots)

    def _left(self, allowed: Any) -> int:
        return int(np.clip(allowed - len(self._kept.seen), 0, 1 << 30))
