"""The delay, kernel ridge and heat-by-rows examples, run small, against dense and sparse direct solves."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def example(name):
    spec = importlib.util.spec_from_file_location(name, EXAMPLES / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


delay, heat_rows, kernel_ridge = map(example, ("delay", "heat_rows", "kernel_ridge"))


def run(module, options, **values):
    for name, value in values.items():
        options[name] = value
    return module.main()


@pytest.mark.mpi
def test_delay_equals_dense_solves_of_the_papers_system(options):
    n = 90
    result = run(delay, options, n=n, points=41, checks=7, small=0)
    T = np.eye(n, k=1) + np.eye(n, k=-1)
    T[0, 0] = T[-1, -1] = 1
    A1 = (T - 2.1 * np.eye(n)) / 0.1
    b, c = delay.ports(n)
    ps = 1j * np.geomspace(0.1, 1000, 41)
    exact = np.array([c @ np.linalg.solve(p * np.eye(n) - 3 * A1 - np.exp(0.1 * p) * A1, b) for p in ps])
    peak = np.abs(exact).max()
    np.testing.assert_allclose(delay.exact_transfer(n, ps), exact, rtol=0, atol=1e-12 * peak)
    np.testing.assert_allclose(result.sweep.outputs[:, 0], exact, rtol=0, atol=1e-5 * peak)
    assert result.sweep.residuals.max() <= 5.8e-6
    assert result.error <= 1e-5
    assert 1e7 < result.memory < 1e11  # in bytes


def heat_matrix(sigma, p, n):
    """G^T diag(sigma) G, with G the differences across all edges of the grid."""
    h = 2 / (n + 1)
    nodes, halves = -1 + h * np.arange(1, n + 1), -1 + h * (np.arange(n + 1) + 0.5)
    difference = (sp.eye(n + 1, n) - sp.eye(n + 1, n, k=-1)) / h
    G = sp.vstack([sp.kron(sp.eye(n), difference), sp.kron(difference, sp.eye(n))])
    values = [sigma(p, *np.meshgrid(x, y)).ravel() for x, y in ((halves, nodes), (nodes, halves))]
    return (G.T @ sp.diags(np.concatenate(values)) @ G).tocsc()


def heat_images(case, n, r, ps):
    """A(p) X at each parameter, for an orthonormal basis of direct solves."""
    nodes = case.low + (case.high - case.low) * (1 - np.cos(np.linspace(0, np.pi, r))) / 2
    snapshots = [spsolve(heat_matrix(case.sigma, p, n), np.ones(n * n)) for p in nodes]
    basis = np.linalg.qr(np.column_stack(snapshots))[0]
    return [heat_matrix(case.sigma, p, n) @ basis for p in ps]


def least_residual(image):
    ones = np.ones(len(image))
    return np.linalg.norm(image @ np.linalg.lstsq(image, ones, rcond=None)[0] - ones) / len(ones) ** 0.5


@pytest.mark.parametrize(("name", "r"), [pytest.param("moving", 8, marks=pytest.mark.mpi), ("abs", 5)])
def test_heat_is_near_the_best_in_its_basis_from_the_sampled_rows_alone(options, name, r):
    n = 20
    (result,) = run(heat_rows, options, case=name, n=n, r=r, points=6, checks=6)
    best = np.array([*map(least_residual, heat_images(heat_rows.CASES[name], n, r, result.parameters))])
    np.testing.assert_allclose(result.apsnap, best, rtol=1e-5)
    assert (result.residuals >= best * (1 - 1e-5)).all()
    assert (result.residuals <= 3 * best).all()
    assert result.evaluated == result.sampled < n * n / 4


@pytest.mark.real_only
def test_lev_follows_a_sharp_inclusion_for_every_seed():
    n, ps = 32, np.linspace(-0.39, 0.39, 23)
    case = heat_rows.Case(lambda p, x, y: 1 + 4.0 * ((x - p) ** 2 + y**2 < 0.09), -0.4, 0.4, 16)
    with heat_rows.build(heat_rows.HeatRows(case, n), case.snapshots) as snap:
        basis = kernel_ridge.whole_basis(snap)
        images = [heat_matrix(case.sigma, p, n) @ basis for p in ps]
        best = np.array([*map(least_residual, images)])
        for seed in range(8):
            snap.setSeed(seed)
            found = [np.linalg.norm(B @ c - 1) / n for B, c in zip(images, snap.sweep(ps).coefficients)]
            assert (found <= 3 * best + 1e-10).all(), seed


def ridge_errors(data, lambdas, sigmas):
    def gaussian(points, sigma):
        return np.exp(-((points[:, np.newaxis] - data.points) ** 2).sum(axis=2) / (2 * sigma**2))

    errors = []
    for sigma in sigmas:
        K, test = gaussian(data.points, sigma), gaussian(data.test_points, sigma)
        fits = [test @ np.linalg.solve(K + ridge * np.eye(len(K)), data.targets) for ridge in lambdas]
        errors.append(np.sqrt(np.mean((np.array(fits) - data.test_targets) ** 2, axis=1)))
    return np.array(errors)


@pytest.mark.mpi
def test_kernel_ridge_chooses_as_well_as_full_solves(options):
    result = run(kernel_ridge, options, n=250, grid=6, r=36, verify=True)
    exact = ridge_errors(kernel_ridge.noisy_sine(250), np.geomspace(1e-5, 100, 6), np.linspace(0.1, 10, 6))
    np.testing.assert_allclose(result.exact, exact, rtol=1e-6)
    np.testing.assert_allclose(result.reduced[1:], exact[1:], rtol=1e-3)
    assert exact.min() * (1 - 1e-6) <= result.rmse <= 1.001 * exact.min()


def test_low_rank_snapshots_are_exact():
    data = kernel_ridge.noisy_sine(200)
    assert kernel_ridge.spectrum(data.points, 1.0, 60)[1].shape[1] < 40
    (found,) = kernel_ridge.exact_solutions(data, np.array([1e-5, 1.0]), np.array([1.0]), 60)
    K = np.exp(-((data.points - data.points.T) ** 2) / 2)
    for ridge, x in zip((1e-5, 1.0), found.T):
        exact = np.linalg.solve(K + ridge * np.eye(200), data.targets)
        assert np.linalg.norm(x - exact) <= 1e-12 / ridge * np.linalg.norm(exact)


def test_a_table_is_split_standardised_and_one_hot(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("kind;age;size;flag\na;1;2,0;7\nb;3;4,0;7\na;8;7,0;9\n")
    data = kernel_ridge.read_data(str(path), "age")
    np.testing.assert_allclose(data.points, [[1, 0, -1, 0], [0, 1, 1, 0]])
    np.testing.assert_allclose(data.test_points, [[1, 0, 4, 2]])
    np.testing.assert_allclose([*data.targets, *data.test_targets], [-1, 1, 6])


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("x,y\n1,a\n2,b\n3,c\n", {}, "column y, must hold numbers"),
        ("x,y\n1,2\n2,3\n3,5\n", {"target": "z"}, "one of the columns x, y"),
        ("x,y\n1,2\n2,3\n3,5\n", {"n": 3}, "3 rows: too few"),
        ("x,y\n1,2\n2,\n3,5\n", {}, "line 3: a value is missing"),
        ("x,y\n1,2\n2,3\n3,5\n", {"lambda_min": 0}, "must be positive"),
    ],
)
def test_bad_input_is_named(options, tmp_path, text, values, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(SystemExit, match=re.escape(message)):
        run(kernel_ridge, options, data=str(tmp_path / "table.csv"), **values)


@pytest.mark.real_only
def test_kernel_ridge_on_abalone(options, datafile, tmp_path):
    path = tmp_path / "part.csv"
    path.write_text("\n".join(datafile("regression/abalone.csv").read_text().splitlines()[:400]))
    result = run(kernel_ridge, options, data=str(path), grid=6, verify=True)
    data = kernel_ridge.read_data(str(path))
    assert data.points.shape == (300, 10)
    exact = ridge_errors(data, np.geomspace(1e-5, 100, 6), np.linspace(0.1, 10, 6))
    np.testing.assert_allclose(result.exact, exact, rtol=1e-6)
    assert result.rmse <= 1.001 * exact.min()


@pytest.mark.real_only
@pytest.mark.parametrize(
    ("module", "values"),
    [
        (delay, {"n": 50, "r": 4, "points": 20, "checks": 3, "small": 30}),
        (heat_rows, {"n": "8,10", "r": 3, "points": 3, "checks": 3}),
        (kernel_ridge, {"n": 50, "r": 4, "grid": 3}),
    ],
    ids=["delay", "heat_rows", "kernel_ridge"],
)
def test_pictures(options, tmp_path, module, values):
    pytest.importorskip("matplotlib")
    run(module, options, plot=str(tmp_path / "figure.png"), **values)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
