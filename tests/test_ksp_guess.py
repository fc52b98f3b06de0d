"""The KSPGuess snap leaves the program's method and convergence test alone, and is never less accurate."""

import ctypes
import itertools
import re
from pathlib import Path

import ksp_support
import numpy as np
import pytest
from ksp_support import SCALAR, diffusion, flow, heat, put, unrelated, whole

from snappetsc import native
from snappetsc.options import shown
from snappetsc.runtime import PETSc
from snappetsc.sequence import capi
from snappetsc.sequence.options import TABLE, GuessSettings

loops = ksp_support.loops  # the fixture


@pytest.fixture
def pair(loops):
    """pair(arguments) is a Loop with the guess and one without."""
    assert ctypes.PyDLL(native.library()).PetscDLLibraryRegister_snappetsc() == 0

    def make(arguments, ours="-snap_backoff false", **keywords):
        texts = f"{arguments} -ksp_guess_type snap {ours}", arguments
        return [loops(text, plain=True, **keywords) for text in texts]

    return make


def race(ours, plain, systems, **keywords):
    """The iterations of each, and their worst errors."""
    iterations, errors = np.zeros(2), np.zeros(2)
    for system in systems:
        for k, loop in enumerate((ours, plain)):
            loop.solve(*system, **keywords)
            iterations[k] += loop.ksp.its
            errors[k] = np.maximum(errors[k], loop.error)
        assert ours.ksp.reason > 0 or ours.ksp.reason == plain.ksp.reason
    return iterations, errors


def iterations_for(loop, loads):
    """With one matrix of 900 rows, which is enough to repay guessing."""
    loop.solve(*heat(1, 30))
    counts = []
    for load in loads:
        put(loop.b, load)
        loop.ksp.solve(loop.b, loop.x)
        counts.append(loop.ksp.its)
    return counts


METHODS = """gmres fgmres lgmres pgmres cg fcg pipecg pipecr groppcg cr gcr bcgs fbcgs bicg minres richardson
chebyshev cgs tfqmr tcqmr bcgsl symmlq cgne lsqr""".split()
METHODS += [pytest.param(name, marks=pytest.mark.real_only) for name in ("dgmres", "pipefgmres", "nash")]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_every_norm_and_side(pair, method):
    systems, tried = [heat(p, 5) for p in np.linspace(0, 0.1, 8)], 0
    systems.insert(6, unrelated(0, 5))  # so that a solve from zero follows some from a guess
    norms = ["preconditioned", "unpreconditioned", "natural"]
    for norm, side, nonzero in itertools.product(norms, ["left", "right"], [0, 1]):
        arguments = f"-ksp_type {method} -ksp_norm_type {norm} -ksp_pc_side {side} -pc_type jacobi"
        try:
            ours, plain = pair(f"{arguments} -ksp_rtol 1e-7 -ksp_initial_guess_nonzero {nonzero}")
            plain.solve(*systems[0])
        except PETSc.Error:  # PETSc has no such combination
            continue
        ours.solve(*systems[0])
        assert np.array_equal(ours.answer, plain.answer)
        iterations, errors = race(ours, plain, systems[1:])
        assert ours.ksp.getInitialGuessNonzero() == nonzero
        assert errors[0] <= max(3 * errors[1], 1e-7), arguments
        assert iterations[0] <= 1.1 * iterations[1], arguments
        tried += 1
    assert tried


@pytest.mark.mpi
@pytest.mark.parametrize(
    "arguments", ["", "-ksp_type bcgs -ksp_pc_side right", "-ksp_type fgmres -pc_type ksp"]
)
def test_a_smooth_sweep_needs_few_iterations(pair, arguments):
    ours, plain = pair(f"-ksp_rtol 1e-9 -ksp_ksp_max_it 3 {arguments}")
    iterations, errors = race(ours, plain, map(flow, np.linspace(0, 0.2, 30)))
    assert errors[0] <= 3 * errors[1]
    assert iterations[0] < iterations[1] / 3


@pytest.mark.mpi
def test_it_backs_off_from_unrelated_loads_and_comes_back(pair):
    loads = np.random.default_rng(0).standard_normal((40, 900))
    sweep = 1 / (1 + np.outer(np.linspace(0, 1, 60), np.linspace(0, 1, 900)))
    ours, plain = (
        iterations_for(loop, [*loads, *sweep]) for loop in pair("-ksp_type cg -pc_type jacobi", ours="")
    )
    assert ours[:40] == plain[:40]
    assert sum(ours[-15:]) < sum(plain[-15:]) / 2


def test_loads_from_a_space_of_many_dimensions(pair):
    random = np.random.default_rng(0)
    loads = random.standard_normal((60, 12)) @ random.standard_normal((12, 900))
    ours, plain = (
        iterations_for(loop, loads) for loop in pair("-ksp_type cg -pc_type jacobi -ksp_rtol 1e-8", ours="")
    )
    assert sum(ours) < 0.6 * sum(plain)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "solver",
    [
        "-ksp_type preonly -pc_type redundant -ksp_rtol 1e-3",
        "-pc_type redundant",
        "-pc_type bjacobi -ksp_gmres_restart 100",
        "-ksp_type fgmres -pc_type bjacobi -ksp_gmres_restart 100",
    ],
)
@pytest.mark.parametrize(("rows", "columns"), [(0, 0), (9, 0), (0, 9), (-9, 6)])
def test_rows_and_fields_in_any_units(pair, solver, rows, columns):
    """The error in each field is near the plain KSP's, or the residual meets the program's test."""
    ours, plain = pair(solver.removeprefix("-ksp_type preonly"))
    for loop in (ours, plain) if "preonly" in solver else ():
        loop.ksp.setType("preonly")  # as an option, it would keep PETSc from reading -ksp_guess_type
    second = np.arange(100) >= 50
    left, right = 10.0 ** (rows * second), 10.0 ** (columns * second)
    errors = np.zeros((2, 2))
    for p in np.linspace(0, 0.02, 12):
        matrix, rhs = flow(p)
        exact = np.linalg.solve(matrix, rhs)
        for k, loop in enumerate((ours, plain)):
            residual = loop.solve(left[:, None] * matrix * right, left * rhs)
            wrong = (loop.answer * right - exact) / np.linalg.norm(exact)
            errors[k] = np.maximum(errors[k], [np.linalg.norm(wrong[field]) for field in (second, ~second)])
            if loop is ours and "fgmres" in solver:
                assert residual <= 1e-5
            elif loop is ours and "bjacobi" in solver:
                assert preconditioned(ours, ours.rhs - ours.dense @ ours.answer) <= 1e-5 * preconditioned(
                    ours, ours.rhs
                )
    if "redundant" in solver:
        assert (errors[0] <= np.maximum(3 * errors[1], 1e-11)).all()
    elif not rows and not columns:
        assert (errors[0] <= 3 * errors[1]).all()


def preconditioned(loop, residual):
    vector, image = (loop.own(loop.b.duplicate()) for _ in range(2))
    put(vector, residual)
    loop.pc.apply(vector, image)
    return image.norm()


def test_errors_do_not_add_up_between_walls_given_as_identity_rows(pair):
    side, wall = 14, np.isin(np.arange(14 * 14) % 14, (0, 13))
    inner = 1e-3 * (1e-3 * np.eye(side**2) + heat(0, side, neumann=True)[0])
    matrix = np.diag(1.0 * wall) + inner * np.outer(~wall, ~wall)
    errors = []
    for loop in pair("-ksp_type cg -pc_type icc"):
        states, worst = [np.full(side**2, 300.0)] * 2, 0.0
        for step in range(60):
            source = 2e-5 * np.sin(0.05 * step) - inner @ (300.0 * wall)
            ours, exact = (np.where(wall, 300, 1e-6 * state + source) for state in states)
            loop.solve(matrix, ours)
            states = [loop.answer, np.linalg.solve(matrix, exact)]
            worst = max(worst, np.abs(states[0] - states[1]).max())
        errors.append(worst)
    assert errors[0] <= 3 * errors[1]


@pytest.mark.mpi
def test_a_program_that_refines_each_answer_soon_need_not(pair):
    counts = []
    for loop in pair("-pc_type jacobi -ksp_type cg", ours=""):
        solves = 0
        for p in np.linspace(0, 1, 25):
            (matrix, rhs), x = heat(p, 24), 0
            while np.linalg.norm(residual := rhs - matrix @ (x + 0 * rhs)) > 1e-8 * np.linalg.norm(rhs):
                loop.solve(matrix, residual)
                x, solves = x + loop.answer, solves + 1
        counts.append(solves)
    assert counts[1] == 50
    assert counts[0] <= 35


@pytest.mark.mpi
@pytest.mark.parametrize(("method", "attached"), [("cg", False), ("fgmres", False), ("fgmres", True)])
def test_guesses_do_not_drift_along_a_null_space(pair, method, attached):
    loop, _ = pair(f"-ksp_type {method} -pc_type jacobi -ksp_norm_type unpreconditioned -ksp_rtol 1e-6")
    base, change = 10 ** np.random.default_rng(0).uniform(0, 1, (2, 10, 10))
    places, constants = np.linspace(0, 1, 100), loop.own(PETSc.NullSpace().create(constant=True))
    loop.load(diffusion(base, neumann=True), places)
    if attached:
        loop.matrix.setNullSpace(constants)
    for step in range(400):
        matrix = diffusion(base + change * (1 + np.sin(0.1 * step)), neumann=True)
        rhs = np.sin(7 * places + 0.1 * step) + np.exp(-50 * (places - 0.5 - 0.4 * np.sin(0.13 * step)) ** 2)
        assert loop.solve(matrix, rhs - rhs.mean()) <= 1.001e-6
        assert abs(loop.answer.mean()) < (1 if attached else 100) * loop.answer.std()


def set_ups(loop, systems, name="PCSetUp"):
    """How many of the solves log this event."""
    PETSc.Log.begin()
    event = PETSc.Log.Event(name)
    count = 0
    for system in systems:
        before = event.getPerfInfo()["count"]
        assert loop.solve(*system) <= 1.001e-8
        count += event.getPerfInfo()["count"] > before
    return count


@pytest.mark.mpi
def test_multigrid_is_seldom_set_up_under_the_true_norm(pair):
    ours, plain = pair("-ksp_type cg -pc_type gamg -ksp_norm_type unpreconditioned -ksp_rtol 1e-8", ours="")
    systems = [heat(p, 24) for p in np.linspace(0, 1, 20)]
    assert set_ups(plain, systems, "MatPtAPNumeric") == 20
    assert set_ups(ours, systems, "MatPtAPNumeric") <= 8


@pytest.mark.mpi
def test_an_old_preconditioner_that_has_become_useless_is_replaced(pair):
    ours, _ = pair("-ksp_type cg -pc_type gamg -ksp_norm_type unpreconditioned -ksp_rtol 1e-8")
    matrix, rhs = heat(0, 14)
    x, random = np.linalg.solve(matrix, rhs), np.random.default_rng(0)
    ours.solve(matrix, rhs)
    scales = 10 ** random.uniform(-2, 2, 196)
    matrix = scales[:, None] * matrix * scales
    assert ours.solve(matrix, matrix @ (x + 1e-7 * random.standard_normal(196))) <= 1.001e-8
    assert 0 < ours.ksp.its < 40


@pytest.mark.mpi
def test_the_same_values_assembled_again_need_no_set_up_and_one_new_value_does(pair):
    ours, _ = pair("-ksp_type cg -ksp_rtol 1e-10 -pc_type bjacobi", ours="")
    matrix = heat(1)[0]
    systems = [(matrix, unrelated(seed)[1]) for seed in range(12)]
    assert set_ups(ours, systems) <= 3
    matrix[99, 99] *= 1 + 1e-15
    assert set_ups(ours, systems[:1]) == 1


def test_a_preconditioner_of_the_program_is_set_up_even_for_the_same_values(pair):
    loop, _ = pair("-ksp_type cg")
    counter = loop.count_pc()
    for seed in range(5):
        loop.solve(heat(1)[0], unrelated(seed)[1])
    assert counter.set_ups == 5


@pytest.mark.parametrize(
    "case", ["after an accepted guess", "with a new history", "after a block", "after a reset"]
)
def test_set_up_by_the_program_is_never_put_off(pair, case):
    loop, _ = pair("-pc_type lu")
    matrix, rhs = heat(1)
    for scale in (1, 2, 3):
        loop.solve(scale * matrix, rhs)
    assert loop.ksp.its == 0
    if case == "after a block":
        B, X = (loop.own(PETSc.Mat().createDense((len(rhs), 1), array=rhs.astype(SCALAR))) for _ in range(2))
        capi.call("KSPMatSolve", loop.ksp, B, X)
    if case == "after a reset":
        loop.ksp.reset()
        loop.ksp.setOperators(loop.matrix)
        loop.ksp.setUp()
    if case != "after an accepted guess":
        loop.load(*heat(2))
        loop.ksp.setOperators(loop.matrix)
    if case == "with a new history":
        loop.ksp.setConvergenceHistory(reset=True)
    loop.ksp.setUp()
    loop.own(loop.pc.getFactorMatrix()).solve(loop.b, loop.x)
    assert whole(loop.x) == pytest.approx(np.linalg.solve(loop.dense, loop.rhs))


@pytest.mark.mpi
def test_a_new_ksp_for_each_solve_keeps_what_was_learnt_under_a_name(pair):
    iterations = np.zeros(3)
    for p in np.linspace(0, 0.1, 10):
        kept, plain = pair("-ksp_rtol 1e-8", ours="-snap_backoff false -snap_keep sweep")
        for k, loop in enumerate((kept, plain, pair("-ksp_rtol 1e-8")[0])):
            loop.solve(*flow(p))
            iterations[k] += loop.ksp.its
            assert loop.error < 1e-6
            loop.ksp.destroy()
    assert iterations[0] < 0.7 * iterations[1]
    assert iterations[2] == iterations[1]


def test_a_type_that_is_set_after_the_options_keeps_the_guess(pair, loops):
    for loop in (pair("-pc_type jacobi")[0], loops("-pc_type jacobi -snap_backoff false")):
        for method in ("bcgs", "cg", "gmres"):
            loop.ksp.setType(method)
            loop.sweep(heat, 2, 0.0)
            assert (loop.ksp.getType(), loop.ksp.its) == (method, 0)
            assert loop.error < 1e-4


@pytest.mark.parametrize(
    "arguments",
    ["-ksp_diagonal_scale -ksp_diagonal_scale_fix", "-ksp_knoll", "-pc_type eisenstat", "-ksp_max_it 3"],
)
def test_options_that_change_the_system_or_cut_the_solve_short(pair, arguments):
    _, errors = race(*pair(f"-ksp_rtol 1e-9 {arguments}"), map(heat, np.linspace(0, 0.1, 10)))
    assert errors[0] <= 3 * errors[1]


@pytest.mark.parametrize("relative", [False, True])
def test_a_convergence_test_that_builds_its_own_residual(pair, relative):
    loop, reference = pair("-pc_type jacobi -ksp_type cg")[0], []

    def test(ksp, iteration, norm):
        norm = ksp.buildResidual(loop.own(loop.b.duplicate())).norm()
        if iteration == 0:
            reference[:] = [norm if relative else loop.b.norm()]
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if norm <= 1e-9 * reference[0] else 0

    loop.ksp.setConvergenceTest(test)
    for p in (0, 0.01, 0.02, 0.02, 0.02):
        assert loop.solve(*heat(p, 6)) <= 1.001e-9
        assert loop.ksp.reason > 0


@pytest.mark.parametrize("start", [None, 0.0, 1.0])
def test_a_program_of_one_solve_does_no_more_arithmetic(pair, start):
    flops = []
    for loop in pair(f"-ksp_initial_guess_nonzero {start is not None}", ours=""):
        loop.load(*heat(1))
        loop.x.set(start or 0.0)
        before = PETSc.Log.getFlops()
        loop.solve(*heat(1))
        flops.append(PETSc.Log.getFlops() - before)
    assert flops[0] == flops[1]


def test_the_answer_may_overwrite_the_right_hand_side(pair):
    loop, _ = pair("-ksp_rtol 1e-9")
    for p in (0, 1, 1):
        loop.load(*heat(p))
        loop.ksp.setOperators(loop.matrix)
        loop.ksp.solve(loop.b, loop.b)
        assert whole(loop.b) == pytest.approx(np.linalg.solve(*heat(p)), rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "option",
    ["max_snapshots 2.5", "margin nan", "pc_setup late", "backoff maybe", "seed -1", "keep", "view draw"],
)
def test_a_bad_option_is_named(pair, option):
    with pytest.raises(PETSc.Error, match=f"-t0_snap_{option.split()[0]} must be .*, not '"):
        pair("", ours=f"-snap_{option}")


def test_the_guess_and_the_ksp_type_have_the_same_options():
    source = (Path(native.__file__).parent / "guess/options.c").read_text()
    rows = re.findall(r'^  \{"(\w+)", +"(\S+)", +"([^"]+)"', source, re.M)
    assert rows == [(row.name, shown(getattr(GuessSettings(), row.name)), row.text) for row in TABLE]
