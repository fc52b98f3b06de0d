"""Small problems with an independent dense answer, and the ways to hand them to a SNAP."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from snappetsc import SNAP
from snappetsc.runtime import PETSc

IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
FORMS = ("split", "rhs_function", "rows", "dense_rows", "assembled")


@dataclass
class Family:
    """A(p) = sum of theta_k(p) terms[k] and b(p) = sum of phi_l(p) vectors[l], held on every rank."""

    terms: list
    theta: object
    vectors: list
    phi: object = None

    @property
    def n(self):
        return self.terms[0].shape[0]

    def matrix(self, p):
        return sp.csr_matrix(sum(t * A for t, A in zip(self.theta(p), self.terms)))

    def rhs(self, p):
        return self.vectors[0] if self.phi is None else sum(f * b for f, b in zip(self.phi(p), self.vectors))

    def solve(self, p):
        return np.linalg.solve(self.matrix(p).toarray(), self.rhs(p))

    def residual(self, p, x):
        b = self.rhs(p)
        return np.max(np.linalg.norm(self.matrix(p) @ x - b, axis=0) / np.linalg.norm(b, axis=0))

    def error(self, p, x):
        exact = self.solve(p)
        return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def laplacian(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")


def smooth(n=200, seed=0, columns=None):
    """Nonsymmetric, well conditioned for p in [0, 1], coupled across ranks; complex on a complex build."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if IS_COMPLEX else 0)

    far = sp.csr_matrix((0.1 * draw(n), (np.arange(n), rng.permutation(n))), shape=(n, n))
    terms = [laplacian(n) + 1.5 * sp.eye(n) + far, sp.diags(rng.uniform(0, 2, n) + 0.1 * draw(n)) + far.T]
    shape = (n,) if columns is None else (n, columns)
    return Family([sp.csr_matrix(A) for A in terms], lambda p: (1.0, p), [draw(*shape)])


def heat(n):
    """The paper's heat problem on an n x n grid, from difference matrices."""
    h = 2 / (n + 1)
    step = sp.diags([1.0, -1.0], [0, -1], shape=(n + 1, n)) / h
    nodes, faces = -1 + h * np.arange(1, n + 1), -1 + h * (np.arange(n + 1) + 0.5)
    Dx, Dy = sp.kron(sp.eye(n), step), sp.kron(step, sp.eye(n))
    disk = nodes[:, None] ** 2 + faces**2 <= 1
    A1 = Dx.T @ sp.diags(1.0 * disk.ravel()) @ Dx + Dy.T @ sp.diags(1.0 * disk.T.ravel()) @ Dy
    return Family(
        [sp.csr_matrix(Dx.T @ Dx + Dy.T @ Dy), sp.csr_matrix(A1)], lambda p: (1.0, p), [np.ones(n * n)]
    )


def conductivities(n, k):
    """The Laplacian on an n x n grid, as one term for each of k x k blocks."""
    step = sp.diags([1.0, -1.0], [0, -1], shape=(n + 1, n))
    nodes, faces = np.arange(n) * k // n, np.arange(n + 1) * k // (n + 1)
    D = sp.vstack([sp.kron(sp.eye(n), step), sp.kron(step, sp.eye(n))])
    blocks = np.concatenate([(k * nodes[:, None] + faces).ravel(), (k * faces[:, None] + nodes).ravel()])
    return [sp.csr_matrix(D.T @ sp.diags(1.0 * (blocks == j)) @ D) for j in range(k * k)]


class Bench(ExitStack):
    """Makes distributed objects from replicated arrays, and destroys them at the end."""

    def __init__(self, comm=None, empty_ranks=False):
        super().__init__()
        self.comm = PETSc.COMM_WORLD if comm is None else PETSc.Comm(comm)
        self.mpi = self.comm.tompi4py()
        self.empty_ranks = empty_ranks

    def own(self, obj):
        self.callback(obj.destroy)
        return obj

    def owned(self, n):
        """Uneven shares. With ``empty_ranks``, every second rank, the first among them, has no rows."""
        size = self.mpi.size
        shares = np.arange(size) % 2 if self.empty_ranks and size > 1 else np.arange(2, size + 2)
        ends = np.cumsum([0, *shares]) * n // shares.sum()
        return slice(int(ends[self.mpi.rank]), int(ends[self.mpi.rank + 1]))

    def sizes(self, n):
        rows = self.owned(n)
        return rows.stop - rows.start, n

    def mat(self, matrix):
        sizes = [self.sizes(n) for n in matrix.shape]
        local = matrix[self.owned(matrix.shape[0])].astype(PETSc.ScalarType)
        if sp.issparse(matrix):
            local.sort_indices()
            csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
            return self.own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm))
        mat = self.own(PETSc.Mat().createDense(sizes, comm=self.comm))
        mat.setUp()
        self.fill(mat, matrix)
        return mat

    def vec(self, values):
        """A Vec, or a dense Mat for a 2-d array."""
        if values.ndim == 2:
            return self.mat(values)
        vec = self.own(PETSc.Vec().createMPI(self.sizes(len(values)), comm=self.comm))
        self.fill(vec, values)
        return vec

    def fill(self, target, values):
        local = values[self.owned(len(values))]
        array = target.array if isinstance(target, PETSc.Vec) else target.getDenseArray()
        if local.size:
            array[...] = local
        target.assemble()

    def gather(self, x):
        if isinstance(x, PETSc.Vec):
            return np.concatenate(self.mpi.allgather(x.array_r.copy()))
        return np.concatenate(self.mpi.allgather(np.array(x.getDenseArray()).reshape(-1, x.getSize()[1])))

    def snap(self, family=None, form="split", snapshots=None, **settings):
        """A SNAP for the family. ``settings`` name setters: Type="lu" calls setType("lu")."""
        snap = self.own(SNAP().create(self.comm))
        if family is not None:
            self.attach(snap, family, form)
        if snapshots is not None:
            snap.setSnapshotParameters(snapshots)
        for name, value in settings.items():
            getattr(snap, "set" + name)(value)
        return snap

    def attach(self, snap, family, form="split"):
        if form in ("split", "rhs_function"):
            snap.setSplitOperator([self.mat(A) for A in family.terms], family.theta)
            if form == "rhs_function":
                snap.setRHSFunction(lambda snap, p, idx: family.rhs(p)[idx])
            elif family.phi is None:
                snap.setRHS(self.vec(family.vectors[0]))
            else:
                snap.setSplitRHS([self.vec(b) for b in family.vectors], family.phi)
        elif form == "assembled":
            mats = [self.mat(A) for A in family.terms]

            def assemble(snap, p, A, b):
                A.zeroEntries()
                for factor, term in zip(family.theta(p), mats):
                    A.axpy(factor, term, structure=PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
                self.fill(b, family.rhs(p))

            pattern = sp.csr_matrix(sum(abs(A) for A in family.terms))
            snap.setFunction(assemble, self.mat(pattern), self.vec(0 * family.vectors[0]))
        else:
            dense = [A.toarray() for A in family.terms] if form == "dense_rows" else family.terms

            def rows(snap, p, idx):
                return sum(t * A[idx] for t, A in zip(family.theta(p), dense)), family.rhs(p)[idx]

            snap.setRowFunction(rows, tuple(self.sizes(n) for n in family.terms[0].shape))

    def solve(self, snap, p, shape):
        """The solution as a replicated array, complex where it has an imaginary part."""
        with Bench(self.mpi, self.empty_ranks) as scratch:
            x, xi = scratch.vec(np.zeros(shape)), scratch.vec(np.zeros(shape))
            snap.solve(p, x, xi)
            real, imaginary = self.gather(x), self.gather(xi)
        return real + 1j * imaginary if imaginary.any() else real

    def basis(self, snap):
        """X as a replicated array, read through SLEPc."""
        bv = snap.getBV()
        columns = []
        for j in range(bv.getSizes()[1]):
            column = bv.getColumn(j)
            columns.append(self.gather(column))
            bv.restoreColumn(j, column)
        bv.destroy()
        return np.array(columns).T
