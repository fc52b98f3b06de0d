"""Small families of systems, and a loop around a KSP, for the tests of snappetsc.KSP."""

import re
from contextlib import contextmanager

import numpy as np
import pytest

from snappetsc.runtime import PETSc

SCALAR = np.dtype(PETSc.ScalarType)
PLUGIN = "-ksp_type python -ksp_python_type snappetsc.KSP"
Reason = PETSc.KSP.ConvergedReason


def diffusion(conductivity, neumann=False):
    """The dense five-point matrix for a conductivity given at the points of a square grid."""
    side = len(conductivity)
    index = np.arange(side * side).reshape(side, side)
    matrix = np.zeros((side * side, side * side))
    for u, v in ((index[:-1], index[1:]), (index[:, :-1], index[:, 1:])):
        matrix[u, v] = matrix[v, u] = -(conductivity.flat[u] + conductivity.flat[v]) / 2
    sides = np.zeros((side, side))
    if not neumann:
        sides[[0, -1]] += 1
        sides[:, [0, -1]] += 1
    return matrix + np.diag(sides.ravel() - matrix.sum(axis=1))


def heat(p, side=10, neumann=False):
    """Symmetric, with a conductivity of 1 + p in a disk."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    rhs = (1 + u + 0.3 * v**2).ravel()
    return diffusion(1 + p * (np.hypot(u, v) < 0.7), neumann), rhs - neumann * rhs.mean()


def flow(p, side=10):
    """Not symmetric, and complex where PETSc is; the right-hand side moves too."""
    matrix, rhs = heat(p, side)
    twist = 0.3j if SCALAR.kind == "c" else 0.0
    drift = (0.4 + twist) * (np.eye(side * side) - np.eye(side * side, k=-1))
    return matrix + drift, rhs + (1 + twist) * p * np.sin(np.arange(side * side))


def unrelated(seed, side=10):
    random = np.random.default_rng(seed)
    return diffusion(random.uniform(1, 6, (side, side))), random.standard_normal(side * side)


def whole(vector):
    return np.concatenate(vector.comm.tompi4py().allgather(vector.array_r.copy()))


def put(vector, values):
    vector.setArray(values[slice(*vector.getOwnershipRange())])


def fill(matrix, dense):
    part = dense[slice(*matrix.getOwnershipRange())]
    rows, columns = np.nonzero(part)
    starts = np.searchsorted(rows, np.arange(len(part) + 1))
    matrix.zeroEntries()
    matrix.setValuesCSR(starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), part[rows, columns])
    matrix.assemble()


@contextmanager
def raises(kind, match):
    """As pytest.raises. Newer versions of petsc4py wrap what a callback raises in a PETSc.Error."""
    with pytest.raises((kind, PETSc.Error)) as caught:
        yield
    error = caught.value.__cause__ if isinstance(caught.value, PETSc.Error) else caught.value
    assert isinstance(error, kind)
    assert re.search(match, str(error))


class CountingJacobi:
    """A PC that counts its set-ups and applications."""

    def __init__(self):
        self.set_ups = self.applications = 0

    def setUp(self, pc):
        self.set_ups += 1
        diagonal = pc.getOperators()[1].getDiagonal()
        self.diagonal = diagonal.array_r.copy()
        diagonal.destroy()

    def apply(self, pc, x, y):
        self.applications += 1
        y.setArray(x.array_r / self.diagonal)


class Loop:
    """What a program does: one KSP and one matrix, filled anew for each solve."""

    def __init__(self, prefix, arguments, comm=PETSc.COMM_WORLD, kind="aij", local=None):
        self.comm, self.kind, self.local = comm, kind, local
        self.matrix = self.x = self.b = None
        self.owned = []
        database = PETSc.Options()
        database.prefixPush(prefix)
        database.insertString(arguments)
        database.prefixPop()
        self.ksp = self.own(PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix(prefix)
        self.pc = self.own(self.ksp.getPC())

    def own(self, item):
        self.owned.append(item)
        return item

    def count_pc(self):
        counter = CountingJacobi()
        self.pc.setType("python")
        self.pc.setPythonContext(counter)
        return counter

    def new_matrix(self, dense):
        matrix = self.own(PETSc.Mat().create(self.comm))
        matrix.setSizes([(self.local, size) for size in dense.shape])
        matrix.setType(self.kind)
        matrix.setUp()
        if self.kind != "dense":
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if self.kind == "sbaij":
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        fill(matrix, dense)
        return matrix

    def load(self, dense, rhs):
        self.dense, self.rhs = dense, rhs
        if self.matrix is None or self.matrix.getSize() != dense.shape:
            self.matrix = self.new_matrix(dense)
            self.x, self.b = map(self.own, self.matrix.createVecs())
        else:
            fill(self.matrix, dense)
        put(self.b, rhs)

    def solve(self, dense, rhs, transposed=False, operators=None):
        """The true relative residual, worked out with NumPy."""
        self.load(dense, rhs)
        self.ksp.setOperators(*(operators or [self.matrix]))
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(self.b, self.x)
        self.answer = whole(self.x)
        with np.errstate(all="ignore"):
            residual = (dense.T if transposed else dense) @ self.answer - rhs
            return np.linalg.norm(residual) / np.linalg.norm(rhs)

    def sweep(self, family, count=25, top=0.5, **keywords):
        """The worst residual of a sweep in which every solve must converge."""
        worst = 0.0
        for p in np.linspace(0, top, count):
            worst = np.maximum(worst, self.solve(*family(p), **keywords))
            assert self.ksp.getConvergedReason() > 0
        return worst

    @property
    def error(self):
        exact = np.linalg.solve(self.dense, self.rhs)
        return np.linalg.norm(self.answer - exact) / np.linalg.norm(exact)

    @property
    def statistics(self):
        return self.ksp.getPythonContext().getStatistics()


@pytest.fixture
def loops(options):
    """loops(arguments) is a Loop whose KSP has read them, after ours unless ``plain``."""
    made = []

    def make(arguments="", plain=False, read=True, **keywords):
        ours = "" if plain else f"{PLUGIN} -snap_margin 1e-4"  # the whole margin, so that many are accepted
        made.append(Loop(f"t{len(made)}_", f"{ours} {arguments}", **keywords))
        if read:
            made[-1].ksp.setFromOptions()
        return made[-1]

    yield make
    for loop in made:
        for item in loop.owned:
            item.destroy()
