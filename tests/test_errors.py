"""Converged means right: true errors on models where a residual misleads."""

from dataclasses import replace

import gallery
import numpy as np
import pytest
import scipy.sparse as sp
from families import Family, laplacian
from judging import OUTPUT_FLOOR, Problem, Reference, attach, true_errors

from snappetsc import Reason, ReducedModel, grids
from snappetsc.kernel.modes import FEWEST_MODES

DEFAULT = 1e-4


def trained(bench, problem, count=100, with_outputs=True, **tolerances):
    snap = attach(
        bench, bench.snap(TrainingParameters=problem.training(count)), problem, outputs=with_outputs
    )
    if tolerances:
        snap.setErrorTolerances(**tolerances)
    return snap


def assert_right(bench, snap, problem, points, tolerance=DEFAULT):
    sweep, errors, output_errors = true_errors(bench, snap, problem, Reference(problem, points))
    assert (sweep.reasons > 0).all()
    assert errors.max() <= tolerance and output_errors.max() <= tolerance


def rod_with_identity_rows(conductivity, n=200):
    inner = sp.diags(np.r_[0, np.ones(n - 2), 0])
    terms = [sp.eye(n) - inner, conductivity * inner @ laplacian(n), conductivity * inner / n**2]
    terms, box = [sp.csr_matrix(A) for A in terms], {"low": 1.0, "high": 1e3, "log": True}
    return Problem(terms, lambda p: (1.0, 1.0, p), [np.eye(1, n)[0]], outputs=sp.eye(n, format="csr"), **box)


def rod_of_two_materials(contrast=1e5, n=200):
    """The large load sets the norm of b, so that a residual hardly sees the equations at the sensor."""
    k = np.where(np.arange(n + 1) < n // 4, contrast, 1.0)
    K = sp.diags([-k[1:-1], k[:-1] + k[1:], -k[1:-1]], [-1, 0, 1], format="csr")
    b, sensor = contrast * np.eye(1, n)[0] + np.eye(1, n, n // 2)[0], sp.eye(1, n, n // 2 + 5, format="csr")
    terms, box = [K, sp.diags(k[:-1], format="csr")], {"low": 1e-5, "high": 1e2, "log": True}
    return Problem(terms, lambda w: (1.0, 1j * w), [b], outputs=sensor, **box)


def piezoelectric_rod(n=100):
    """Two displacements and a potential, in SI units. p scales the permittivity of one half."""
    step = sp.diags([1.0, -1.0], [0, -1], (n + 1, n))
    K, half = step.T @ step, step.T @ sp.diags(1.0 * (np.arange(n + 1) < n // 2)) @ step
    fixed = sp.bmat([[1e11 * K, None, 10 * K], [None, 1e11 * K, 3 * K], [10 * K, 3 * K, -1e-8 * (K - half)]])
    terms = [fixed.tocsr(), sp.block_diag([0 * K, 0 * K, -1e-8 * half], "csr")]
    fields = {"displacement": np.arange(2 * n), "potential": np.arange(2 * n, 3 * n)}
    b, C = np.eye(1, 3 * n, n // 3)[0], sp.eye(1, 3 * n, 2 * n + n // 3, format="csr")
    return Problem(terms, lambda p: (1.0, p), [b], outputs=C, fields=fields, low=0.1, high=10.0, log=True)


MISLEADING = {
    **{f"identity rows over {k:g}": lambda k=k: rod_with_identity_rows(k) for k in (1e-3, 1e-5, 1e-7, 1e-9)},
    **{f"lifted values over {k:g}": lambda k=k: gallery.dirichlet_diffusion(16, k) for k in (1e-5, 1e-7)},
    "two materials": rod_of_two_materials,
    "piezoelectric rod": piezoelectric_rod,
    "poroelastic": lambda: gallery.poroelastic((3, 4)),
}


@pytest.mark.parametrize("outputs", [False, True], ids=["x", "outputs"])
@pytest.mark.parametrize("name", MISLEADING)
def test_the_defaults_are_right_where_the_residual_misleads(bench, name, outputs):
    problem = MISLEADING[name]()
    assert_right(bench, trained(bench, problem, with_outputs=outputs), problem, problem.points(24, corners=4))


@pytest.mark.parametrize("tolerance", [pytest.param(1e-2, marks=pytest.mark.mpi), 1e-7])
def test_named_tolerances_hold_and_the_estimates_cover_the_errors(bench, shared_tmp, tolerance):
    problem = gallery.piezoelectric((10, 2))
    snap = trained(bench, problem, solution=tolerance, outputs=tolerance)
    reference = Reference(problem, problem.points(20, corners=4))
    sweep, errors, output_errors = true_errors(bench, snap, problem, reference)
    assert (sweep.reasons == Reason.CONVERGED_ERROR).all()
    assert max(*errors, *output_errors) <= tolerance
    assert (errors <= 3 * sweep.errors + 1e-10).all() and (sweep.errors <= tolerance).all()
    exact = reference.outputs[..., 0]
    assert (abs(sweep.outputs - exact) <= 3 * sweep.output_errors + 1e-10 * abs(exact)).all()

    snap.save(shared_tmp / "model.snap")
    model = ReducedModel.load(shared_tmp / "model.snap")
    model.setFunctions(problem.theta, vectorized=True)
    again = model.sweep(reference.points)
    assert (again.reasons == sweep.reasons).all()
    assert again.outputs == pytest.approx(sweep.outputs, rel=1e-9, abs=0)
    assert again.errors == pytest.approx(sweep.errors, rel=1e-2, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "reason"), [("solution", Reason.DIVERGED_ERROR), ("outputs", Reason.DIVERGED_OUTPUT_ERROR)]
)
def test_points_far_outside_the_range_say_which_error_is_too_large(bench, name, reason):
    problem = gallery.helmholtz(16, highest=4.0)
    snap = trained(bench, problem, **{name: 1e-4})
    sweep, *errors = true_errors(bench, snap, problem, Reference(problem, np.linspace(4, 30, 27)))
    wrong = errors[name == "outputs"] > 3e-4
    assert wrong.any() and (sweep.reasons[wrong] == reason).all()


def test_an_output_is_right_down_to_its_floor(bench):
    problem = replace(rod_of_two_materials(1.0), outputs=sp.eye(1, 200, 30, format="csr"))
    reference = Reference(problem, problem.training(40))
    size, exact = abs(reference.outputs.ravel()), reference.outputs.ravel()
    assert size.min() < 1e-8 * size.max()
    for floor in (OUTPUT_FLOOR, 1e-8):
        sweep = trained(bench, problem, outputs=1e-3, output_floor=floor).sweep(reference.points)
        assert (sweep.reasons > 0).all()
        assert (abs(sweep.outputs.ravel() - exact) <= 1e-3 * np.maximum(size, floor * size.max())).all()


@pytest.mark.parametrize("rtol", [None, 0.1])
def test_a_beam_whose_direct_solves_leave_large_residuals(bench, rtol):
    snap = trained(bench, gallery.static_beam(1000), 50)
    snap.setTolerances(rtol)
    ps = np.array([0.6, 1.7, 4.0])
    sweep = snap.sweep(ps)
    assert not snap.getTraining().failures and (sweep.reasons > 0).all()
    assert sweep.outputs[:, 0] == pytest.approx((15 + 1 / ps) / 128, rel=1e-3)


def test_a_point_as_good_as_a_direct_solve_is_converged(bench):
    problem = gallery.beam(300)
    snap = trained(bench, problem, 300)
    assert (snap.sweep(problem.training(1000)).reasons > 0).all() and snap.getSolveCount() <= 30
    assert_right(bench, snap, problem, problem.points(20))


@pytest.mark.parametrize("fallback", ["ksp", "enrich"])
def test_no_point_is_solved_twice_and_no_limit_is_passed(bench, fallback):
    problem = gallery.beam(300)
    snap = trained(bench, problem, 30)
    snap.setTolerances(1e-13, 12)  # out of any solver's reach
    snap.setFallback(fallback)
    points = snap.sweep(problem.training(30)).parameters
    snapshots = snap.getSnapshotParameters()
    assert len(set(snapshots)) == len(snapshots) <= 12
    assert snap.getSolveCount() <= len({*points, *snapshots})


def test_converged_training_holds_at_the_corners_of_the_box(bench):
    problem = gallery.elasticity()
    snap = trained(bench, problem, 500, with_outputs=False)
    corners = grids.linear(problem.low, problem.high, 2)
    sweep = snap.sweep(np.vstack([corners, problem.points(1000, corners=100)]))
    assert snap.getTraining().reason > 0 and (sweep.reasons > 0).all() and sweep.residuals.max() < 1e-5
    assert_right(bench, snap, problem, corners)


@pytest.mark.parametrize("lowest", [1e-5, 1e-8])
def test_points_too_near_dc_do_not_stop_training_for_the_rest(bench, lowest):
    problem = gallery.curl_curl(lowest=lowest)
    assert_right(bench, trained(bench, problem), problem, grids.log(1e-3, 0.1, 10))


@pytest.mark.mpi
def test_a_training_point_on_a_pole_is_flagged_and_the_rest_served(bench):
    n = 40
    terms = [sp.diags(np.arange(1.0, n + 1), format="csr"), sp.eye(n, format="csr")]
    problem = Problem(
        terms, lambda p: (1.0, -p), [np.ones(n)], outputs=sp.csr_matrix(np.ones(n)), low=0, high=2.5
    )
    snap = trained(bench, problem, 11)
    assert (snap.sweep([1.0, 2.0]).reasons < 0).all()
    assert_right(bench, snap, problem, [0.1, 0.9, 1.3, 2.1, 2.4])


@pytest.mark.mpi
def test_galerkin_projection_is_that_of_the_same_basis(bench):
    problem = gallery.elasticity((40, 2))
    snap = attach(bench, bench.snap(snapshots=problem.training(8), Projection="galerkin"), problem)
    points, b = problem.points(10), problem.vectors[0]
    found, X = snap.sweep(points).outputs[:, 0], bench.basis(snap)
    expected = [b @ X @ np.linalg.solve(X.conj().T @ (problem.matrix(p) @ X), X.conj().T @ b) for p in points]
    assert found == pytest.approx(np.array(expected), rel=1e-6)


def test_the_compliance_of_a_thermal_block_in_few_solves(bench):
    problem = gallery.thermal_block(40)
    snap = trained(bench, problem, 300, outputs=1e-8)
    sweep, _, errors = true_errors(bench, snap, problem, Reference(problem, problem.points(20, corners=5)))
    assert (sweep.reasons > 0).all() and errors.max() <= 1e-8 and snap.getSolveCount() <= 24


def test_galerkin_keeps_its_digits_beside_dirichlet_rows_of_another_size(bench):
    problem = gallery.dirichlet_diffusion(12, diffusivity=1e-9)
    snap = trained(bench, problem, solution=1e-11)
    sweep, errors, _ = true_errors(bench, snap, problem, Reference(problem, problem.points(10)))
    assert (sweep.reasons > 0).all() and errors.max() < 1e-11 and snap.getSolveCount() < 15


def conducting_plate(cells=30):
    """K + i w M with a load at a point, and sensors from there to the far corner."""
    K, n = sp.csr_matrix(sum(gallery.thermal_block(cells).terms)), (cells - 1) ** 2
    terms, sensors = [K, sp.diags(np.linspace(1, 3, n), format="csr")], sp.eye(n, format="csr")[:: 7 * cells]
    loads = [np.eye(n)[:, [0, n // 3, n // 2]]]
    return Problem(terms, lambda w: (1.0, 1j * w), loads, outputs=sensors, low=1e-5, high=1e2, log=True)


@pytest.mark.mpi
def test_a_frequency_sweep_of_a_definite_pair_takes_galerkin_projection(bench):
    problem = conducting_plate()
    snap = trained(bench, problem, solution=1e-6, outputs=1e-6)
    assert_right(bench, snap, problem, problem.points(20, corners=4), 1e-6)
    assert snap.getBasisSize() >= FEWEST_MODES and len(snap.getSampledRows()[0]) == 0


@pytest.mark.parametrize("training", [None, 30])
def test_a_loose_iterative_solver_is_taken_as_far_as_the_errors_need(bench, training):
    problem = gallery.thermal_block(12)
    snap = attach(bench, bench.snap(Fallback="ksp"), problem)
    snap.setTrainingParameters(problem.training(training)) if training else snap.setSnapshotParameters(
        problem.points(2)
    )
    snap.setErrorTolerances(outputs=1e-7)
    ksp = bench.own(snap.getKSP())
    ksp.setType("cg")
    bench.own(ksp.getPC()).setType("jacobi")
    ksp.setTolerances(rtol=1e-2)
    reference = Reference(problem, problem.points(6, seed=1))
    sweep = snap.sweep(reference.points)
    assert (sweep.reasons > 0).all() and reference.output_errors(sweep.outputs).max() < 1e-7


def test_least_squares_trains_to_an_error_tolerance(bench):
    A, b = sp.diags([1.0, -0.99], [0, 1], (40, 40)), np.cos(np.arange(40.0))
    terms = [sp.vstack(parts, "csr") for parts in ([A, 0 * A], [0 * A, sp.eye(40)])]
    family = Family(terms, lambda p: (1.0, p), [np.append(b, 0 * b)])
    snap = bench.snap(family, TrainingParameters=np.geomspace(0.05, 2, 30))
    snap.setErrorTolerances(solution=1e-5)
    exact = np.linalg.solve((A.T @ A).toarray() + 0.09 * np.eye(40), A.T @ b)
    assert np.linalg.norm(bench.solve(snap, 0.3, 40) - exact) < 1e-5 * np.linalg.norm(exact)
    assert snap.getConvergedReason() == Reason.CONVERGED_ERROR


def test_a_mode_that_grows_far_outside_the_range_is_not_converged(bench):
    n = 60
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "lil")
    K[0, 0] = K[-1, -1] = 1
    b = np.cos(np.arange(n) ** 2.0)
    family = Family([K.tocsr(), sp.eye(n, format="csr")], lambda p: (1.0, p), [b - b.mean() + 1e-9])
    snap = bench.snap(family, TrainingParameters=np.geomspace(1e-4, 1, 50))
    snap.setErrorTolerances(solution=1e-4)
    for p in (1e-12, 1e-10, 1e-8, 9e-5):
        error = family.error(p, bench.solve(snap, p, n))
        assert error < 3e-4 or snap.getConvergedReason() < 0
    assert snap.getConvergedReason() > 0


def test_an_output_that_training_never_excited_is_not_taken_for_zero_elsewhere(bench):
    A, loads = sp.block_diag([laplacian(10)] * 2, "csr"), np.repeat(np.eye(2), 10, axis=1)
    family = Family([A, sp.eye(20, format="csr")], lambda p: (1.0, p[0]), list(loads), lambda p: (1.0, p[1]))
    snap = bench.snap(family, TrainingParameters=np.outer(np.linspace(1, 2, 20), [1, 0]))
    snap.setOutputs(bench.vec(loads[1]))
    snap.setErrorTolerances(outputs=1e-4)
    assert (snap.sweep([[1.5, 0], [1.5, 1e-5]]).reasons > 0).tolist() == [True, False]


def test_a_tolerance_named_after_set_up_knows_what_rounding_leaves(bench):
    problem = gallery.static_beam(400)
    snap = attach(bench, bench.snap(SnapshotParameters=problem.training(4)), problem)
    snap.setUp()
    snap.setErrorTolerances(solution=1e-10)
    assert (snap.sweep(problem.points(9)).reasons < 0).all() and snap.getSolveCount() == 5


def test_fields_named_after_a_load_count(bench, tmp_path):
    problem = replace(rod_of_two_materials(1.0), fields={"near": np.arange(25), "far": np.arange(25, 200)})
    trained(bench, problem, solution=1e-2).save(tmp_path / "m")
    snap = attach(bench, bench.snap().load(tmp_path / "m"), problem, fields=True)
    sweep, errors, _ = true_errors(bench, snap, problem, Reference(problem, problem.points(20)))
    assert snap.getSolveCount() > 0 and errors[sweep.reasons > 0].max() < 3e-2
