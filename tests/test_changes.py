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
