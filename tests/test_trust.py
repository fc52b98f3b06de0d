"""No point that is marked converged is wrong, on problems made to mislead. With -s it prints its counts."""

import numpy as np
import pytest
import scipy.sparse as sp
from families import laplacian

N, POINTS = 600, 2000
GRID = np.linspace(0, 1, N)
STIFFNESS = laplacian(N) * (N + 1) ** 2
MASS = sp.eye(N, format="csr")
DAMPED = laplacian(N) + MASS
EIGENVALUES = (2 * (N + 1) * np.sin(np.arange(1, 4) * np.pi / (2 * N + 2))) ** 2


def near_singular(rng):
    """Half of the points lie within 1e-13 to 1e-1 of an eigenvalue."""
    close = rng.choice(EIGENVALUES, POINTS // 2) * (
        1 + rng.choice([-1, 1], POINTS // 2) * 10 ** rng.uniform(-13, -1, POINTS // 2)
    )
    return np.concatenate([close, rng.uniform(0, 100, POINTS // 2)])


def bump(width):
    return lambda p, idx: 1 + np.maximum(0, 1 - ((GRID[idx] - p) / width) ** 2) ** 4


def gaussian(p, idx):
    return np.exp(-(((GRID[idx] - p) / 0.04) ** 2))


def load(p, idx):
    return 1 + GRID[idx]


# name: terms, theta, b(p)[idx], how the snapshots are chosen, where, rtol, the points
CASES = {
    "extrapolation": (
        [STIFFNESS, sp.diags(1e3 * (GRID > 0.6), format="csr")], lambda p: (1, p), load,
        "Training", np.linspace(0, 1, 20), 1e-7, lambda rng: 10 ** rng.uniform(-2, 3, POINTS),
    ),
    "near-singular": (
        [STIFFNESS, MASS], lambda p: (1, -p), load,
        "Training", np.linspace(0, 100, 30), 1e-6, near_singular,
    ),
    "moving source": (
        [DAMPED], lambda p: (1,), gaussian,
        "Training", np.linspace(0.2, 0.5, 30), 1e-5, lambda rng: rng.uniform(0, 0.7, POINTS),
    ),
    "moving source on a background": (
        [DAMPED], lambda p: (1,), bump(0.05),
        "Training", np.linspace(0.3, 0.4, 30), 1e-4, lambda rng: rng.uniform(0.2, 0.6, POINTS),
    ),
    "narrow source between snapshots": (
        [DAMPED], lambda p: (1,), bump(0.003),
        "Snapshot", np.array([-0.1, 0.2, 0.5, 1.1]), 1e-4, lambda rng: rng.uniform(-0.1, 1.1, POINTS),
    ),
}  # fmt: skip


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "estimate") for name in CASES] + [("extrapolation", "exact"), ("near-singular", "exact")],
)
def test_converged_points_are_right(bench, name, kind):
    terms, theta, rhs, choice, ps, rtol, draw = CASES[name]
    every = np.arange(N)
    snap = bench.snap(Tolerances=rtol, **{choice + "Parameters": ps})
    snap.setSplitOperator([bench.mat(A) for A in terms], theta)
    if kind == "exact":
        snap.setRHS(bench.vec(rhs(0, every)))
    else:
        snap.setRHSFunction(lambda snap, p, idx: rhs(p, idx))
    sweep = snap.sweep(draw(np.random.default_rng(0)))
    x = bench.basis(snap) @ sweep.coefficients.T
    b = np.array([rhs(p, every) for p in sweep.parameters]).T
    factors = np.array([theta(p) for p in sweep.parameters]).T
    true = np.linalg.norm(sum(A @ x * f for A, f in zip(terms, factors)) - b, axis=0) / np.linalg.norm(
        b, axis=0
    )
    passed = sweep.reasons > 0
    print(
        f"\n{name}, {kind}: {passed.sum()} of {POINTS} converged, worst {true[passed].max() / rtol:.2f} rtol"
    )
    assert sweep.residual_type == kind and 100 < passed.sum() < POINTS - 100
    assert true[passed].max() <= (1 if kind == "exact" else 10) * rtol
