"""snappetsc.KSP behaves as a KSP of PETSc's own: monitors, views, options and the program's PC."""

import ctypes
import dataclasses
import re
from pathlib import Path

import ksp_support
import numpy as np
import pytest
from ksp_support import PLUGIN, SCALAR, Reason, fill, flow, heat, put, raises, unrelated, whole

import snappetsc
from snappetsc.errors import SNAPError
from snappetsc.runtime import PETSc
from snappetsc.sequence import capi
from snappetsc.sequence.options import GuessSettings

loops = ksp_support.loops  # the fixture

TRUE = "-ksp_norm_type unpreconditioned -ksp_rtol 1e-8"
LIMIT = 1.001e-8


def counting(loops, arguments=""):
    loop = loops(f"{TRUE} -snap_ksp_type cg {arguments}", read=False)
    counter = loop.count_pc()
    loop.ksp.setFromOptions()
    return loop, counter


def test_the_first_solve_is_the_plain_one(loops):
    ours, plain = loops("-snap_ksp_type cg -pc_type sor"), loops("-ksp_type cg -pc_type sor", plain=True)
    for loop in (ours, plain):
        loop.ksp.setConvergenceHistory()
        loop.solve(*heat(1))
    assert np.array_equal(ours.answer, plain.answer)
    assert (ours.ksp.its, ours.ksp.reason, ours.ksp.norm) == (plain.ksp.its, plain.ksp.reason, plain.ksp.norm)
    assert np.array_equal(ours.ksp.getConvergenceHistory(), plain.ksp.getConvergenceHistory())


@pytest.mark.parametrize("arguments", ["-snap_ksp_type cg", "-snap_ksp_type gmres", "-ksp_pc_side right"])
def test_monitors_see_every_iteration_with_its_solution(loops, arguments):
    loop, seen = loops(f"{TRUE} -pc_type jacobi -snap_ksp_gmres_restart 99 {arguments}"), []

    def monitor(ksp, iteration, norm):
        residual, handle = ksp.buildResidual(loop.own(loop.b.duplicate())), ctypes.c_void_p()
        capi.call("KSPBuildSolution", ksp, None, ctypes.byref(handle))  # as monitors in C ask for it
        assert (ksp.its, ksp.norm, handle.value) == (iteration, norm, loop.x.handle)
        assert residual.norm() == pytest.approx(norm, rel=1e-3, abs=1e-11)
        seen.append((iteration, norm))

    loop.ksp.setMonitor(monitor)
    loop.ksp.setConvergenceHistory(reset=True)
    for p in np.linspace(0, 0.02, 8):
        seen.clear()
        residual = loop.solve(*heat(p, 6)) * np.linalg.norm(loop.rhs)
        assert [iteration for iteration, _ in seen] == list(range(loop.ksp.its + 1))
        assert [norm for _, norm in seen] == list(loop.ksp.getConvergenceHistory())
        assert loop.ksp.norm == seen[-1][1] == pytest.approx(residual, rel=1e-3, abs=1e-11)
        assert np.array_equal(whole(loop.ksp.buildSolution(loop.own(loop.x.duplicate()))), loop.answer)
    assert (loop.ksp.its, loop.ksp.reason) == (0, Reason.CONVERGED_RTOL)


@pytest.mark.mpi
def test_only_full_solves_set_up_or_apply_the_preconditioner(loops):
    loop, counter = counting(loops)
    for p in np.linspace(0, 0.05, 16):
        before = counter.set_ups, counter.applications
        loop.solve(*heat(p))
        assert (counter.set_ups - before[0], counter.applications > before[1]) == (loop.ksp.its > 0,) * 2
        if loop.ksp.its:
            assert np.array_equal(counter.diagonal, loop.dense.diagonal()[slice(*loop.x.owner_range)])
    assert counter.set_ups == loop.statistics.full <= 8
    assert loop.ksp.getPC() == loop.pc
    assert not capi.reuses_preconditioner(loop.pc)


@pytest.mark.mpi
@pytest.mark.parametrize("pc", ["bjacobi", "asm", "gamg", "redundant"])
def test_built_in_preconditioners_do_no_work_for_an_accepted_solve(loops, pc):
    if pc == "bjacobi" and PETSc.Sys.getVersion() >= (3, 26):
        pytest.skip("KSPSolve factorises the blocks whether or not the PC is reused")
    loop, flops = loops(f"{TRUE} -pc_type {pc} -pc_gamg_coarse_eq_limit 10"), []
    for _ in range(4):
        before = PETSc.Log.getFlops()
        assert loop.solve(*heat(1)) <= LIMIT  # the same values, but a new matrix to PETSc
        flops.append(PETSc.Log.getFlops() - before)
    nonzeros = np.count_nonzero(loop.dense[slice(*loop.x.owner_range)])  # two products, and some vectors
    assert loop.statistics.accepted >= 2
    assert flops[-1] <= (4 * nonzeros + 12 * len(loop.x.array_r)) * (4 if SCALAR.kind == "c" else 1)


@pytest.mark.parametrize(("mode", "set_ups"), [("auto", 5), ("lazy", 1), ("eager", 5)])
def test_a_program_that_calls_set_up_itself(loops, mode, set_ups):
    loop, counter = counting(loops, f"-snap_pc_setup {mode}")
    loop.load(*heat(1))
    for _ in range(5):
        loop.matrix.scale(1.5)
        loop.ksp.setOperators(loop.matrix)
        loop.ksp.setUp()
        loop.ksp.solve(loop.b, loop.x)
    assert (counter.set_ups, loop.statistics.accepted) == (set_ups, 4)


def test_snes_which_resets_the_reuse_flag_pays_only_for_full_solves(loops):
    loop, counter = counting(loops, "-snes_type ksponly")
    loop.load(*heat(0))
    snes = loop.own(PETSc.SNES().create())
    snes.setOptionsPrefix(loop.ksp.getOptionsPrefix())
    snes.setKSP(loop.ksp)
    snes.setFunction(
        lambda snes, x, out: put(out, loop.dense @ whole(x) - loop.rhs), loop.own(loop.b.duplicate())
    )
    snes.setJacobian(lambda snes, x, matrix, _: fill(matrix, loop.dense), loop.matrix)
    snes.setFromOptions()
    for p in np.linspace(0, 0.05, 20):
        loop.dense = heat(p)[0]
        loop.x.zeroEntries()
        snes.solve(None, loop.x)
        assert whole(loop.x) == pytest.approx(np.linalg.solve(*heat(p)), rel=1e-6)
    assert counter.set_ups == loop.statistics.full <= 8


def test_set_up_by_the_program_gives_it_the_present_factors(loops):
    loop = loops("-pc_type lu -snap_ksp_type preonly")
    loop.sweep(heat, 3)
    for p in (1, 2):
        loop.load(*heat(p))
        loop.ksp.setOperators(loop.matrix)
        loop.ksp.setUp()
        loop.own(loop.pc.getFactorMatrix()).solve(loop.b, loop.x)
        assert whole(loop.x) == pytest.approx(np.linalg.solve(*heat(p)))


def test_after_an_accepted_solve_the_preconditioner_sets_itself_up_when_applied(loops):
    loop = loops(f"{TRUE} -pc_type lu")
    matrix, rhs = heat(1)
    loop.solve(matrix, rhs)
    loop.solve(2 * matrix, rhs)
    assert loop.ksp.its == 0
    loop.pc.apply(loop.b, loop.x)
    assert whole(loop.x) == pytest.approx(np.linalg.solve(2 * matrix, rhs))


def test_the_preconditioner_can_be_changed_between_solves(loops):
    loop = loops(f"{TRUE} -pc_type jacobi")
    loop.sweep(heat, 8, 0.01)
    assert loop.ksp.getPC().getType() == "jacobi"
    loop.pc.setType("ilu")
    loop.ksp.getPC().setFactorLevels(30)
    assert loop.solve(*unrelated(0)) <= 1e-13
    assert loop.ksp.its == 1
    other = loop.own(PETSc.PC().create())
    other.setType("none")
    loop.ksp.setPC(other)
    assert loop.solve(*unrelated(1)) <= LIMIT
    assert loop.ksp.its > 20


def test_a_preconditioner_that_the_program_reuses_is_reused(loops):
    loop, counter = counting(loops, "-ksp_reuse_preconditioner")
    loop.sweep(heat, 8, 3)
    assert (counter.set_ups, capi.reuses_preconditioner(loop.pc)) == (1, True)


def test_a_set_up_that_was_put_off_is_made_good_under_lagging(loops):
    loop, counter = counting(loops)
    matrix, rhs = heat(0)
    loop.solve(matrix, rhs)
    loop.solve(2 * matrix, rhs)
    loop.pc.setReusePreconditioner(True)
    for seed in range(3):
        loop.solve(*unrelated(seed))
        assert (counter.set_ups, capi.reuses_preconditioner(loop.pc)) == (2, True)


def test_a_preconditioner_that_rewrites_the_system(loops):
    ours, plain = (
        loops("-pc_type eisenstat -snap_ksp_type cg"),
        loops("-pc_type eisenstat -ksp_type cg", plain=True),
    )
    for p in (0, 1, 1):
        assert ours.solve(*heat(p)) == plain.solve(*heat(p)) < 1e-3


def test_a_separate_preconditioning_matrix(loops):
    loop, counter = counting(loops, "-ksp_norm_type unpreconditioned")
    loop.load(*heat(0))
    rough = loop.new_matrix(heat(3)[0])
    assert loop.sweep(heat, 12, 0.02, operators=[loop.matrix, rough]) <= LIMIT
    assert np.array_equal(counter.diagonal, heat(3)[0].diagonal()[slice(*loop.x.owner_range)])
    assert counter.set_ups == 1
    assert loop.statistics.accepted >= 6


def test_a_matrix_that_changes_without_a_call_of_set_operators(loops):
    loop = loops(f"{TRUE} -pc_type lu")
    loop.solve(*heat(0))
    for p in np.linspace(0, 0.5, 20):
        loop.load(*heat(p))
        loop.ksp.solve(loop.b, loop.x)
        assert loop.ksp.its <= 1
        assert whole(loop.x) == pytest.approx(np.linalg.solve(*heat(p)), rel=1e-6)
    assert loop.statistics.accepted >= 8


class Shell:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, shell, x, y):
        self.matrix.mult(x, y)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["python", "sbaij", "baij", "dense"])
def test_other_types_of_matrix(loops, kind):
    loop = loops("-ksp_rtol 1e-8 -pc_type none", kind="aij" if kind == "python" else kind)
    loop.load(*heat(0, 6))
    operator = loop.matrix
    if kind == "python":
        operator = loop.own(PETSc.Mat().createPython(loop.matrix.getSizes(), Shell(loop.matrix)))
        operator.setUp()
    assert loop.sweep(lambda p: heat(p, 6), 12, 0.02, operators=[operator]) <= LIMIT
    assert loop.statistics.accepted >= 6
    assert (loop.statistics.sampled_rows > 0) == (kind in ("baij", "dense"))


def test_nested_vectors_and_a_block_that_has_no_diagonal(loops):
    loop = loops("-ksp_rtol 1e-8 -pc_type ksp -ksp_ksp_type preonly -ksp_pc_type none")
    loop.load(*heat(0, 6))
    shell = loop.own(PETSc.Mat().createPython(loop.matrix.getSizes(), Shell(loop.matrix)))
    shell.setUp()
    nest = loop.own(PETSc.Mat().createNest([[loop.matrix, None], [None, shell]]))
    x = loop.own(PETSc.Vec().createNest([loop.x, loop.own(loop.x.duplicate())]))
    b = loop.own(PETSc.Vec().createNest([loop.b, loop.own(loop.b.copy())]))
    for p in np.linspace(0, 0.01, 10):
        loop.load(*heat(p, 6))
        loop.ksp.setOperators(nest)
        loop.ksp.solve(b, x)
        assert x.array_r == pytest.approx(np.tile(np.linalg.solve(*heat(p, 6)), 2), rel=1e-6)
    assert loop.statistics.accepted >= 5


def test_a_nested_matrix_and_a_nested_prefix(loops):
    inner = " ".join(f"-fieldsplit_1_{word[1:]}" if word[0] == "-" else word for word in PLUGIN.split())
    loop = loops(
        f"{TRUE} -snap_ksp_type fgmres -pc_type fieldsplit {inner} -fieldsplit_1_ksp_rtol 1e-3"
        " -fieldsplit_1_snap_ksp_type cg -fieldsplit_1_pc_type icc -fieldsplit_1_snap_max_snapshots 5"
    )
    first, second = (loop.new_matrix(heat(p, 6)[0]) for p in (0, 1))
    coupling = loop.new_matrix(0.1 * np.eye(36))
    nest = loop.own(PETSc.Mat().createNest([[first, coupling], [coupling, second]]))
    x, b = loop.own(PETSc.Vec().createSeq(72)), loop.own(PETSc.Vec().createSeq(72))
    b.set(1.0)
    for step in range(1, 13):
        second.shift(0.001)
        nest.assemble()
        loop.ksp.setOperators(nest)
        loop.ksp.solve(b, x)
        dense = np.block(
            [[heat(0, 6)[0], 0.1 * np.eye(36)], [0.1 * np.eye(36), heat(1, 6)[0] + step / 1000 * np.eye(36)]]
        )
        assert np.linalg.norm(dense @ x.array_r - 1) <= LIMIT * b.norm()
    assert loop.statistics.accepted >= 6
    block = loop.own(loop.pc.getFieldSplitSubKSP()[1]).getPythonContext()
    assert block.getKSP().getOptionsPrefix() == "t0_fieldsplit_1_snap_"
    assert block.getKSP().getType() == "cg"
    assert 0 < block.getStatistics().basis_size <= 5


@pytest.mark.mpi
def test_operators_from_a_dm_with_geometric_multigrid(loops):
    coarse = " ".join(f"-mg_coarse_{word[1:]}" if word[0] == "-" else word for word in PLUGIN.split())
    loop = loops(f"{TRUE} -pc_type mg -pc_mg_levels 2 -snap_ksp_type fgmres {coarse}", read=False)
    grid = loop.own(PETSc.DMDA().create([33], stencil_width=1))

    def dense(size, shift):
        return (size - 1) * (
            2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
        ) + shift / size * np.eye(size)

    def operators(ksp, matrix, pmatrix):
        values = dense(matrix.getSize()[0], shift)
        for row in range(*matrix.getOwnershipRange()):
            columns = np.flatnonzero(values[row]).astype(PETSc.IntType)
            matrix.setValues(row, columns, values[row, columns])
        matrix.assemble()

    loop.ksp.setDM(grid)
    loop.ksp.setComputeOperators(operators)
    loop.ksp.setComputeRHS(lambda ksp, b: b.set(1.0))
    loop.ksp.setFromOptions()
    x, b = loop.own(grid.createGlobalVec()), loop.own(grid.createGlobalVec())
    for shift in np.linspace(1, 2, 10):
        loop.ksp.solve(b, x)
        loop.ksp.setOperators(*loop.ksp.getOperators())  # so that they are computed again
        assert np.linalg.norm(dense(33, shift) @ whole(x) - 1) <= LIMIT * np.sqrt(33)
    assert loop.statistics.accepted >= 4


@pytest.mark.mpi
def test_a_change_of_pattern_or_of_size(loops):
    loop = loops(f"{TRUE} -pc_type bjacobi")
    loop.sweep(heat, 8, 0.01)
    far = 0.01 * (np.eye(100, k=37) + np.eye(100, k=-37))
    changes = [
        (lambda: None, lambda p: (heat(p)[0] + far, heat(p)[1])),
        (loop.ksp.reset, lambda p: heat(p, 6)),
        (loop.pc.reset, lambda p: heat(p, 7)),
    ]
    for reset, family in changes:
        before = loop.statistics.accepted
        reset()
        assert loop.sweep(family, 8, 0.001) <= LIMIT
        assert loop.statistics.accepted >= before + 4


@pytest.mark.mpi
def test_a_rank_with_no_rows_and_a_communicator_of_one(loops):
    world = PETSc.COMM_WORLD
    lopsided = loops(f"{TRUE} -pc_type jacobi", local=100 * (world.rank == world.size - 1))
    alone = loops(f"{TRUE} -pc_type jacobi", comm=PETSc.COMM_SELF)
    assert lopsided.sweep(heat, 10, 0.01) <= LIMIT
    assert alone.sweep(heat, 10 + world.rank, 0.01) <= LIMIT
    assert min(lopsided.statistics.accepted, alone.statistics.accepted) >= 4


def test_many_right_hand_sides_at_once(loops):
    loop = loops(TRUE)
    loop.load(*flow(1))
    columns = np.random.default_rng(0).standard_normal((100, 3)) @ np.random.default_rng(1).random((3, 12))
    rhs = loop.own(PETSc.Mat().createDense((100, 12), array=np.asfortranarray(columns, PETSc.ScalarType)))
    answers = loop.own(rhs.duplicate())
    loop.ksp.setOperators(loop.matrix)
    capi.call("KSPMatSolve", loop.ksp, rhs, answers)
    residuals = loop.dense @ answers.getDenseArray() - columns
    assert (np.linalg.norm(residuals, axis=0) <= LIMIT * np.linalg.norm(columns, axis=0)).all()
    assert loop.statistics.accepted >= 6


def test_the_basis_survives_set_from_options_and_reset(loops):
    loop = loops(TRUE)
    for p in np.linspace(0, 0.01, 10):
        loop.ksp.reset()
        loop.ksp.setFromOptions()
        assert loop.solve(*heat(p)) <= LIMIT
    assert loop.statistics.accepted >= 5


def test_the_type_can_be_changed_back(loops):
    loop, counter = counting(loops)
    loop.sweep(heat, 8, 0.01)
    loop.ksp.setOperators(loop.matrix)
    loop.ksp.setUp()
    loop.ksp.setType("cg")
    before = counter.set_ups
    assert loop.solve(*heat(3)) <= 1e-7
    assert counter.set_ups == before + 1


def test_a_context_that_is_refused_by_a_second_ksp_goes_on_serving_the_first(loops):
    first, second = loops(TRUE), loops(plain=True, read=False)
    first.solve(*heat(1))
    second.ksp.setType("python")
    with raises(SNAPError, "already serves"):
        second.ksp.setPythonContext(first.ksp.getPythonContext())
    with raises(SNAPError, "already serves"):
        second.solve(*heat(1))
    second.ksp.destroy()
    assert first.solve(*heat(1)) <= LIMIT
    assert first.statistics.accepted == 1


@pytest.mark.mpi
@pytest.mark.parametrize(("pc", "method"), [("ksp", "fgmres"), ("bjacobi", "gmres")])
def test_a_preconditioner_that_varies_gets_a_flexible_method(loops, pc, method):
    loop = loops(f"-ksp_rtol 1e-10 -pc_type {pc} -ksp_ksp_max_it 3 -ksp_pc_type jacobi")
    assert loop.sweep(heat, 4) <= 1e-9
    assert loop.ksp.getPythonContext().getKSP().getType() == method


def test_use_from_code(loops):
    loop, context = loops(plain=True, read=False), snappetsc.KSP()
    with pytest.raises(SNAPError, match="setPythonContext"):
        context.getKSP()
    context.setParameters(max_snapshots=3)
    loop.ksp.setType("python")
    loop.ksp.setPythonContext(context)
    context.getKSP().setType("bcgs")
    assert loop.sweep(heat, 12, 2) <= 1e-4
    assert (context.getKSP().getType(), context.getStatistics().basis_size) == ("bcgs", 3)
    with pytest.raises(ValueError, match="margin must be a number from 1e-16 to 1, not 2"):
        context.setParameters(margin=2)
    with pytest.raises(TypeError, match="no parameter 'size'; choose from max_snapshots"):
        context.setParameters(size=2)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "option",
    [
        "max_snapshots 0",
        "max_snapshots 2.5",
        "max_snapshots",
        "margin nan",
        "pc_setup late",
        "backoff maybe",
        "view draw",
    ],
)
def test_a_bad_option_is_named(loops, option):
    with raises(ValueError, match=f"-t0_snap_{option.split()[0]} must be .*, not '"):
        loops(f"-snap_{option}")


@pytest.mark.mpi
def test_the_report_is_written_once_when_the_ksp_is_destroyed(loops, shared_tmp):
    with pytest.raises(PETSc.Error, match="cannot write .*absent"):
        loops(f"-snap_view :{shared_tmp}/absent/report")
    loop = loops(f"-snap_view ascii:{shared_tmp}/report")
    for _ in range(3):
        loop.ksp.setFromOptions()
        loop.solve(*heat(1))
    statistics = loop.statistics
    assert (shared_tmp / "report").read_text() == ""
    loop.comm.barrier()
    loop.ksp.destroy()
    loop.comm.barrier()
    text = (shared_tmp / "report").read_text()
    assert text.count("snappetsc.KSP (t1_) summary") == 1
    assert re.findall(r"(?:accepted|in full): (\d+), in \S+ s", text) == [
        str(statistics.accepted),
        str(statistics.full),
    ]
    assert statistics.accepted + statistics.full == 3
    assert f"basis size: {statistics.basis_size}\n" in text


def test_view_and_monitor(loops, capfd):
    loop = loops(f"{TRUE} -snap_monitor -snap_ksp_type cg -pc_type icc -ksp_converged_reason")
    loop.ksp.view()
    for _ in range(2):
        loop.solve(*heat(1))
    loop.ksp.view()
    text = capfd.readouterr().out
    assert re.search(r"1 t0_SNAP in full, (\d+) iterations.*\n.*CONVERGED_RTOL iterations \1\n", text)
    assert re.search(r"2 t0_SNAP accepted.*\n.*CONVERGED_RTOL iterations 0\n", text)
    assert "solves accepted: 1" in text
    assert re.search(r"snappetsc.KSP.*\(t0_snap_\).*type: cg.*type: icc", text, re.S)


def test_the_manual_lists_every_option():
    manual = (Path(__file__).parents[1] / "docs" / "ksp.md").read_text()
    listed = re.findall(r"^\| `-snap_(?!ksp_)(\w+)", manual, re.M)
    assert listed == [field.name for field in dataclasses.fields(GuessSettings)]
