"""Input that is unusual but reasonable gives the right answer, or a clear error."""

import numpy as np
import pytest
from families import heat

SNAPSHOTS = np.linspace(0, 1, 8)


@pytest.mark.filterwarnings("error")
def test_a_zero_column_of_b_leaves_the_sampling_sound(bench):
    family = heat(12)
    family.vectors[0] = np.column_stack([family.vectors[0], np.zeros(family.n)])
    snap = bench.snap(family, snapshots=SNAPSHOTS[::2])
    x = bench.solve(snap, 0.4, (family.n, 2))
    assert family.error(0.4, x) < 1e-4 and not x[:, 1].any()


@pytest.mark.parametrize("form", ["rows", "assembled"])
def test_a_function_may_change_its_parameter_in_place(bench, form):
    def theta(p):
        p *= 2
        return 1.0, p[0] / 2

    family = heat(8)
    family.theta = theta
    snap = bench.snap(family, form, SNAPSHOTS[:, np.newaxis])
    assert heat(8).error(0.4, bench.solve(snap, [0.4], family.n)) < 1e-7
    np.testing.assert_array_equal(snap.getSnapshotParameters()[:, 0], SNAPSHOTS)


def test_nan_in_the_outputs_is_refused(bench):
    family = heat(6)
    weights = bench.vec(np.r_[np.nan, np.ones(family.n - 1)])
    snap = bench.snap(family, snapshots=SNAPSHOTS, Outputs=weights)
    with pytest.raises(ValueError, match="outputs C hold NaN"):
        snap.sweep([0.4])
    weights.set(1)
    assert snap.sweep([0.4]).outputs[0, 0] == pytest.approx(family.solve(0.4).sum())


def test_generators_and_0d_arrays_are_taken(bench):
    family = heat(6)
    family.theta = lambda p: (p**k for k in range(2))
    snap = bench.snap(family, snapshots=(k / 7 for k in range(8)), Tolerances=np.array(1e-6))
    assert heat(6).error(0.4, bench.solve(snap, np.array(0.4), family.n)) < 1e-7
    assert snap.getTolerances()[0] == 1e-6
