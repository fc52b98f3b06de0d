"""Saved models and checkpoints: the same answers from a file, and a clear error for anything else."""

import dataclasses
import json
import os
import shutil
import signal
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import saved_support as tiny
import scipy.sparse as sp
from families import IS_COMPLEX, Bench, Family, laplacian, smooth

from snappetsc import SNAP, FileFormatError, Reason, ReducedModel, SNAPError
from snappetsc.io.saved import is_saved_model
from snappetsc.online.parameters import Coefficients
from snappetsc.online.results import POINT_FIELDS
from snappetsc.runtime import PETSc
from snappetsc.sampling import registry
from snappetsc.storage import container as saved
from snappetsc.storage import distributed

DATA = Path(__file__).parent / "data"
SNAPSHOTS = np.linspace(0, 1, 4)
POINTS = np.array([0.05, 0.5, 0.93])
mpi = pytest.mark.mpi


def assert_same_sweep(found, expected):
    assert found.residual_type == expected.residual_type
    for name in POINT_FIELDS:
        a, b = getattr(found, name), getattr(expected, name)
        assert (a is None) == (b is None), name
        if a is not None:
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12, err_msg=name)


def assert_same_fields(a, b):
    """Fails when the model gains a field that the file does not hold."""
    if dataclasses.is_dataclass(a) and not isinstance(a, Coefficients):
        for field in dataclasses.fields(a):
            assert_same_fields(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, (tuple, list)):
        for pair in zip(a, b, strict=True):
            assert_same_fields(*pair)
    elif not callable(a):
        np.testing.assert_array_equal(a, b)


@pytest.fixture
def no_sampling(monkeypatch):
    def forbid():
        monkeypatch.setattr("snappetsc.training.workspace.choose_rows", lambda *_: pytest.fail("resampled"))

    return forbid


def penalised():
    family = smooth()
    family.terms[0] = family.terms[0] + sp.csr_matrix(([1e30], ([5], [5])), shape=(200, 200))
    return family


def tall():
    family = smooth()
    return Family([sp.vstack([A, A[:30] @ A], "csr") for A in family.terms], family.theta, [np.ones(230)])


def two_parameters():
    family = smooth(columns=2)
    vectors = [family.vectors[0], family.vectors[0][::-1]]
    return Family(family.terms, lambda p: (1 + p[0], 1j * p[1]), vectors, lambda p: (1.0, p[0]))


PAIRS = np.array([[0, 0], [1, 0.2], [0.3, 1], [0.9, 0.8]])
PIECES = {"TrainingParameters": np.linspace(0, 6, 30), "Tolerances": 1e-7, "MaxBasisSize": 8}
MODELS = {
    "several complex right-hand sides": (two_parameters, "split", PAIRS, {"BasisType": "pod"}),
    "row scales": (penalised, "rows", SNAPSHOTS, {"AnchorType": "nearest", "BasisType": "none"}),
    "pieces": (smooth, "split", None, PIECES),
    "nearest": (penalised, "split", SNAPSHOTS, {"AnchorType": "nearest", "BasisType": "rsvd", "Seed": 2**70}),
    "estimate": (smooth, "split", SNAPSHOTS, {"ResidualType": "estimate", "Oversampling": 6}),
    "interpolation": (smooth, "dense_rows", SNAPSHOTS, {"Type": "lu"}),
    "all rows": (smooth, "assembled", SNAPSHOTS, {"Type": "apsnap"}),
    "all split rows": (smooth, "split", SNAPSHOTS, {"Type": "apsnap"}),
    "rhs function": (two_parameters, "rhs_function", PAIRS, {}),
    "least squares": (tall, "split", SNAPSHOTS, {"Tolerances": 1e-2}),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[mpi] * (k < 2)) for k, name in enumerate(MODELS)])
def test_every_kind_of_model_comes_back_whole(bench, shared_tmp, no_sampling, name):
    make, form, snapshots, settings = MODELS[name]
    family, path = make(), shared_tmp / "model.snap"
    n, ps = family.terms[0].shape[1], 0.7 * PAIRS + 0.1 if snapshots is PAIRS else POINTS
    C = sp.random(3, n, 0.1, "csr", random_state=0)
    first = bench.snap(family, form, snapshots, **settings)
    first.setOutputs(bench.mat(C))
    first.save(path)
    expected, shape = first.sweep(ps), (n, *family.vectors[0].shape[1:])
    assert name != "pieces" or len(first._workspace.sweeper.model.pieces) > 1
    no_sampling()
    with Bench(empty_ranks=True) as other:
        second = other.snap().load(path)
        other.attach(second, family, form)
        second.save(shared_tmp / "again.snap")
        assert_same_sweep(second.sweep(ps), expected)
        x = other.solve(second, ps[0], shape)
        np.testing.assert_allclose(x, bench.solve(first, ps[0], shape), atol=1e-12)
        np.testing.assert_allclose(expected.outputs[0], C @ x, atol=1e-12)
        assert_same_fields(first._workspace.sweeper.model, second._workspace.sweeper.model)
        assert_same_fields(first.getTraining(), second.getTraining())
        assert second._settings == first._workspace.completed(first._plan, first._settings)
        assert second.getSolveCount() == 0
        np.testing.assert_allclose(second.getSingularValues(), first.getSingularValues(), atol=1e-12)
        assert_same_sweep(second.load(shared_tmp / "again.snap").sweep(ps), expected)


def test_saved_on_four_ranks_and_loaded_on_one(bench, launch, tmp_path, no_sampling):
    launch([tiny.__file__, "save", tmp_path / "m"], ranks=4)
    no_sampling()
    family = smooth()
    snap = bench.snap(family).load(tmp_path / "m")
    sweep = snap.sweep(tiny.TRAINING)
    np.testing.assert_allclose(sweep.coefficients, np.load(tmp_path / "m.npy"), atol=1e-13)
    assert family.error(0.4, bench.solve(snap, 0.4, 200)) < 1e-4
    assert sweep.outputs[0, 0] == pytest.approx(np.arange(200) @ family.solve(0))


@mpi
@pytest.mark.parametrize(("fallback", "kind"), [("ksp", "vec"), ("enrich", "dense"), ("ksp", "sell")])
def test_fallback_and_enrichment_use_the_saved_outputs(bench, shared_tmp, fallback, kind):
    family, C = smooth(), np.random.default_rng(1).standard_normal((2, 200))
    first = bench.snap(family, snapshots=SNAPSHOTS, Tolerances=1e-6)
    if kind == "sell":
        first.setOutputs(bench.own(bench.mat(sp.csr_matrix(C)).convert("sell", PETSc.Mat())))
    else:
        first.setOutputs(bench.mat(C) if kind == "dense" else bench.vec(C[0]))
    first.save(shared_tmp / "m")
    second = bench.snap(family, Fallback=fallback).load(shared_tmp / "m")
    sweep = second.sweep([0.0, 7.0])
    assert (sweep.reasons > 0).all() and second.getSolveCount() == 1
    np.testing.assert_allclose(
        sweep.outputs[1], (C[:1] if kind == "vec" else C) @ family.solve(7.0), rtol=1e-8
    )


def test_outputs_can_be_replaced_or_removed_without_sampling(bench, tmp_path, no_sampling):
    class First:
        def mult(self, mat, x, y):
            y.array[:] = x.array_r[:1]

    family = smooth()
    shell = bench.own(PETSc.Mat().createPython((1, 200), First()))
    shell.setUp()
    first = bench.snap(family, snapshots=SNAPSHOTS, Tolerances=1e-6, Outputs=shell, Fallback="ksp")
    first.save(tmp_path / "m")
    no_sampling()
    snap, x = bench.snap(family), family.solve(1.0)
    assert snap.load(tmp_path / "m").sweep([1.0]).outputs[0, 0] == pytest.approx(x[0])
    with pytest.raises(SNAPError, match="setOutputs"):
        snap.sweep([7.0])
    snap.load(tmp_path / "m").setOutputs(None)
    assert snap.sweep([1.0]).outputs is None
    snap.load(tmp_path / "m").setOutputs(bench.vec(np.ones(200)))
    assert snap.sweep([1.0]).outputs[0, 0] == pytest.approx(x.sum())


def test_loaded_model_can_be_changed_like_any_other(bench, tmp_path):
    family = smooth()
    first = bench.snap(family, snapshots=[0.0, 1.0])
    first.addSnapshot(0.5, bench.vec(family.solve(0.5)))
    first.save(tmp_path / "m")
    snap = bench.snap().load(tmp_path / "m")
    assert snap.getBasisSize() == 3 and sorted(snap.getSnapshotParameters()) == [0, 0.5, 1]
    bench.attach(snap, family)
    snap.setSnapshotParameters([0.0, 1.0, 2.0])
    assert snap.sweep([0.5, 2.0]).residuals.max() < 1e-12 and snap.getSolveCount() == 1
    snap.setSnapshotParameters([3.0])
    assert snap.sweep([0.5, 3.0]).residuals.max() < 1e-12 and snap.getBasisSize() == 2


def test_sampler_of_the_user_is_needed_only_to_sample_again(bench, tmp_path, monkeypatch):
    monkeypatch.setitem(registry.SAMPLERS, "mine", None)
    SNAP.register("mine", lambda request: np.arange(0, 200, 7))
    bench.snap(smooth(), snapshots=SNAPSHOTS, Type="mine").save(tmp_path / "m")
    del registry.SAMPLERS["mine"]
    snap = bench.snap(smooth()).load(tmp_path / "m")
    np.testing.assert_array_equal(snap.getSampledRows()[0], np.arange(0, 200, 7))
    snap.setSeed(1)
    with pytest.raises(ValueError, match="'mine' is unknown: register"):
        snap.setUp()


# Another problem


def renumbered(family):
    order = np.arange(family.n)
    order[[20, 150]] = 150, 20
    terms = [A[order][:, order] for A in family.terms]
    return dataclasses.replace(family, terms=terms, vectors=[b[order] for b in family.vectors])


def nudged(family):
    change = sp.csr_matrix(([1e-6], ([199], [199])), shape=(200, 200))
    return dataclasses.replace(family, terms=[family.terms[0], family.terms[1] + change])


OTHERS = [
    (renumbered, "numbered otherwise"),
    (nudged, "operator differs"),
    (lambda f: dataclasses.replace(f, theta=lambda p: (1.0, p * p)), "theta is not|operator differs"),
    (lambda f: dataclasses.replace(f, vectors=[f.vectors[0] * 1.000001]), "right-hand side differs"),
    (lambda f: smooth(columns=2), "right-hand side has shape"),
    (lambda f: smooth(150), "is 150 x 150, but the saved one 200 x 200"),
]


@pytest.mark.parametrize("form", [pytest.param("split", marks=mpi), "rows"])
def test_another_problem_is_refused_until_the_right_one_comes(bench, shared_tmp, form):
    family, path = penalised(), shared_tmp / "m"
    first = bench.snap(family, form, [0.0, 1.0])
    first.save(path)
    snap = bench.snap().load(path)
    with pytest.raises(SNAPError, match="has no operator"):
        snap.sweep(POINTS)
    for change, message in OTHERS[: None if bench.mpi.size == 1 else 2]:
        snap.reset()
        bench.attach(snap.load(path), change(family), form)
        with pytest.raises(ValueError, match=message):
            snap.sweep(POINTS)
    snap.setSplitOperator([bench.mat(A) for A in family.terms], family.theta)
    bench.attach(snap, family, form)
    assert_same_sweep(snap.sweep(POINTS), first.sweep(POINTS))


@mpi
def test_failed_load_or_save_leaves_object_and_file_as_they_were(bench, shared_tmp, monkeypatch):
    snap, path = bench.snap(smooth(), snapshots=[0.0, 1.0]), shared_tmp / "m"
    snap.save(path)
    before, content = snap.sweep(POINTS), path.read_bytes()
    if bench.mpi.rank == 0:  # in the last rank's rows of the basis
        end = saved.read_records(path)[0]["regions"][0]["q"].end
        (shared_tmp / "bad").write_bytes(content[: end - 1] + bytes([content[end - 1] ^ 1]) + content[end:])
    for call, name, error, message in [
        (snap.load, DATA / "whole-1.snap", ValueError, "another problem"),
        (snap.load, DATA / "rows-1.snap", ValueError, "another problem"),
        (snap.load, DATA / "reduced-1.snap", FileFormatError, "only a reduced model"),
        (snap.load, DATA / "checkpoint-1.snap", FileFormatError, "is a checkpoint"),
        (snap.load, shared_tmp / "bad", FileFormatError, "damaged"),
        (snap.load, shared_tmp / "absent", FileNotFoundError, "cannot read"),
        (snap.load, shared_tmp, FileFormatError, "not a regular file"),
        (snap.load, 3, TypeError, "path must be"),
        (snap.save, shared_tmp / "absent" / "m", FileNotFoundError, "cannot write"),
        (snap.save, shared_tmp, IsADirectoryError, "cannot write"),
    ]:
        with pytest.raises(error, match=message):
            call(name)

    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(saved, "_sync", full)
    with pytest.raises(OSError, match="cannot write .*m: No space"):
        snap.save(path)
    assert_same_sweep(snap.sweep(POINTS), before)
    assert snap.getSolveCount() == 2
    assert path.read_bytes() == content and sorted(os.listdir(shared_tmp)) == ["bad", "m"]


# The format


@mpi
@pytest.mark.parametrize(
    ("name", "form"), [(f"{a}-{v}", b) for v in (1, 2) for a, b in (("whole", "split"), ("rows", "rows"))]
)
def test_files_of_every_version_give_the_right_values(bench, no_sampling, name, form):
    no_sampling()
    snap = bench.snap(tiny.family(), form).load(DATA / f"{name}.snap")
    sweep, training = snap.sweep(POINTS), snap.getTraining()
    exact = np.array([tiny.solution(p) for p in POINTS])
    np.testing.assert_allclose(sweep.outputs, exact @ tiny.C.T, rtol=1e-3)
    x = bench.solve(snap, POINTS[0], tiny.N)
    assert sweep.residuals[0] == pytest.approx(tiny.family().residual(POINTS[0], x), rel=1e-6)
    assert (sweep.reasons > 0).all() and snap.getSolveCount() == 0 and snap.getTolerances()[0] == 1e-3
    assert training.reason == Reason.CONVERGED_RTOL
    assert [step.parameter for step in training.history] == list(snap.getSnapshotParameters())


def test_version_1_keeps_its_default_until_an_error_tolerance_is_named(bench, tmp_path):
    bench.snap(tiny.family()).load(DATA / "defaults-1.snap").save(tmp_path / "again")
    for path in (DATA / "defaults-1.snap", tmp_path / "again"):
        snap = bench.snap(tiny.family()).load(path)
        sweep = snap.sweep(POINTS)
        assert sweep.errors is None and (sweep.reasons == Reason.CONVERGED_RTOL).all()
        assert snap.getSolveCount() == 0 and snap.getTolerances()[0] is None
    snap.setErrorTolerances(outputs=1e-9)
    sweep = snap.sweep(POINTS)
    np.testing.assert_allclose(sweep.outputs, [tiny.C @ tiny.solution(p) for p in POINTS], rtol=1e-9)
    assert (sweep.reasons > 0).all()


@mpi
def test_saved_error_estimates_cover_the_true_errors(bench, no_sampling):
    no_sampling()
    snap, small = (
        bench.snap(tiny.in_units()).load(DATA / "errors-2.snap"),
        ReducedModel.load(DATA / "errors-2.snap"),
    )
    small.setFunctions(tiny.theta, tiny.phi)
    ps = np.array([0.07, 0.44, 3.0, 30.0])
    sweep = snap.sweep(ps)
    assert_same_sweep(small.sweep(ps), sweep)
    assert (abs(sweep.outputs - [tiny.C @ tiny.solution(p) for p in ps]) <= sweep.output_errors).all()
    assert snap.getErrorTolerances() == (0.1, 0.05, None) and snap.getSolveCount() == 0
    assert sweep.reasons[0] == Reason.CONVERGED_ERROR and snap.getTraining().error < 0.1
    small.setErrorTolerances(solution=1e-13)
    assert small.sweep(ps).reasons[-1] == Reason.DIVERGED_ERROR


@pytest.mark.parametrize("version", [1, 2])
def test_checkpoints_of_every_version_resume(bench, tmp_path, version):
    path = shutil.copy(DATA / f"checkpoint-{version}.snap", tmp_path)
    snap = bench.snap(tiny.family(), TrainingParameters=tiny.TRAINING, Tolerances=1e-2, Checkpoint=path)
    np.testing.assert_allclose(bench.solve(snap, 0.3, tiny.N), tiny.solution(0.3), atol=1e-3)
    assert snap.getSolveCount() == 0


def test_reduced_model_needs_neither_petsc_nor_mpi(launch, tmp_path):
    program = f"""
import sys
sys.modules.update(dict.fromkeys(["petsc4py", "slepc4py", "mpi4py"]))
sys.path.insert(0, "tests")
import numpy as np, saved_support as tiny
from snappetsc import ReducedModel
from snappetsc.io.saved import is_saved_model
ReducedModel.load("tests/data/reduced-1.snap").save(sys.argv[1])
for path in "tests/data/reduced-1.snap", "tests/data/whole-1.snap", sys.argv[1]:
    model = ReducedModel.load(path)
    model.setFunctions(tiny.theta, tiny.phi, vectorized=True)
    sweep = model.sweep({POINTS.tolist()})
    np.testing.assert_allclose(sweep.outputs, [tiny.C @ tiny.solution(p) for p in sweep.parameters], 1e-3)
    print(is_saved_model(path), model.metadata, sweep.reasons.tolist())
"""
    titled = "True {'title': 'tiny', 'n': 12} [2, 2, 2]"
    lines = launch(["-c", program, tmp_path / "copy"]).stdout.splitlines()
    assert lines == [titled, "True {} [2, 2, 2]", titled]


def test_reduced_model_insists_on_its_functions(tmp_path):
    model = ReducedModel.load(DATA / "reduced-1.snap")
    for functions, error, message in [
        ((tiny.theta,), ValueError, "pass its function as rhs_theta"),
        ((lambda p: (1.0, p), tiny.phi), ValueError, "^theta is not the function"),
        ((tiny.theta, lambda p: (1.0, p * p)), ValueError, "rhs_theta is not the function"),
        ((lambda p: (1.0, p, p), tiny.phi), ValueError, "must return 2 coefficients"),
        ((None,), TypeError, "theta must be callable"),
    ]:
        with pytest.raises(error, match=message):
            model.setFunctions(*functions)
        with pytest.raises(SNAPError, match="setFunctions"):
            model.sweep(POINTS)
    for metadata in ({"a": object()}, {"a": np.nan}, [1]):
        with pytest.raises((TypeError, ValueError), match="metadata must be"):
            model.save(tmp_path / "m", metadata)
    model.save(tmp_path / "m", {"$small": 0, "é\n": np.arange(2)})
    assert ReducedModel.load(tmp_path / "m").metadata == {"$small": 0, "é\n": [0, 1]}
    with pytest.raises(FileFormatError, match="no reduced model"):
        ReducedModel.load(DATA / "rows-1.snap")


def test_function_that_is_undefined_between_its_parameters_can_be_saved(bench, tmp_path):
    family = dataclasses.replace(smooth(), theta={0.0: (1.0, 0.0), 1.0: (1.0, 3.0)}.__getitem__)
    bench.snap(family, snapshots=[0.0, 1.0], Type="apsnap").save(tmp_path / "m")
    assert bench.snap(family).load(tmp_path / "m").sweep([1.0]).residuals[0] < 1e-12


def test_every_byte_is_covered_by_a_checksum(bench, tmp_path):
    content, path, snap = (DATA / "whole-1.snap").read_bytes(), tmp_path / "m", bench.snap()
    for k in [*range(64), *range(64, len(content), 41), len(content) - 1]:
        path.write_bytes(content[:k] + bytes([content[k] ^ 16]) + content[k + 1 :])
        with pytest.raises(FileFormatError, match="damaged|not a saved model"):
            snap.load(path)
    for spoilt, message in [
        *((content[:k], "truncated") for k in (5, 63, 64, 700, len(content) - 1)),
        (b"", "empty"),
        (content + b"\0", "1 bytes follow"),
        (b"PK\3\4" + content, "not a saved model"),
        (content.replace(b"\r\n", b"\n"), "not a saved model"),
    ]:
        path.write_bytes(spoilt)
        for load in (snap.load, ReducedModel.load):
            with pytest.raises(FileFormatError, match=message):
                load(path)
    assert not any(map(is_saved_model, (path, tmp_path, tmp_path / "absent")))


def test_layout_is_the_documented_one(bench, tmp_path):
    """Read and rewritten by docs/saved.md alone."""
    content = (DATA / "whole-1.snap").read_bytes()
    magic, version, crc, tall, small, text = struct.unpack_from("<16sIIQQQ", content)
    assert (version, crc, len(content)) == (1, zlib.crc32(content[64 + tall :]), 64 + tall + small + text)
    index = json.loads(content[-text:])
    assert index["content"]["regions"][0]["q"] == {"$tall": 0}
    q = np.frombuffer(content, "<f8", np.prod(index["tall"][0]["shape"]), 64).reshape(tiny.N, -1)
    assert zlib.crc32(q) == index["tall"][0]["crc"]
    np.testing.assert_allclose(q.T @ q, np.eye(q.shape[1]), atol=1e-14)

    def sealed(version, body):
        fields = struct.pack("<16sIIQQQ12x", magic, version, zlib.crc32(body), tall, small, text)
        (tmp_path / "m").write_bytes(
            fields + struct.pack("<I", zlib.crc32(fields)) + content[64 : 64 + tall] + body
        )
        return tmp_path / "m"

    body = content[64 + tall :]
    assert sealed(1, body).read_bytes() == content
    for load in (bench.snap(tiny.family()).load, ReducedModel.load):
        with pytest.raises(FileFormatError, match="m has format version 3, which is newer"):
            load(sealed(3, body))
        for old, new in ((b'"pieces"', b'"peaces"'), (b"float64", b"object_"), (b'"size":', b'"size" ')):
            with pytest.raises(FileFormatError, match="inconsistent"):
                load(sealed(1, body.replace(old, new)))


@pytest.mark.real_only
def test_complex_basis_is_refused_by_a_real_build(bench):
    with pytest.raises(FileFormatError, match="complex build"):
        bench.snap().load(DATA / "complex-1.snap")


@pytest.mark.complex_only
def test_complex_basis_gives_the_right_values(bench):
    snap = bench.snap(tiny.family()).load(DATA / "complex-1.snap")
    np.testing.assert_allclose(bench.solve(snap, 0.3, tiny.N), tiny.solution(0.3), atol=1e-3)
    assert IS_COMPLEX and snap.getSolveCount() == 0


# Checkpoints


def test_killed_training_resumes_with_no_snapshot_lost(bench, launch, tmp_path):
    checkpoint, model = tmp_path / "Checkpoint", tmp_path / "model"

    def run(fatal):
        job = launch([tiny.__file__, "train", model, fatal, "-snap_checkpoint", checkpoint], check=False)
        assert job.returncode == -signal.SIGKILL, job.stderr
        return [p for record in saved.read_records(checkpoint) for p in record["regions"][0]["parameters"]]

    first = run(-2)  # after the second snapshot
    second = run(5)  # while the third after those is written
    assert len(first) == 2 and len(second) == 4 and second[:2] == first
    settings = {"TrainingParameters": np.linspace(0, 1, 30), "Tolerances": 1e-9}
    snap = bench.snap(smooth(), Checkpoint=checkpoint, **settings)
    snap.save(model)
    ps, content = snap.getSnapshotParameters(), model.read_bytes()
    assert list(ps[:4]) == second and snap.getSolveCount() == len(ps) - 4 > 0
    assert [step.parameter for step in snap.getTraining().history] == list(ps)
    assert smooth().residual(0.123, bench.solve(snap, 0.123, 200)) < 1e-9
    snap.setCheckpoint(None)
    job = launch([tiny.__file__, "train", model, 1], check=False)  # in the middle of save
    assert job.returncode == -signal.SIGKILL and model.read_bytes() == content


class Stop(Exception):
    pass


def stop_at(last):
    def monitor(snap, count, residual):
        if count == last:
            raise Stop

    return monitor


@mpi
def test_fixed_and_given_snapshots_resume_on_another_layout(bench, shared_tmp):
    family, path = penalised(), shared_tmp / "checkpoint"

    def program(bench):
        snap = bench.snap(family, "rows", SNAPSHOTS, Checkpoint=path)
        snap.addSnapshot(0.5, bench.vec(family.solve(0.5)))
        return snap

    first = program(bench)
    first.setMonitor(stop_at(3))
    with pytest.raises(Stop):
        first.setUp()
    with Bench(empty_ranks=True) as other:
        second = program(other)
        for p in (0.0, 0.5, 1.0):
            assert family.error(p, other.solve(second, p, 200)) < 1e-10
        assert second.getSolveCount() == 2 and len(second.getSnapshotParameters()) == 5


def test_checkpoint_grows_by_appending_and_follows_halvings(bench, tmp_path, monkeypatch):
    wholes, write = [], distributed.write
    monkeypatch.setattr(distributed, "write", lambda *given: wholes.append(None) or write(*given))
    first = bench.snap(smooth(), Checkpoint=tmp_path / "c", **PIECES)
    expected, pieces = first.sweep(POINTS), len(first._workspace.store.regions)
    assert 1 < len(wholes) <= pieces < first.getSolveCount() / 3
    second = bench.snap(smooth(), Checkpoint=tmp_path / "c", **PIECES | {"Tolerances": 1e-5})
    assert second.sweep(POINTS).residuals.max() < 1e-5 and second.getSolveCount() == 0
    np.testing.assert_array_equal(bench.basis(second), bench.basis(first))
    assert (expected.reasons > 0).all()


def test_enrichment_of_a_loaded_model_resumes(bench, tmp_path):
    bench.snap(smooth(), snapshots=SNAPSHOTS, Tolerances=1e-6, Fallback="enrich").save(tmp_path / "m")
    for solves in (1, 0):
        snap = bench.snap(smooth(), Checkpoint=tmp_path / "c").load(tmp_path / "m")
        assert snap.sweep([7.0]).residuals[0] < 1e-6 and snap.getSolveCount() == solves


def test_checkpoint_never_overwrites_what_is_not_its_own(bench, tmp_path):
    content, path = (DATA / "checkpoint-1.snap").read_bytes(), tmp_path / "c"
    shifted = dataclasses.replace(tiny.family(), terms=[laplacian(tiny.N), tiny.TERMS[1]])
    for family, found, message in [
        (tiny.family(), b"my thesis", "not a saved model"),
        (tiny.family(), (DATA / "whole-1.snap").read_bytes(), "finished model"),
        (tiny.family(), content[:-70] + b"?" + content[-69:], "damaged"),
        (shifted, content, "another problem"),
    ]:
        path.write_bytes(found)
        snap = bench.snap(family, snapshots=[0.3], Checkpoint=path)
        with pytest.raises(ValueError, match=message + ".*Remove it"):
            snap.setUp()
        assert path.read_bytes() == found
    with pytest.raises(ValueError, match="is the checkpoint"):
        snap.save(path)
    snap.setCheckpoint(tmp_path / "absent" / "c")
    with pytest.raises(FileNotFoundError, match="cannot write"):
        snap.setUp()
    assert snap.getSolveCount() == 0
    with pytest.raises(ValueError, match="must be a file name"):
        snap.setCheckpoint("")
