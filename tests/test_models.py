"""Real models: leverage sampling against ApSnap over many seeds, and training against true residuals."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from families import IS_COMPLEX
from judging import Problem, Reference, attach, true_errors
from models import FILES, load, true_residuals

# The basis size is the number of snapshots, or twice that for a frequency sweep on a real build.
SNAPSHOTS = {"heat": 5, "rail_5177": 20, "bips98_606": 20, "iss": 20, "T2DAL_BCI": 20}


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_lev_stays_within_3_times_of_apsnap_for_40_seeds(bench, datafile, name):
    family, points = load(name, datafile)
    ps = points(300, np.random.default_rng(1))
    halved = name not in ("heat", "T2DAL_BCI") and not IS_COMPLEX
    snap = bench.snap(family, snapshots=points(SNAPSHOTS[name] // (2 if halved else 1)), Type="apsnap")
    best = snap.sweep(ps).residuals
    above_rounding = best > (1e-7 if name in ("bips98_606", "T2DAL_BCI") else 1e-11)
    assert above_rounding.mean() > 0.5
    snap.setType("lev")
    for seed in range(40):
        snap.setSeed(seed)
        assert (snap.sweep(ps).residuals / best)[above_rounding].max() <= 3, seed


@pytest.mark.parametrize(
    ("name", "rtol", "bound", "solves"),
    [
        ("rail_5177", 1e-8, 1e-7, 60),
        ("bips98_606", 1e-8, 1e-7, 100),
        ("iss", 1e-8, 1e-7, 100),
        ("T2DAL_BCI", 1e-6, 1e-5, 100),
        ("heat", 1e-11, 1e-11, 20),
    ],
)
def test_training_holds_at_2000_unseen_points(bench, datafile, name, rtol, bound, solves):
    family, points = load(name, datafile)
    snap = bench.snap(family, TrainingParameters=points(400), Tolerances=rtol)
    sweep = snap.sweep(points(2000, np.random.default_rng(2)))
    true = true_residuals(bench, snap, family, sweep)
    print(
        f"\n{name}: {snap.getSolveCount()} solves, r = {snap.getBasisSize()}, worst {true.max():.1e}, "
        f"{np.mean(sweep.reasons > 0):.1%} converged"
    )
    assert true.max() <= bound and snap.getSolveCount() <= solves
    assert true[sweep.reasons > 0].max() <= rtol
    # At low frequencies rounding alone gives bips98_606 a residual near 1e-8, and those points must say so.
    assert (sweep.reasons > 0).mean() > (0.5 if name == "bips98_606" else 0.99)


@pytest.mark.parametrize(("ranks", "r", "bound"), [(1, 5, 5e-4), (2, 8, 2e-6)])
def test_heat_example(launch, tmp_path, ranks, r, bound):
    output = launch(["examples/heat.py", "-r", r, "-plot", tmp_path / "heat.png"], ranks=ranks).stdout
    assert 0 < float(re.search(r"relative error +(\S+)", output)[1]) <= bound
    assert (tmp_path / "heat.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def thruster(datafile):
    """Far sensors read many orders less than x, and a direct solve gets them better than any basis can."""
    family, sensors = load("T2DAL_BCI", datafile)[0], scipy.io.loadmat(datafile(FILES["T2DAL_BCI"]))
    terms, C = [sp.csr_matrix(sensors["E"]), family.matrix(np.full(3, 1e4))], sp.csr_matrix(sensors["C"])
    band = {"low": 1e-2, "high": 1e6, "log": True}
    return Problem(terms, lambda w: (1j * w, -1.0), family.vectors, outputs=C, **band)


@pytest.mark.parametrize(("tolerance", "share", "solves"), [(1e-2, 0.99, 15), (1e-7, 0.5, 50)])
def test_training_chases_neither_faint_outputs_nor_their_rounding(bench, thruster, tolerance, share, solves):
    snap = attach(bench, bench.snap(TrainingParameters=thruster.training(400)), thruster)
    snap.setErrorTolerances(solution=tolerance, outputs=tolerance)
    sweep, _, errors = true_errors(bench, snap, thruster, Reference(thruster, thruster.points(30)))
    converged = sweep.reasons > 0
    assert converged.mean() > share and errors[converged].max() <= 3 * tolerance
    assert snap.getSolveCount() <= solves


def test_the_rounding_of_a_dual_correction_is_left_out_or_counted(bench, thruster):
    ps = thruster.training(24)
    snap = attach(bench, bench.snap(SnapshotParameters=ps), thruster)
    snap.setErrorTolerances(outputs=1e-9)
    sweep, truth = snap.sweep(ps), Reference(thruster, ps)
    assert (abs(sweep.outputs - truth.outputs[:, :, 0]) <= 3 * sweep.output_errors).all()
    assert truth.output_errors(sweep.outputs)[-6:].max() < 1e-10
