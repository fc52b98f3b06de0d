"""Changes that come by an indirect route are followed or refused, and never leave a stale answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from families import Bench, heat, smooth

from snappetsc import SNAPError
from snappetsc.runtime import PETSc

SNAPSHOTS = np.linspace(0, 1, 8)


@pytest.mark.parametrize("change", ["reset", "destroy", "setRHS", "setOutputs"])
def test_a_monitor_cannot_take_the_problem_away(bench, change):
    family = heat(6)
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    arguments = [bench.vec(family.vectors[0])] if change.startswith("set") else []
    snap.setMonitor(lambda snap, count, residual: getattr(snap, change)(*arguments))
    with pytest.raises(SNAPError, match="being built"):
        snap.setUp()
    snap.monitorCancel()
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-8


@pytest.mark.parametrize("change", ["reset", "destroy", "setRHS"])
def test_nor_can_a_function_that_a_sweep_calls(bench, change):
    family, armed = heat(6), []
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    arguments = [bench.vec(family.vectors[0])] if change.startswith("set") else []

    def theta(p):
        while armed:
            armed.pop()(*arguments)
        return family.theta(p)

    snap.setSplitOperator([bench.mat(A) for A in family.terms], theta)
    snap.setUp()
    armed.append(getattr(snap, change))
    with pytest.raises(SNAPError, match="in use"):
        snap.sweep([0.4])
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-8


@pytest.mark.parametrize("trained", [False, True])
def test_a_call_that_raises_is_not_converged(bench, trained):
    family = heat(6)
    snap = bench.snap(family, TrainingParameters=SNAPSHOTS)
    if trained:
        assert snap.sweep([0.4]).reasons[0] > 0
    with pytest.raises(ValueError):
        bench.solve(snap, np.nan if trained else 0.4, family.n + 1)
    assert snap.getConvergedReason() == 0 and np.isnan(snap.getResidualNorm())


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("setter", "value", "option"), [("setType", "qr", "type"), ("setTolerances", 1e-3, "rtol")]
)
def test_settings_that_differ_between_ranks_are_refused(bench, setter, value, option):
    if bench.mpi.size == 1:
        pytest.skip("one rank agrees with itself")
    family = heat(6)
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    if bench.mpi.rank == 1:
        getattr(snap, setter)(value)
    with pytest.raises(ValueError, match=f"-snap_{option} must be the same on all ranks.*on rank 1"):
        snap.setUp()
    getattr(snap, setter)(value)
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-6


@pytest.mark.mpi
def test_a_monitor_on_one_rank_does_not_hang(bench):
    family, seen = heat(6), []
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    if bench.mpi.rank == 0:
        snap.setMonitor(lambda snap, count, residual: seen.append(count))
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-7
    assert len(seen) == (0 if bench.mpi.rank else len(SNAPSHOTS))


@pytest.mark.mpi
@pytest.mark.parametrize("change", ["axpy", "axpy in a nest", "retrieve", "retrieve one entry"])
def test_a_change_that_petsc_does_not_count_is_seen(bench, change):
    family = heat(6)
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    first, second = (bench.mat(A) for A in family.terms)
    if change.startswith("retrieve"):
        first.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, False)
        first.storeValues()
        if change == "retrieve":
            first.scale(2)
        else:
            first.setValue(7, 8, 0)
            first.assemble()
    given = bench.own(PETSc.Mat().createNest([[first]])) if "nest" in change else first
    snap.setSplitOperator([given, second], family.theta)
    snap.setUp()
    snap.setUp()
    assert snap.getSolveCount() == len(SNAPSHOTS)
    if change.startswith("axpy"):
        first.axpy(1, bench.mat(family.terms[0]), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        family.terms[0] = 2 * family.terms[0]
    else:
        first.retrieveValues()
    if change == "retrieve one entry":
        snap.setUp()
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-7


def test_a_tolerance_that_a_monitor_sets_is_met(bench):
    family = heat(8)
    snap = bench.snap(family, TrainingParameters=SNAPSHOTS, Tolerances=1e-2)
    snap.setMonitor(lambda snap, count, residual: snap.setTolerances(1e-10))
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-9


def test_a_change_in_a_block_of_a_nested_vector_is_seen(bench):
    family = heat(6)
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    first, second = map(bench.vec, np.split(family.vectors[0], 2))
    snap.setRHS(bench.own(PETSc.Vec().createNest([first, second])))
    snap.setUp()
    first.scale(2)
    family.vectors[0][: family.n // 2] *= 2
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-7


@pytest.mark.parametrize("forgotten, split", [("A", False), ("b", False), ("b", True)])
def test_a_function_that_adds_to_its_last_system_is_refused(bench, forgotten, split):
    family = heat(6)
    terms, load = [bench.mat(A) for A in family.terms], bench.vec(family.vectors[0])
    zeroed = {"A", "b"} - {forgotten}

    def assemble(snap, p, A, b):
        if "b" in zeroed:
            b.zeroEntries()
        b.axpy(1, load)
        if A is not None:
            if "A" in zeroed:
                A.zeroEntries()
            A.axpy(1, terms[0])
            A.axpy(p, terms[1])

    snap = bench.snap(family, snapshots=SNAPSHOTS)
    snap.setFunction(assemble, None if split else bench.mat(family.terms[0]), bench.vec(np.zeros(family.n)))
    with pytest.raises(ValueError, match=f"{forgotten}.zeroEntries"):
        snap.setUp()
    zeroed.add(forgotten)
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-7


def kept_view(bench, snap, family, where):
    """Attach the family so that the program keeps a view of one input. Returns it, and the family's copy."""
    mats, rhs = [bench.mat(A) for A in family.terms], bench.vec(family.vectors[0])
    rows, theirs = bench.owned(family.n), family.vectors[0]
    if where == "nest":
        view, rhs = rhs.array, bench.own(PETSc.Vec().createNest([rhs]))
    elif where == "dense term":
        theirs = family.terms[1] = family.terms[1].toarray()
        mats[1] = bench.mat(theirs)
        view = mats[1].getDenseArray()
    elif where == "sparse term":
        term = family.terms[1]
        arrays = term.indptr.astype(PETSc.IntType), term.indices.astype(PETSc.IntType), term.data.copy()
        mats[1] = bench.own(PETSc.Mat().createAIJWithArrays(term.shape, arrays))
        view, theirs, rows = arrays[2], term.data, slice(None)
    else:
        view = rhs.getDenseArray() if where == "block" else rhs.array
    snap.setSplitOperator(mats, family.theta)
    snap.setRHS(rhs)
    return view, theirs, rows


@pytest.mark.mpi
@pytest.mark.parametrize("where", ["vector", "block", "nest"])
def test_solve_sees_one_entry_of_b_changed_through_a_kept_view(where):
    family = smooth(1400, columns=2 if where == "block" else None)
    with Bench(empty_ranks=True) as bench:
        snap, shape = bench.snap(snapshots=SNAPSHOTS), family.vectors[0].shape
        view, theirs, rows = kept_view(bench, snap, family, where)
        bench.solve(snap, 0.4, shape)
        bench.solve(snap, 0.4, shape)
        assert snap.getSolveCount() == len(SNAPSHOTS)
        theirs[701] += 5
        view[...] = theirs[rows]
        assert family.residual(0.4, bench.solve(snap, 0.4, shape)) < 1e-5


@pytest.mark.parametrize("where", ["vector", "dense term", "sparse term"])
def test_sweep_sees_a_broad_change_through_a_kept_view_and_set_up_any(bench, where):
    family = smooth(600)
    snap = bench.snap(snapshots=SNAPSHOTS, Outputs=bench.vec(np.ones(600)))
    view, theirs, _ = kept_view(bench, snap, family, where)
    snap.setUp()
    theirs += sp.eye(600).toarray() if theirs.ndim == 2 else 0.1 * theirs
    view[...] = theirs
    assert snap.sweep([0.4]).outputs[0, 0] == pytest.approx(family.solve(0.4).sum(), rel=1e-5)
    theirs.flat[301] += 0.5
    view[...] = theirs
    snap.setUp()
    assert snap.sweep([0.4]).outputs[0, 0] == pytest.approx(family.solve(0.4).sum(), rel=1e-5)


def test_outputs_changed_through_a_kept_view_need_no_new_solve(bench):
    family, outputs = heat(6), bench.vec(np.ones(36))
    view, snap = outputs.array, bench.snap(family, snapshots=SNAPSHOTS, Outputs=outputs)
    snap.setUp()
    view[:] = np.arange(36)
    assert snap.sweep([0.4]).outputs[0, 0] == pytest.approx(np.arange(36) @ family.solve(0.4))
    assert snap.getSolveCount() == len(SNAPSHOTS)
