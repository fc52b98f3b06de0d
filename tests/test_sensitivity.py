"""Derivatives against differences of dense solves, and the inverse problem against SciPy on those."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from families import Family, smooth
from test_least_squares import tall

from snappetsc import Reason, ReducedModel, SNAPError
from snappetsc.applications.inverse import fit_parameters

N = 30
C = np.random.default_rng(5).standard_normal((6, N))


def solution(family, p):
    return scipy.linalg.lstsq(family.matrix(p).toarray(), family.rhs(p), lapack_driver="gelsy")[0]


def difference(function, p, step=1e-5):
    """Central differences, with the axis of a vector p last."""
    if np.ndim(p):
        return np.stack(
            [difference(lambda t, e=e: function(p + t * e), 0.0, step) for e in np.eye(len(p))], -1
        )
    return (function(p + step) - function(p - step)) / (2 * abs(step))


def close(found, wanted, rtol):
    return found.shape == wanted.shape and np.linalg.norm(found - wanted) <= rtol * np.linalg.norm(wanted)


def with_outputs(bench, family, **settings):
    snap = bench.snap(family, **settings)
    snap.setOutputs(bench.mat(C))
    return snap


def two_parameters(columns=None):
    family, other = smooth(N, 0, columns), smooth(N, 1, columns)
    return Family(
        [*family.terms, other.terms[1]],
        lambda p: (1.0, p[0] ** 2, np.sin(p[0] * p[1])),
        [*family.vectors, *other.vectors],
        lambda p: (1.0, np.exp(p[1])),
    )


@pytest.mark.mpi
def test_vector_parameters_and_several_right_hand_sides(bench):
    family, p = two_parameters(2), np.array([0.6, 0.4])
    snap = with_outputs(bench, family, Type="apsnap")
    snap.addHermiteSnapshot(p)
    found = snap.sensitivities([p, p + 0.2])
    assert (snap.getSolveCount(), snap.getBasisSize()) == (1, 6)
    assert found.coefficients.shape == (2, 6, 2, 2)
    assert close(found.outputs[0], difference(lambda p: C @ family.solve(p), p), 1e-8)
    assert found.residuals[0].max() < 1e-9 and found.residuals[1].min() > 1e-4
    given = snap.sensitivities(
        [p],
        lambda p: [[0, 0], [2 * p[0], 0], np.cos(p[0] * p[1]) * p[::-1]],
        lambda p: [[0, 0], [0, np.exp(p[1])]],
    )
    assert close(given.outputs[0], found.outputs[0], 1e-10)


def test_a_trained_model_in_pieces_also_from_a_file(bench, tmp_path):
    family, ps = smooth(N), np.array([0.0, 0.3, 4.0, 19.0])
    training = np.linspace(0, 20, 40)
    snap = with_outputs(bench, family, TrainingParameters=training, Tolerances=1e-10, MaxBasisSize=8)
    found, basis = snap.sensitivities(ps), bench.basis(snap)
    assert not found.coefficients[0, -1] and not found.coefficients[-1, 0]
    for k, p in enumerate(ps):
        exact = difference(family.solve, p)
        assert close(basis @ found.coefficients[k], exact, 1e-6) and close(found.outputs[k], C @ exact, 1e-6)
    snap.getReducedModel().save(tmp_path / "model")
    loaded = ReducedModel.load(tmp_path / "model")
    loaded.setFunctions(family.theta)
    assert close(loaded.sensitivities(ps, lambda p: (0, 1)).outputs, found.outputs, 1e-9)
    assert loaded.sensitivities([]).outputs.shape == (0, 6)


@pytest.mark.parametrize("direction", [1, 1j])
@pytest.mark.parametrize("kind", ["lev", "lu", "apsnap"])
def test_they_are_the_derivatives_of_a_poor_model_too(bench, kind, direction):
    family, p = smooth(N), 0.5 + 0.7j
    snap = bench.snap(family, snapshots=[0.0, 1j], Type=kind)
    found = snap.sensitivities([p], direction=direction)
    exact = difference(lambda p: snap.sweep([p]).coefficients[0], p, 1e-5 * direction)
    assert found.outputs is None and close(found.coefficients[0], exact, 1e-8)
    basis = bench.basis(snap)
    moved = direction * family.terms[1] @ basis @ found.sweep.coefficients[0]
    defect = family.matrix(p) @ basis @ found.coefficients[0] + moved
    assert found.residuals[0] == pytest.approx(np.linalg.norm(defect) / np.linalg.norm(moved))


def test_least_squares_with_a_large_residual(bench):
    family = tall(N)
    family.theta = lambda p: (1.0, p + 1j * p**2)
    exact = difference(lambda p: C @ solution(family, p), 0.47)
    found = with_outputs(bench, family, snapshots=np.linspace(0.3, 0.6, 8)).sensitivities([0.47])
    assert close(found.outputs[0], exact, 1e-7) and found.residuals[0] < 1e-7
    snap = with_outputs(bench, family)
    snap.addHermiteSnapshot(0.47)
    assert close(snap.sensitivities([0.47]).outputs[0], exact, 1e-5)


def test_hermite_snapshots_from_an_iterative_solver(bench, options):
    options["snap_pc_type"] = "jacobi"
    family, p = two_parameters(), np.array([0.6, 0.4])
    snap = with_outputs(bench, family, Type="apsnap")
    snap.setFromOptions()
    snap.addHermiteSnapshot(p)
    assert close(snap.sensitivities([p]).outputs[0], difference(lambda p: C @ family.solve(p), p), 1e-8)
    assert snap.getSolveCount() == 3


@pytest.mark.parametrize(
    ("function", "slope", "ps"),
    [
        (lambda p: np.exp(-p), lambda p: -np.exp(-p), [0.1j, 1e4j]),
        (np.sqrt, lambda p: 0.5 / np.sqrt(p), [1e-6, 1.0, 2.0, 3.0]),
        (lambda p: 1 + p**3, lambda p: 3 * p**2, [1e-17, -1.0, 1.0]),
        (lambda p: p**4, lambda p: 4 * p**3, [0.0, -1.0, 1.0]),
        (lambda p: 1 / (1.0001 - p), lambda p: (1.0001 - p) ** -2.0, [0.0, 1.0]),
        (lambda p: 1e9 * p, lambda p: 1e9 + 0 * p, [1e-9, 3e-9]),
    ],
)
def test_differences_of_awkward_coefficients(bench, function, slope, ps):
    family = Family([sp.eye(2, format="csr")], lambda p: (1.0,), [np.ones(2)], lambda p: (function(p),))
    snap = bench.snap(family, snapshots=ps, Type="apsnap")
    snap.setOutputs(bench.vec(np.array([1.0, 0])))
    assert snap.sensitivities(ps).outputs[:, 0] == pytest.approx(slope(np.array(ps)), rel=1e-8, abs=1e-10)


def test_bad_requests_name_their_cause(bench):
    family = smooth(N)
    family.theta = lambda p: (1.0, np.sqrt(p))
    snap = bench.snap(family, snapshots=[0.0, 1.0], Type="apsnap")
    for arguments, message in [
        (([0.0],), "do not settle at p = 0.*pass it as dtheta"),
        (([1.0], lambda p: 1.0), r"dtheta must return shape \(2,\)"),
        (([1.0], lambda p: (0, np.nan)), "dtheta returned a coefficient that is NaN"),
        (([1.0], None, lambda p: 0), "right-hand side is constant"),
        (([1.0], None, None, 0), "direction must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            snap.sensitivities(*arguments)
    rows = bench.snap(family, "rows", [0.5])
    for call in (rows.sensitivities, rows.addHermiteSnapshot):
        with pytest.raises(SNAPError, match="only a split operator"):
            call(0.5)


def test_a_singular_point_has_no_derivative(bench):
    family = Family([sp.eye(2, format="csr")], lambda p: (p,), [np.ones(2)])
    found = bench.snap(family, snapshots=[1.0], Type="apsnap").sensitivities([0.0, 2.0])
    assert np.isnan(found.coefficients[0]).all() and np.isfinite(found.coefficients[1]).all()
    assert found.sweep.reasons[0] < 0 < found.sweep.reasons[1]


def test_the_example_needs_a_fifth_of_the_full_solves(options, monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "examples")
    from inverse import main

    options["n"] = 20
    result = main()
    assert result.reason == Reason.CONVERGED_RTOL and result.error < 1e-5
    assert 5 * result.solves <= result.full_solves


@pytest.mark.parametrize(
    ("high", "snapshots"), [pytest.param(2.0, None, marks=pytest.mark.mpi), (0.5, [[0.1, 0.1], [0.4, 0.2]])]
)
def test_a_fit_ends_at_the_full_optimum_also_on_a_bound(bench, high, snapshots):
    family = two_parameters()
    data = C @ family.solve([0.8, 0.3]) * (1 + 0.05 * np.random.default_rng(0).standard_normal(len(C)))
    snap = with_outputs(bench, family, snapshots=snapshots, Type="apsnap")
    if snapshots:
        snap.setUp()
    fit = fit_parameters(snap, data, [0.3, 0.0], (-1, high))

    def defects(p):
        return (C @ family.solve(p) - data).astype(complex).view(float)

    best = scipy.optimize.least_squares(
        defects, [0.3, 0], "3-point", (-1, high), xtol=1e-13, ftol=None, gtol=None
    )
    assert fit.reason == Reason.CONVERGED_RTOL and fit.parameter == pytest.approx(best.x, rel=1e-6)
    assert fit.misfit == pytest.approx(np.linalg.norm(best.fun))


@pytest.mark.parametrize(("unit", "initial", "high"), [(1e12, 0, 1e13), (1e14, 1, np.inf), (1e-9, 0, 1e-8)])
def test_a_fit_does_not_depend_on_the_units_of_p(bench, unit, initial, high):
    family = smooth(N)
    data, theta = C @ family.solve(0.7), family.theta
    family.theta = lambda p: theta(p / unit)
    snap = with_outputs(bench, family, Type="apsnap")
    fit = fit_parameters(snap, data, initial, (0, high), dtheta=lambda p: (0, 1 / unit))
    assert fit.reason == Reason.CONVERGED_RTOL and fit.parameter / unit == pytest.approx(0.7, rel=1e-6)


def test_a_fit_that_fails_says_why(bench):
    family = smooth(N)
    data = C @ family.solve(0.7)
    short = fit_parameters(with_outputs(bench, family, Type="apsnap"), data, 0.1, max_steps=1)
    assert short.reason == Reason.DIVERGED_ITS and "still moves" in short.message and short.solves == 1

    family.theta = lambda p: (1.0, p[0] + p[1])
    vague = fit_parameters(with_outputs(bench, family, Type="apsnap"), data, [0.1, 0.2], (0, 1))
    assert vague.reason == Reason.DIVERGED_SINGULAR and "do not determine" in vague.message

    family.theta = lambda p: (p, p)
    broken = fit_parameters(with_outputs(bench, family), data, 0.0)
    assert broken.reason == Reason.DIVERGED_FULL_SOLVE and "p = 0" in broken.message


def test_a_fit_refuses_bad_input(bench):
    snap = with_outputs(bench, smooth(N), Type="apsnap")
    for arguments, message in [
        ((np.ones(5), 0.5), r"data has shape \(5,\)"),
        ((np.full(6, np.nan), 0.5), "data holds NaN"),
        ((np.ones(6), 2.0, (0, 1)), "within bounds"),
        ((np.ones(6), 0.5, 1), "bounds must be"),
        ((np.ones(6), 0.5j), "must be real"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit_parameters(snap, *arguments)
    snap.setOutputs(None)
    with pytest.raises(SNAPError, match="setOutputs"):
        fit_parameters(snap, np.ones(6), 0.5)
