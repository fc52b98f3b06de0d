"""setElementFunction, against dense assembly of the same cells."""

import numpy as np
import pytest
from families import IS_COMPLEX, Bench

pytestmark = pytest.mark.mpi


class Plate:
    """Four-node cells on an m x m grid with shuffled unknowns, a moving bump, and a driven edge."""

    def __init__(self, m=14, columns=(), wave=IS_COMPLEX):
        rng = np.random.default_rng(1)
        self.n, self.columns, self.wave = (m + 1) ** 2, columns, wave
        grid = rng.permutation(self.n).reshape(m + 1, m + 1)
        self.cells = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], -1).reshape(-1, 4)
        self.centres = np.repeat(np.arange(m) + 0.5, m) / m
        self.loads = rng.uniform(0, 1, (m * m, 4, *columns)) / m**2
        self.fixed = np.concatenate([grid[0], grid[1:, 0]])

    def elements(self, p, cells):
        ring = np.roll(np.eye(4), 1, axis=0)
        bump = 1 + 2 * np.exp(-(((self.centres[cells] - p) / 0.3) ** 2))
        matrices = bump[:, None, None] * (2 * np.eye(4) - ring - ring.T) + 0.05 * p * ring
        return matrices + 0.01j * np.eye(4) if self.wave else matrices, (1 + p) * self.loads[cells]

    def values(self, p, dofs):
        return np.cos(p + dofs / self.n)

    def solve(self, p, values):
        """Dirichlet rows are replaced and no column is moved, unlike in the package."""
        A, b = np.zeros((self.n + 1, self.n + 1), complex), np.zeros((self.n + 1, *self.columns))
        for dofs, matrix, vector in zip(self.cells, *self.elements(p, np.arange(len(self.cells)))):
            np.add.at(A, np.ix_(dofs, dofs), matrix)
            np.add.at(b, dofs, vector)
        A[self.fixed], b.T[..., self.fixed] = np.eye(self.n + 1)[self.fixed], values
        return np.linalg.solve(A[:-1, :-1], b[:-1])

    def attach(self, bench, snap, asked=None, **arguments):
        """Cells are dealt out with no regard to the rows, and with several ranks the last has none."""
        mine = np.arange(len(self.cells))
        mine = mine[mine % max(1, bench.mpi.size - (bench.mpi.size > 2)) == bench.mpi.rank]

        def elements(snap, p, cells):
            if asked is not None:
                asked.append(mine[cells])
            return self.elements(p, mine[cells])

        named = self.fixed if bench.mpi.rank == bench.mpi.size - 1 else None
        arguments = {"dirichlet": named, "values": lambda snap, p, dofs: self.values(p, dofs)} | arguments
        snap.setElementFunction(elements, self.cells[mine], bench.sizes(self.n), **arguments)


@pytest.mark.parametrize(
    ("empty_ranks", "columns", "wave"), [(False, (), IS_COMPLEX), (True, (2,), False), (False, (), True)]
)
def test_solutions_match_dense_assembly(empty_ranks, columns, wave):
    plate = Plate(columns=columns, wave=wave)
    with Bench(empty_ranks=empty_ranks) as bench:
        snap = bench.snap(snapshots=np.linspace(0.2, 0.8, 12))
        plate.attach(bench, snap)
        for p in (0.33, 0.71):
            exact = plate.solve(p, plate.values(p, plate.fixed))
            assert np.abs(bench.solve(snap, p, exact.shape) - exact).max() < 1e-6 * np.abs(exact).max()


def test_a_point_asks_only_for_the_cells_at_the_sampled_rows(bench):
    plate, asked = Plate(m=40), []
    snap = bench.snap(snapshots=np.linspace(0.2, 0.8, 4))
    plate.attach(bench, snap, asked)
    rows = np.setdiff1d(snap.getSampledRows()[0], plate.fixed)
    asked.clear()
    snap.sweep([0.4])
    found = np.sort(np.concatenate(bench.mpi.allgather(np.concatenate([np.empty(0, int), *asked]))))
    assert np.array_equal(found, np.flatnonzero(np.isin(plate.cells, rows).any(axis=1)))
    assert len(found) < len(plate.cells) / 2


def test_constant_values_and_unknowns_that_are_left_out(bench):
    plate = Plate(m=6)
    plate.cells[::5, 2] = -1
    plate.fixed = np.union1d(plate.fixed, np.setdiff1d(np.arange(plate.n), plate.cells))
    values = np.linspace(1, 2, len(plate.fixed))
    snap = bench.snap(snapshots=np.linspace(0.2, 0.8, 12))
    plate.attach(bench, snap, dirichlet=plate.fixed[::-1], values=values[::-1])
    assert np.allclose(bench.solve(snap, 0.45, plate.n), plate.solve(0.45, values), rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"cell_dofs": [[0.0, 1.0]]}, TypeError, "cell_dofs must hold integers"),
        ({"cell_dofs": [0, 1]}, ValueError, "cell_dofs must be a 2-d array"),
        ({"cell_dofs": [[0, 3]]}, ValueError, "unknown 3, but size is 3"),
        ({"cell_dofs": [[0, 1]]}, ValueError, "unknown 2 has no equation"),
        ({"dirichlet": [-1]}, ValueError, "negative index"),
        ({"values": [1.0, 2.0]}, ValueError, "one for each of 1 unknowns"),
        ({"values": np.nan}, ValueError, "NaN"),
        ({"dirichlet": [0, 0], "values": [1.0, 2.0]}, ValueError, "two Dirichlet values"),
        ({"elements": lambda snap, p, cells: None}, TypeError, "must return the pair"),
        ({"elements": lambda snap, p, cells: (np.eye(2), np.ones(2))}, ValueError, "matrices of shape"),
        ({"elements": lambda snap, p, cells: 1 // 0}, ZeroDivisionError, "by zero"),
    ],
)
def test_bad_input_on_one_rank_is_raised_on_all(bench, changes, error, message):
    def elements(snap, p, cells):
        return np.tile([[2.0, -1], [-1, 2]], (len(cells), 1, 1)), np.ones((len(cells), 2))

    arguments = {"elements": elements, "cell_dofs": [], "size": 3}
    if bench.mpi.rank == bench.mpi.size - 1:
        arguments |= {"cell_dofs": [[0, 1], [1, 2]], "dirichlet": [0]} | changes
    snap = bench.snap(snapshots=[1.0])
    with pytest.raises(error, match=message):
        snap.setElementFunction(**arguments)
        snap.setUp()
