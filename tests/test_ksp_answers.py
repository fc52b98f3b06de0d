"""snappetsc.KSP never returns a worse answer than was asked for."""

import ksp_support
import numpy as np
import pytest
from ksp_support import Reason, flow, heat, put, unrelated, whole

from snappetsc.runtime import PETSc

loops = ksp_support.loops  # the fixture

TRUE = "-ksp_norm_type unpreconditioned -ksp_rtol 1e-8"
LIMIT = 1.001e-8  # NumPy rounds the residual differently


@pytest.mark.mpi
@pytest.mark.parametrize("transposed", [False, True])
def test_most_of_a_smooth_sweep_is_accepted_within_the_tolerance(loops, transposed):
    loop = loops(f"{TRUE} -pc_type bjacobi")
    assert loop.sweep(flow, 30, 0.1, transposed=transposed) <= LIMIT
    assert loop.statistics.accepted >= 20
    assert loop.statistics.accepted + loop.statistics.full == 30


@pytest.mark.parametrize("inner", ["cg", "gmres", "fgmres", "bcgs", "gcr", "richardson", "chebyshev"])
def test_inner_types(loops, inner):
    loop = loops(f"{TRUE} -pc_type sor -snap_ksp_type {inner}")
    assert loop.sweep(lambda p: heat(p, 6), 15, 0.05) <= LIMIT
    assert loop.ksp.getPythonContext().getKSP().getType() == inner
    assert loop.statistics.accepted >= 7


@pytest.mark.parametrize("inner", ["fgmres", "minres", "cgs", "tfqmr", "cr"])
def test_inner_types_keep_their_own_norm_when_the_program_names_none(loops, inner):
    loop = loops(f"-ksp_rtol 1e-8 -pc_type jacobi -snap_ksp_type {inner}")
    assert loop.sweep(heat, 15, 0.05) <= 1e-7
    assert loop.statistics.accepted >= 7


@pytest.mark.parametrize("norm", ["preconditioned", "natural", "unpreconditioned"])
def test_a_named_norm_is_met_and_reported(loops, norm):
    loop = loops(f"-ksp_norm_type {norm} -ksp_rtol 1e-7 -pc_type jacobi -snap_ksp_type cg")
    scales = np.logspace(0, 0.4, 100)
    power = {"unpreconditioned": 0, "natural": 0.5, "preconditioned": 1}[norm]
    matrix = scales[:, None] * heat(1.0)[0] * scales
    weights = matrix.diagonal() ** -power
    for p in np.linspace(0, 1, 25):
        rhs = 1 / (1 + p * scales)
        loop.solve(matrix, rhs)
        size = np.linalg.norm(weights * (rhs - matrix @ loop.answer))
        assert size <= 1.001e-7 * np.linalg.norm(weights * rhs)
        assert loop.ksp.getResidualNorm() == pytest.approx(size, rel=1e-2, abs=1e-12)
    assert loop.statistics.accepted >= 15


def test_without_a_norm_the_iterations_are_those_of_the_plain_solver(loops):
    arguments = "-ksp_norm_type none -ksp_convergence_test skip -ksp_max_it 4 -pc_type jacobi"
    ours, plain = loops(f"{arguments} -snap_ksp_type cg"), loops(f"{arguments} -ksp_type cg", plain=True)
    for _ in range(3):
        assert ours.solve(*heat(1)) == plain.solve(*heat(1))
        assert (
            (ours.ksp.its, ours.ksp.reason) == (plain.ksp.its, plain.ksp.reason) == (4, Reason.CONVERGED_ITS)
        )


@pytest.mark.mpi
@pytest.mark.parametrize("penalty", [1e30, 1e-12])
def test_rows_of_another_scale_do_not_hide_an_error(loops, penalty):
    def family(p):
        matrix, rhs = heat(p)
        rhs[:10] += 3
        scales = np.where(np.arange(100) < 10, penalty, 1.0)
        if penalty > 1:
            matrix[range(10), range(10)] = penalty
            return matrix, rhs * scales
        rhs[:10] += 50 * np.sin(9 * p)
        return scales[:, None] * matrix, rhs * scales

    loop = loops("-ksp_rtol 1e-8 -pc_type jacobi -snap_ksp_gmres_restart 100")
    for p in np.linspace(0, 0.1, 20):
        matrix, rhs = family(p)
        loop.solve(matrix, rhs)
        diagonal = matrix.diagonal()
        exact = np.linalg.solve(matrix / diagonal[:, None], rhs / diagonal)
        assert np.linalg.norm(loop.answer - exact) <= 1e-6 * np.linalg.norm(exact)
    assert loop.statistics.accepted >= 8


def test_an_absolute_tolerance_is_met(loops):
    loop = loops("-ksp_norm_type unpreconditioned -ksp_rtol 0 -ksp_atol 1e-6")
    assert loop.sweep(heat, 25, 0.1) * np.linalg.norm(loop.rhs) <= 1e-6
    assert (loop.ksp.reason, loop.ksp.its) == (Reason.CONVERGED_ATOL, 0)


def test_an_absolute_tolerance_has_the_units_of_the_preconditioned_norm(loops):
    loop = loops("-ksp_rtol 1e-30 -ksp_atol 1e-8 -pc_type jacobi")
    for p in np.linspace(0, 1, 6):
        loop.solve(*(1e-10 * part for part in heat(p)))  # every true residual is below atol
        assert loop.error < 1e-8


def test_a_tolerance_that_tightens_is_obeyed_at_once(loops):
    loop = loops("-ksp_norm_type unpreconditioned")
    for p, rtol in zip(np.linspace(0, 0.3, 24), [0.5, 1e-2, 1e-11, 1e-4] * 6):
        loop.ksp.setTolerances(rtol=rtol)
        assert loop.solve(*heat(p)) <= 1.01 * rtol
    assert loop.statistics.accepted >= 8


def test_the_inner_tolerance_can_tighten_but_never_loosen(loops):
    assert loops(f"{TRUE} -snap_ksp_rtol 1e-2").sweep(heat, 5) <= LIMIT
    assert (
        loops("-ksp_norm_type unpreconditioned -ksp_rtol 1e-2 -snap_ksp_rtol 1e-11").solve(*heat(1)) <= 1e-11
    )


@pytest.mark.parametrize(
    "arguments", ["-pc_type lu -snap_ksp_type preonly", "-pc_type lu", "-pc_type ilu -pc_factor_levels 20"]
)
def test_a_program_with_a_direct_solver_keeps_its_accuracy(loops, arguments):
    loop = loops(arguments)
    assert loop.sweep(flow, 40, 0.02) <= 1.1e-12
    assert loop.statistics.accepted >= 10


def test_a_direct_solver_with_a_named_tolerance_is_held_to_that(loops):
    loop = loops("-pc_type lu -snap_ksp_type preonly -ksp_rtol 1e-5")
    assert 1e-9 < loop.sweep(heat) <= 1e-5


def test_preonly_does_not_pass_off_an_inexact_preconditioner(loops):
    loop = loops("-pc_type jacobi -snap_ksp_type preonly")
    assert loop.solve(*heat(1)) > 0.1
    assert loop.ksp.reason == Reason.DIVERGED_MAX_IT


def test_a_stricter_test_of_the_program_is_obeyed(loops):
    loop, first = loops("-ksp_norm_type unpreconditioned -ksp_rtol 1e-2"), []

    def test(ksp, iteration, norm):
        if iteration == 0:
            first[:] = [norm]
        return Reason.CONVERGED_RTOL if norm <= 1e-9 * first[0] else 0

    loop.ksp.setConvergenceTest(test)
    assert loop.sweep(heat, 15, 0.05) <= 1.01e-9
    assert first[0] == pytest.approx(np.linalg.norm(loop.rhs))


def test_a_test_that_counts_iterations_gets_them_all(loops):
    loop = loops(f"{TRUE} -pc_type jacobi")
    loop.ksp.setConvergenceTest(lambda ksp, iteration, norm: Reason.CONVERGED_ITS if iteration == 3 else 0)
    for p in (0, 0.1, 0.1):
        loop.solve(*heat(p))
        assert (loop.ksp.its, loop.ksp.reason) == (3, Reason.CONVERGED_ITS)


def test_the_tolerance_can_be_relative_to_the_initial_residual(loops):
    loop = loops("-ksp_norm_type unpreconditioned -ksp_rtol 1e-4 -ksp_converged_use_initial_residual_norm")
    loop.ksp.setInitialGuessNonzero(True)
    previous = np.zeros(100)
    for p in np.linspace(0, 0.01, 12):
        matrix, rhs = heat(p)
        start = np.linalg.norm(rhs - matrix @ previous) / np.linalg.norm(rhs)
        assert loop.solve(matrix, rhs) <= 1.001e-4 * start
        previous = loop.answer


@pytest.mark.mpi
def test_a_nonzero_initial_guess(loops):
    loop = loops(f"{TRUE} -ksp_initial_guess_nonzero -pc_type jacobi")
    assert loop.sweep(flow, 14, 0.02) <= LIMIT
    assert loop.statistics.accepted >= 7
    assert loop.ksp.getInitialGuessNonzero()
    matrix, rhs = unrelated(0)
    put(loop.x, np.linalg.solve(matrix, rhs))
    exact = whole(loop.x)  # ranks may have rounded differently
    loop.solve(matrix, rhs)
    assert loop.ksp.its == 0
    assert np.array_equal(loop.answer, exact)


def test_what_x_holds_is_ignored_without_a_nonzero_guess(loops):
    loop = loops(TRUE)
    loop.solve(*heat(0))
    for p in (0, 1):
        loop.x.set(np.nan)
        assert loop.solve(*heat(p)) <= LIMIT
    assert not loop.ksp.getInitialGuessNonzero()


@pytest.mark.parametrize("nonzero", [False, True])
def test_a_zero_right_hand_side(loops, nonzero):
    loop = loops(f"{TRUE} -pc_type jacobi -ksp_initial_guess_nonzero {nonzero}")
    loop.sweep(heat, 2)
    loop.solve(heat(1)[0], np.zeros(100))
    assert loop.ksp.reason > 0
    assert np.abs(loop.answer).max() <= 1e-5 * nonzero
    assert loop.sweep(heat, 2) <= LIMIT


@pytest.mark.mpi
@pytest.mark.parametrize("where", ["matrix", "rhs"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite_diverge_and_do_not_spoil_the_basis(loops, where, value):
    loop = loops(f"{TRUE} -pc_type none")
    loop.sweep(lambda p: heat(p, 6), 4)
    matrix, rhs = heat(0.5, 6)
    (matrix if where == "matrix" else rhs).flat[-1] = value
    loop.solve(matrix, rhs)
    assert loop.ksp.reason == Reason.DIVERGED_NANORINF
    assert loop.solve(*heat(0.5, 6)) <= LIMIT
    assert loop.ksp.its == 0


@pytest.mark.parametrize("scale", [1e-140, 1e140])
def test_extreme_scales(loops, scale):
    loop = loops(f"{TRUE} -ksp_atol 0")
    assert loop.sweep(lambda p: (heat(p)[0], heat(p)[1] * scale), 12, 0.02) <= LIMIT
    assert loop.statistics.accepted >= 6


def test_too_few_iterations_are_reported(loops):
    loop = loops(f"{TRUE} -pc_type none -ksp_max_it 3")
    assert loop.solve(*heat(1)) > 1e-3
    assert (loop.ksp.reason, loop.ksp.its, loop.statistics.basis_size) == (Reason.DIVERGED_MAX_IT, 3, 0)


def test_going_past_the_tolerance_never_turns_success_into_failure(loops):
    loop = loops(f"{TRUE} -pc_type jacobi -snap_ksp_type cg")
    loop.solve(*unrelated(1))
    matrix, rhs = unrelated(1)
    rhs += 1e-7 * unrelated(2)[1]
    loop.ksp.setTolerances(max_it=10)  # the guess needs fewer, and the margin more
    assert loop.solve(matrix, rhs) <= LIMIT
    assert (loop.ksp.reason, loop.ksp.its) == (Reason.CONVERGED_RTOL, 10)


@pytest.mark.parametrize("inner", ["gmres", "preonly"])
def test_a_failed_factorisation_is_reported_and_then_forgotten(loops, inner):
    loop = loops(f"-pc_type lu -snap_ksp_type {inner}")
    loop.solve(*heat(0))
    matrix, rhs = heat(1)
    matrix[5] = 0
    loop.solve(matrix, rhs)
    assert loop.ksp.reason == Reason.DIVERGED_PCSETUP_FAILED
    assert loop.sweep(heat, 3) <= 1e-12


@pytest.mark.mpi
@pytest.mark.parametrize("offset", [0.0, 7.0])
def test_a_null_space(loops, offset):
    loop = loops(f"{TRUE} -pc_type jacobi -snap_ksp_type cg -ksp_initial_guess_nonzero {offset > 0}")
    loop.load(*heat(0, neumann=True))
    space = loop.own(PETSc.NullSpace().create(constant=True))
    loop.matrix.setNullSpace(space)
    loop.matrix.setTransposeNullSpace(space)
    for p in np.linspace(0, 0.05, 14):
        matrix, rhs = heat(p, neumann=True)
        loop.x.set(offset)
        loop.solve(matrix, rhs + 0.25)  # PETSc removes the part that is not in the range
        assert np.linalg.norm(matrix @ loop.answer - rhs) <= LIMIT * np.linalg.norm(rhs)
        assert loop.answer.mean() == pytest.approx(offset, abs=1e-10)
    assert loop.statistics.accepted >= 7


def test_a_singular_matrix_with_no_null_space_attached(loops):
    loop = loops(f"{TRUE} -pc_type jacobi -snap_ksp_type cg")
    for p in np.linspace(0, 1, 40):
        assert loop.solve(*heat(p, neumann=True)) <= LIMIT
        assert abs(loop.answer.mean()) < 10 * np.ptp(loop.answer.real)


def test_solves_and_transposed_solves_in_turn_each_have_a_basis(loops):
    loop = loops(TRUE)
    for p in np.linspace(0, 0.05, 20):
        assert loop.solve(*flow(p)) <= LIMIT
        assert loop.solve(*flow(p), transposed=True) <= LIMIT
    assert loop.statistics.accepted >= 25


def test_the_answer_may_overwrite_the_right_hand_side(loops):
    loop = loops(TRUE)
    for p in (0, 1, 1):
        loop.load(*heat(p))
        loop.ksp.setOperators(loop.matrix)
        loop.ksp.solve(loop.b, loop.b)
        assert whole(loop.b) == pytest.approx(np.linalg.solve(*heat(p)), rel=1e-6)


def test_a_least_squares_problem_is_passed_on(loops):
    random = np.random.default_rng(0)
    matrix, rhs = random.standard_normal((30, 8)), random.standard_normal(30)
    loop = loops("-pc_type none -ksp_rtol 1e-10")
    for _ in range(2):
        loop.solve(matrix, rhs)
        assert loop.ksp.reason > 0
        assert loop.answer == pytest.approx(np.linalg.lstsq(matrix, rhs, rcond=None)[0])
