"""Transfer functions from SciPy and PETSc matrices, against dense solves."""

import copy

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

from snappetsc import NotConvergedError, SNAPError
from snappetsc.applications import transfer
from snappetsc.interop import to_mat, to_vec

N = 12
OMEGA = MPI.COMM_WORLD.bcast(np.geomspace(0.1, 10, 40))  # processors differ in its last bits
RANDOM = np.random.default_rng(1)
K = sp.diags([-1.0, 2.5, -1.2], [-1, 0, 1], (N, N)).tocsr()
M = sp.diags(RANDOM.uniform(1, 2, N)).tocsr()
B, C, D = (RANDOM.standard_normal(shape) for shape in ((N, 2), (3, N), (3, 2)))


def direct(pencil, B, C, D=0, omega=OMEGA):
    return np.array([C @ np.linalg.solve(pencil(1j * w).toarray(), B) + D for w in omega])


def check(function, expected, omega=OMEGA):
    function.snap.setTolerances(1e-10)
    response = function.sweep(omega)
    assert (response.reasons > 0).all() and response.residuals.max() <= 1e-10
    assert response.H.shape == expected.shape and np.array_equal(response.omega, omega)
    assert abs(response.H - expected).max() < 1e-8 * abs(expected).max()


@pytest.mark.mpi
def test_complex_matrices_on_either_build_and_their_saved_model(shared_tmp):
    A, E = -K + 0.3j * M, M * (1 - 0.01j)
    inputs, outputs, through = B + 1j * B[::-1], C - 2j * C[::-1], D * 1j
    expected = direct(lambda s: (s + 0.2) * E - A, inputs, outputs, through)
    with transfer.first_order(A, inputs, outputs, through, E, shift=0.2) as function:
        check(function, expected)
        function.save(shared_tmp / "model")
    response = transfer.load(shared_tmp / "model").sweep(OMEGA)
    assert (response.reasons > 0).all() and abs(response.H - expected).max() < 1e-8


@pytest.mark.mpi
def test_petsc_matrices_with_their_own_layout():
    local = N if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else 0
    stiffness = to_mat(K, local_rows=local, local_columns=local)
    inputs, through = to_mat(sp.csr_matrix(B), local_rows=local), to_mat(D[:2])
    with transfer.second_order(M, stiffness, inputs, D=through, damping=0.1 * M.toarray()) as function:
        check(function, direct(lambda s: s * s * M + 0.1 * s * M + K, B, B.T, D[:2]))
    assert inputs.getType().endswith("aij") and stiffness.norm() == pytest.approx(np.linalg.norm(K.data))
    for mat in (stiffness, inputs, through):
        mat.destroy()


@pytest.mark.mpi
def test_vectors():
    inputs, outputs = to_vec(B[:, 0]), to_vec(C[0])
    with transfer.first_order(-K, inputs, outputs) as function:
        check(function, direct(lambda s: s * sp.eye(N) + K, B[:, :1], C[:1]))
    inputs.destroy()
    outputs.destroy()


def test_unsigned_matrices_and_a_later_sweep_over_a_new_range():
    A = np.diag(np.arange(1, N + 1)).astype(np.uint8)
    with transfer.first_order(A, B[:, 0], C[0], D=0, comm=MPI.COMM_SELF) as function:
        for omega in (np.array([0.01]), np.array([30, 0, -2, 30.0])):
            check(
                function, direct(lambda s: s * sp.eye(N) - sp.csr_matrix(A), B[:, :1], C[:1], 0, omega), omega
            )


def test_points_that_training_skipped_are_made_good(monkeypatch):
    monkeypatch.setattr(transfer, "_MOST_TRAINING_POINTS", 1)
    with transfer.first_order(-K, B, C) as function:
        function.train(OMEGA)
        check(function, direct(lambda s: s * sp.eye(N) + K, B, C))


@pytest.mark.mpi
def test_state_space_and_poles_from_the_system_and_from_its_file(shared_tmp):
    stiffness, between = (K + K.T) / 2, np.geomspace(0.1, 10, 97)
    expected = direct(lambda s: s * s * M + 0.05 * s * M + stiffness, B, C, D, between)
    natural = np.sqrt(scipy.linalg.eigvalsh(stiffness.toarray(), M.toarray()))
    with transfer.second_order(M, stiffness, B, C, D, damping=0.05 * M) as function:
        with pytest.raises(SNAPError, match="no band yet"):
            function.to_state_space()
        function.sweep([0.1, 10])
        function.save(shared_tmp / "model")
        saved = transfer.load(shared_tmp / "model")
        for source in (function, saved):
            model = source.to_state_space()
            assert model.order == 2 * N and model.stable
            np.testing.assert_allclose(model.response(between), expected, 1e-4)
            np.testing.assert_allclose(model.poles.omega, natural, 1e-6)
        np.testing.assert_allclose(function.poles([0.1, 1]).damping, 0.025 / natural[natural < 1], 1e-4)
        assert function.snap.getErrorTolerances() == (None, None, None)
        with pytest.raises(TypeError, match="cannot be copied"):
            copy.copy(function)
    with pytest.raises(NotConvergedError, match="above the tolerance 1e-17"):
        saved.to_state_space([5, 10], tol=1e-17)
    copy.copy(saved).model.setErrorTolerances(outputs=1e-30)
    assert (saved.sweep(OMEGA).reasons > 0).all()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": K[:3]}, ValueError, "A must be square"),
        ({"A": None}, TypeError, "A must be a PETSc, SciPy or NumPy matrix.*NoneType"),
        ({"E": np.eye(3)}, ValueError, "E is 3x3, but A is 12x12"),
        ({"C": C.T}, ValueError, "C is 12x3, but must have 12 columns.*transpose"),
        ({"D": K}, ValueError, "feed-through, is 12x12, but the system has 3 outputs and 2 inputs"),
        ({"B": B * np.nan}, ValueError, "B holds NaN"),
        ({"shift": 1j}, ValueError, "shift must be a finite real"),
    ],
)
def test_bad_systems(changes, error, message):
    with pytest.raises(error, match=message):
        transfer.first_order(**({"A": K, "B": B, "C": C} | changes))


def test_bad_use(tmp_path):
    with transfer.first_order(-K, B) as function:
        with pytest.raises(TypeError, match="not s = i omega"):
            function.sweep(1j * OMEGA)
        with pytest.raises(SNAPError, match="no model to save"):
            function.save(tmp_path / "model")
        function.train([1])
        function.snap.getReducedModel().save(tmp_path / "model")
    with pytest.raises(ValueError, match="not of a transfer function"):
        transfer.load(tmp_path / "model")
