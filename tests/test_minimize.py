"""Minimisers from sampled Newton steps, against SNES and dense Newton iterations."""

import numpy as np
import pytest
import scipy.sparse.linalg
from families import laplacian

from snappetsc import Reason, SNAPError, grids
from snappetsc.applications.minimize import Minimizer

N = 400
K = (N + 1) ** 2 * laplacian(N)


def on_a_line(force, stiffness):
    """The derivatives of x^T K x / 2 plus a local potential, given its first two derivatives."""

    def derivatives(p, idx, x):
        rows = K[idx]
        gradient = np.add.reduceat(rows.data * x[rows.indices], rows.indptr[:-1]) + force(p, x[idx])
        rows.data[rows.indices == np.repeat(idx, np.diff(rows.indptr))] += stiffness(p, x[idx])
        return rows, gradient

    return derivatives


bratu = on_a_line(*2 * [lambda p, x: -p * np.exp(x)])
# x = 0 is the minimiser up to p = pi^2, and a saddle beyond.
buckling = on_a_line(lambda p, x: x**3 - p * x, lambda p, x: 3 * x**2 - p)
loaded = on_a_line(lambda p, x: p[0] * x**3 - p[1], lambda p, x: 3 * p[0] * x**2)


def newton(derivatives, p, start=0.0):
    x = start * np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
    for _ in range(12):
        hessian, gradient = derivatives(p, np.arange(N), x)
        x = x - scipy.sparse.linalg.spsolve(hessian, gradient)
    return x


def minimizer(bench, derivatives, ps, start=0.0):
    made = bench.own(Minimizer(derivatives, bench.mat(K)))
    for p in ps:
        made.addSnapshot(p, bench.vec(newton(derivatives, p, start)))
    return made


@pytest.fixture
def example(monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "examples")
    import bratu

    return bratu


def test_bratu_agrees_with_snes(example, options):
    options["sizes"], options["points"], options["checks"] = 24, 10, 2
    (result,) = example.main()
    assert result.converged and result.error < 1e-6
    assert result.rows < 24**2 / 4 and result.checked == 0


def test_a_step_reads_as_much_on_a_finer_grid(example, bench):
    reads = []
    for n in (16, 48):
        problem, calls = example.Bratu(n), []

        def counted(p, idx, x, problem=problem, calls=calls):
            calls.append(len(idx))
            return problem.derivatives(p, idx, x)

        pattern = bench.own(problem.laplacian())
        full, u = bench.own(example.FullModel(pattern)), bench.own(pattern.createVecRight())
        made = bench.own(Minimizer(counted, pattern))
        for p in grids.chebyshev(1, 3, 5):
            full.solve(p, u)
            made.addSnapshot(p, u)
        made.setUp()
        calls.clear()
        minima = made.sweep([1.5, 2.5], rtol=1e-5)
        assert (minima.reasons == Reason.CONVERGED_ESTIMATE).all()
        assert len(calls) == minima.steps.sum() + 2
        reads.append(max(calls))
    assert reads[1] < 1.5 * reads[0] < 16**2


@pytest.mark.mpi
def test_vector_parameters_outputs_and_ranks_without_rows(bench):
    bench.empty_ranks = bench.mpi.size == 2  # three ranks share the rows
    made, p = minimizer(bench, loaded, grids.chebyshev([0, 1], [2, 10], 3)), np.array([0.7, 8.0])
    made.setOutputs(bench.vec(np.ones(N)))
    minima, exact, x = made.sweep([p], rtol=1e-4), newton(loaded, p), bench.vec(np.zeros(N))
    made.expand(minima.coefficients[0], x)
    assert minima.reasons[0] > 0 and minima.outputs[0, 0] == pytest.approx(exact.sum(), rel=1e-5)
    assert np.linalg.norm(bench.gather(x) - exact) < 1e-5 * np.linalg.norm(exact)


def test_failures_say_why_and_a_snapshot_mends_one(bench):
    made = minimizer(bench, bratu, [0.0, 1.0, 3.0])
    minima = made.sweep([0.0, 2.0, 3.0, 5.0], rtol=1e-7)
    assert (minima.reasons > 0).tolist() == [True, False, True, False]
    assert minima.reasons[1] == Reason.DIVERGED_RTOL and "p = 2: the gradient stays" in minima.message
    x = bench.vec(np.zeros(N))
    made.expand(minima.coefficients[1], x)
    hessian, gradient = bratu(2.0, np.arange(N), found := bench.gather(x).real)
    assert (
        1 / 3
        < minima.residuals[1] * np.linalg.norm(hessian @ found - gradient) / np.linalg.norm(gradient)
        < 3
    )
    assert "did not settle" in made.sweep([2.0], max_steps=1).message
    made.addSnapshot(2.0, bench.vec(newton(bratu, 2.0)))
    assert made.sweep([2.0]).reasons[0] > 0
    assert made.sweep([3.001], rtol=1e-3).checked[0]
    assert made.sweep([3.6, 50.0], rtol=1e-3).reasons.max() < 0  # there is no minimum beyond p = 3.514
    assert made.sweep([]).coefficients.shape == (0, 3)


def test_a_saddle_is_not_taken_for_a_minimiser(bench):
    made = minimizer(bench, buckling, [14.0, 15.0], start=3.0)
    made.addSnapshot(9.0, bench.vec(np.zeros(N)))
    minima = made.sweep([9.5, 10.5])
    assert minima.reasons[0] > 0 and minima.reasons[1] == Reason.DIVERGED_INDEFINITE
    with pytest.raises(ValueError, match="p = 12: the Hessian is indefinite"):
        made.addSnapshot(12.0, bench.vec(np.zeros(N)))


def test_bad_input_is_named(bench):
    made = minimizer(bench, bratu, [])
    with pytest.raises(SNAPError, match="addSnapshot"):
        made.sweep([1.0])
    with pytest.raises(ValueError, match="not a minimiser at p = 2: the relative gradient"):
        made.addSnapshot(2.0, bench.vec(newton(bratu, 1.0)))
    with pytest.raises(ValueError, match="must be real"):
        made.sweep([1j])
    with pytest.raises(TypeError, match="pattern must be"):
        Minimizer(bratu, K)
    for function, error, message in [
        (lambda p, idx, x: (K[idx], K[idx] @ np.asarray(x)), TypeError, r"x\[indices\]"),
        (lambda p, idx, x: (K[idx], x[idx + 1]), IndexError, f"entry {N} of x"),
        (lambda p, idx, x: K[idx], TypeError, "must return the pair"),
    ]:
        with pytest.raises(error, match=message):
            minimizer(bench, function, []).addSnapshot(1.0, bench.vec(np.ones(N)))
