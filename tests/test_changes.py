"""Changes that come by an indirect route are followed or refused, and never leave a stale answer."""

import numpy as np
import pytest
from families import heat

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
