"""The examples transfer, samplers, tridiagonal and deim, run small, with their numbers checked."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

from snappetsc import Reason

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, options):
    monkeypatch.syspath_prepend(EXAMPLES)

    def main(name, **given):
        for key, value in given.items():
            options[key] = str(value)
        return importlib.import_module(name).main()

    return main


def test_convection_diffusion_is_exact_on_a_quadratic(run):
    n = 9
    x, y = (grid.ravel() for grid in np.meshgrid(*2 * [np.arange(1, n + 1) / (n + 1)]))
    model = importlib.import_module("transfer").convection_diffusion(n)
    u, v = x * (1 - x), y * (1 - y)
    expected = -2 * (u + v) - 10 * x * (1 - 2 * x) * v - 100 * y * (1 - 2 * y) * u
    assert model["A"] @ (u * v) == pytest.approx(expected)
    assert set(x[model["B"] == 1]) == {0.2, 0.3} and set(x[model["C"] == 1]) == {0.8, 0.9}


def test_transfer_on_the_papers_problem(run):
    result = run("transfer", n=20, points=200)
    assert 0 < result.residual < 1e-3 and 0 < result.error < 1e-3


@pytest.mark.real_only
def test_a_picture_is_written(run, tmp_path):
    pytest.importorskip("matplotlib")
    picture = tmp_path / "bounds.png"
    run("tridiagonal", n=50, points=10, plot=picture)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_transfer_on_a_file_under_mpiexec(launch, datafile):
    output = launch([EXAMPLES / "transfer.py", datafile("rail/rail_1357.mat"), "-checks", 3], ranks=2).stdout
    assert "n = 1357, 30 snapshots" in output and "5000 points" in output and "0 failed" in output
    for label in ("relative residual", "output error"):
        assert 0 < float(re.search(label + r" +(\S+)", output)[1]) <= 3e-5


def test_samplers_share_the_snapshots(run, capfd):
    result = run("samplers", n=20, r=10, points=200, checks=2)
    best = result.sweeps.pop("apsnap").residuals[1:-1]
    assert len(result.sweeps) == 8 and "full solves: 10\n" in capfd.readouterr().out
    for name, sweep in result.sweeps.items():
        excess = sweep.residuals[1:-1] / best
        assert excess.min() > 0.99 and (sweep.reasons > 0).all()
        assert name not in ("lev", "bss") or excess.max() < 3
    assert result.within_three >= 0.95


def test_random_rows_that_miss_a_sparse_b_are_a_failure(run, tmp_path, capfd):
    n, path = 4000, tmp_path / "rod.mat"
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n), format="csc")
    scipy.io.savemat(path, {"A": A, "B": np.eye(n, 1), "C": np.ones((1, n))})
    sweeps = run("samplers", f=path, r=8, points=20, checks=1, samplers="lev,random").sweeps
    assert (sweeps["random"].reasons == Reason.DIVERGED_SAMPLE).all() and (sweeps["lev"].reasons > 0).all()
    assert re.search(r"random .* FAILED at 20 points: DIVERGED_SAMPLE", capfd.readouterr().out)


@pytest.mark.parametrize("sampler", ["lu", "bss"])
def test_tridiagonal_lies_under_both_bounds(run, sampler):
    n = 200
    result = run("tridiagonal", n=n, points=20, snap_type=sampler)
    nearest, uniform = result.bounds["nearest"], result.bounds["uniform"]
    assert np.isfinite(uniform).all() and (nearest <= uniform).all()
    assert (result.residuals <= nearest + 1e-14).all() and result.residuals.max() > 1e-12

    g = np.random.default_rng(0).standard_normal(n)

    def system(p):
        return (2 - p) * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.exp(g * np.sin(p / 10) * p)

    X = np.linalg.qr(np.array([np.linalg.solve(*system(p)) for p in np.linspace(-10, -9, 7)]).T)[0]
    A, b = system(result.parameters[1])
    best = np.linalg.norm(A @ X @ np.linalg.lstsq(A @ X, b, rcond=None)[0] - b) / np.linalg.norm(b)
    assert result.best_residuals[1] == pytest.approx(best, rel=1e-2, abs=0)


@pytest.mark.mpi
def test_deim_equals_the_greedy_algorithm(run, bench):
    result = run("deim", n=200, snapshots=15, snap_basis_tol=1e-2)
    x, y = np.linspace(-1, 1, 200), importlib.import_module("deim").y
    U, values, _ = scipy.linalg.svd(np.array([y(x, p) for p in np.linspace(1, np.pi, 15)]).T)
    rows = []
    for k in range(np.count_nonzero(values > 1e-2 * values[0])):
        interpolant = U[:, :k] @ np.linalg.solve(U[rows, :k], U[rows, k]) if k else 0
        rows.append(int(np.argmax(np.abs(U[:, k] - interpolant))))
    expected = U[:, : len(rows)] @ np.linalg.solve(U[rows, : len(rows)], y(x[rows], 2.345))
    assert len(rows) > 8 and result.rows.tolist() == sorted(rows)
    assert np.concatenate(bench.mpi.allgather(result.values)) == pytest.approx(expected, abs=1e-12)
