"""A model with fields, outputs and a range; its true answers; and the true errors of a SNAP's."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from families import Family
from scipy.sparse.linalg import splu

from snappetsc import grids
from snappetsc.runtime import PETSc

FORMS = ("split", "rhs_function", "rows", "assembled", "learned", "elements")
#: An output's error is relative to at least this share of its peak.
OUTPUT_FLOOR = 1e-3


@dataclass(kw_only=True)
class Problem(Family):
    """``theta`` takes one parameter or an array of them. ``fields`` maps names to unknowns; None is one."""

    outputs: sp.csr_matrix
    low: object
    high: object
    log: bool = False
    fields: dict | None = None

    @property
    def parts(self):
        return list(self.fields.values()) if self.fields else [np.arange(self.n)]

    def training(self, count):
        """A grid for one parameter, Sobol points for several."""
        if np.ndim(self.low):
            return grids.sobol(self.low, self.high, count, log=self.log)
        return (grids.log if self.log else grids.linear)(self.low, self.high, count)

    def points(self, count, seed=0, corners=0):
        """Random points of the range. The first ``corners`` are corners, and as many more lie on faces."""
        rng, low, high = np.random.default_rng(seed), np.array(self.low), np.array(self.high)
        shares = rng.uniform(0, 1, (count, low.size))
        shares[:corners] = shares[:corners].round()
        for point in shares[corners : 2 * corners] if low.size > 1 else ():
            point[rng.integers(low.size)] = rng.integers(2)
        points = low * (high / low) ** shares if self.log else low + (high - low) * shares
        return points.reshape(count, *low.shape)

    def in_units(self, equations, unknowns):
        """The same model with each field's rows and columns multiplied by a factor. Outputs do not change."""
        rows, columns = np.ones((2, self.n))
        for part, row, column in zip(self.parts, equations, unknowns, strict=True):
            rows[part], columns[part] = row, column
        left, right = sp.diags(rows), sp.diags(columns)
        terms, vectors = (
            [sp.csr_matrix(left @ A @ right) for A in self.terms],
            [left @ b for b in self.vectors],
        )
        return replace(self, terms=terms, vectors=vectors, outputs=sp.csr_matrix(self.outputs @ right))


def _extended(values):
    values = values if sp.issparse(values) else np.asarray(values)
    return values.astype(np.clongdouble if values.dtype.kind == "c" else np.longdouble)


def _equilibrated_solver(A):
    """SuperLU after Ruiz's scaling by powers of two: direct solvers scale, but SciPy's does not."""
    rows, columns, sizes = *np.ones((2, A.shape[0], 1)), abs(A).tocoo()
    for _ in range(6):
        scaled, largest = sizes.data * rows[sizes.row, 0] * columns[sizes.col, 0], np.zeros((2, A.shape[0]))
        np.maximum.at(largest[0], sizes.row, scaled)
        np.maximum.at(largest[1], sizes.col, scaled)
        steps = np.ldexp(1.0, -(np.frexp(largest)[1] // 2))[..., None]
        if (steps == 1).all():
            break
        rows, columns = rows * steps[0], columns * steps[1]
    lu = splu((sp.diags(rows[:, 0]) @ A @ sp.diags(columns[:, 0])).tocsc())
    return lambda b: columns * lu.solve(np.asarray(rows * b, A.dtype))


def _field_errors(parts, differences, x):
    """The largest relative size over the fields and right-hand sides; absolute for a field that is zero."""
    sizes = np.array([[np.linalg.norm(each[part], axis=0) for part in parts] for each in (differences, x)])
    return float((sizes[0] / np.where(sizes[1] > 0, sizes[1], 1)).max())


class Reference:
    """Direct solves at some points, refined with residuals in extended precision.

    Arrays have a row a point, and a last axis for the right-hand sides. ``doubt`` is the last correction,
    which is how far the reference can be trusted; ``direct`` is what the refinement changed.
    """

    def __init__(self, problem, points):
        self.points, self.parts = np.asarray(points), problem.parts
        terms, C = [_extended(A) for A in problem.terms], _extended(problem.outputs)
        solved = []
        for p in self.points:
            x, *changes = self._refined(problem, terms, p)
            fields = [_field_errors(self.parts, change, x) for change in changes]
            outputs = [abs(C @ change).astype(float) for change in changes]
            double = complex if x.dtype.kind == "c" else float
            solved.append((x.astype(double), (C @ x).astype(double), *fields, *outputs))
        self.x, self.outputs, self.direct, self.doubt, self._direct_outputs, self._doubt_outputs = map(
            np.array, zip(*solved)
        )
        self.peaks = abs(self.outputs).max(axis=0)
        # An output that is only what rounding leaves of its terms has no relative error.
        terms_of_outputs = np.max([abs(problem.outputs) @ abs(x) for x in self.x], axis=0)
        self._vanishing = self.peaks <= 1e-13 * terms_of_outputs

    def _refined(self, problem, terms, p):
        A, b = problem.matrix(p), problem.rhs(p).reshape(problem.n, -1)
        solve = _equilibrated_solver(A.astype(np.result_type(A.dtype, b.dtype)))
        factors, plain = _extended(problem.theta(p)), solve(b)
        x, previous = _extended(plain), np.inf
        for _ in range(12):
            step = solve(b - sum(factor * (term @ x) for factor, term in zip(factors, terms)))
            x, size = x + step, _field_errors(self.parts, step, plain)
            if size < 1e-12 or size > previous / 2:
                break
            previous = size
        return x, x - plain, step

    def _relative(self, differences):
        scales = np.maximum(abs(self.outputs), OUTPUT_FLOOR * self.peaks)
        return (differences / np.where(self._vanishing, np.inf, scales)).max(axis=(1, 2))

    @property
    def direct_outputs(self):
        """A plain direct solve's error in the outputs, as ``direct`` is its error in the fields."""
        return self._relative(self._direct_outputs)

    @property
    def doubt_outputs(self):
        return self._relative(self._doubt_outputs)

    def errors(self, solutions):
        """At each point, the worst relative error of a field."""
        pairs = zip(solutions, self.x, strict=True)
        return np.array([_field_errors(self.parts, found.reshape(x.shape) - x, x) for found, x in pairs])

    def output_errors(self, outputs):
        """At each point, the worst error of an output, relative to its value or the floor under its peak."""
        return self._relative(abs(outputs.reshape(self.outputs.shape) - self.outputs))


def attach(bench, snap, problem, form="split", outputs=True, fields=False):
    """Give the problem to a SNAP in one of FORMS, with objects that a `families.Bench` makes and destroys."""
    if form == "split":
        snap.setSplitOperator([bench.mat(A) for A in problem.terms], problem.theta, vectorized=True)
        vectors = [bench.vec(b) for b in problem.vectors]
        snap.setRHS(*vectors) if problem.phi is None else snap.setSplitRHS(vectors, problem.phi, True)
    elif form == "elements":
        _attach_elements(bench, snap, problem)
    elif form == "learned":
        mats = [bench.mat(A) for A in problem.terms]

        def assemble(snap, p, A, b):
            A.zeroEntries()
            for factor, term in zip(problem.theta(p), mats):
                A.axpy(factor, term)
            bench.fill(b, problem.rhs(p))

        pattern = sp.csr_matrix(sum(abs(A) for A in problem.terms))
        snap.setFunction(assemble, bench.mat(pattern), bench.vec(0 * problem.vectors[0]), learn=True)
    else:
        bench.attach(snap, problem, form)
    if outputs:
        snap.setOutputs(bench.mat(problem.outputs))
    if fields:
        mine = bench.owned(problem.n)
        local = [
            part[(mine.start <= part) & (part < mine.stop)].astype(PETSc.IntType) for part in problem.parts
        ]
        snap.setFields([bench.own(PETSc.IS().createGeneral(part, comm=bench.comm)) for part in local])
    return snap


def _attach_elements(bench, snap, problem):
    """Any sparse matrix is a mesh of bars: one for each pair of coupled unknowns, and for each unknown."""
    pattern = sum(abs(A) for A in problem.terms)
    bars = sp.triu(pattern + pattern.T + sp.eye(problem.n)).tocsr().tocoo()
    i, j = (ends[bench.owned(bars.nnz)] for ends in (bars.row, bars.col))
    entries = np.zeros((len(problem.terms), len(i), 2, 2), np.result_type(*(A.dtype for A in problem.terms)))
    for local, A in zip(entries, problem.terms) if len(i) else ():
        upper, lower = np.ravel(A[i, j]), np.ravel(A[j, i])
        local[:, 0, 0], local[:, 0, 1], local[:, 1, 0] = upper * (i == j), upper * (i < j), lower * (i < j)

    def elements(snap, p, cells):
        b = problem.rhs(p)[i[cells]]
        loads = np.stack([(b.T * (i == j)[cells]).T, 0 * b], axis=1)
        return np.tensordot(np.array(problem.theta(p)), entries[:, cells], 1), loads

    snap.setElementFunction(elements, np.column_stack([i, np.where(i < j, j, -1)]), bench.sizes(problem.n))


def solutions(bench, snap, problem, sweep):
    """The x of each point of a sweep, on all ranks, one at a time."""
    x, xi = (bench.vec(np.zeros(problem.vectors[0].shape)) for _ in range(2))
    for p, c in zip(sweep.parameters, sweep.coefficients):
        snap.expand(c, x, xi) if np.isfinite(c).all() else snap.solve(p, x, xi)
        yield bench.gather(x) + 1j * bench.gather(xi)


def true_errors(bench, snap, problem, reference):
    """Sweep the reference's points. Returns the sweep, and its true errors in x and in the outputs."""
    sweep = snap.sweep(reference.points)
    errors = reference.errors(solutions(bench, snap, problem, sweep))
    return sweep, errors, 0 * errors if sweep.outputs is None else reference.output_errors(sweep.outputs)
