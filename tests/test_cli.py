"""The command: its arguments, its files, its exit status, and the public models."""

import re

import numpy as np
import pytest
import scipy.io
from scipy.sparse.linalg import splu

from snappetsc.cli import main
from snappetsc.io import read_matrices
from snappetsc.runtime import PETSc

POLES = np.array([1.0, 2, 4, 8, 16, 32])
WITHOUT_PETSC = """
import sys
sys.modules.update(petsc4py=None, slepc4py=None, mpi4py=None)
from snappetsc.cli import main
sys.exit(main())
"""


def exact(omega):
    return (1 / (1j * np.asarray(omega)[:, None] + POLES)).sum(axis=1)[:, None, None]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("model.mat", {"sys": {"a": -np.diag(POLES), "b": np.ones((6, 1), np.uint8)}})
    (tmp_path / "f.txt").write_bytes("Frequenz\r\n0,5\r\n\r\n2\r\n".encode("utf-16"))
    return tmp_path


def result(path):
    with np.load(path) as archive:
        return dict(archive)


@pytest.mark.parametrize(
    ("words", "omega"),
    [
        ("--omega 0.1:10:3", [0.1, 1, 10]),
        ("--omega -1:1:3 --linear", [-1, 0, 1]),
        ("--hertz f.txt", [np.pi, 4 * np.pi]),
        ("--omega 5,1", [5, 1]),
    ],
)
def test_frequencies(folder, capsys, words, omega):
    assert main(f"sweep model.mat {words} -snap_rtol 1e-9 -o H.npz".split()) == 0
    found = result("H.npz")
    np.testing.assert_allclose(found["omega"], omega)
    np.testing.assert_allclose(found["H"], exact(omega), 1e-8)
    summary = capsys.readouterr().out
    assert "C = B transposed" in summary and "1e-09" in summary and "worst residual" in summary
    assert int(re.search(r"full solves +(\d+)", summary)[1]) <= len(omega)
    assert not PETSc.Options().hasName("snap_rtol")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model.mat", "--omega --hertz.* is required"),
        ("none.mat --omega 1", "none.mat: No such file"),
        ("f.txt --omega 1", "not a MATLAB, Matrix Market"),
        ("model.mat --omega 0:1:5", "add --linear"),
        ("model.mat --omega 1:2", "write LO:HI:N"),
        ("model.mat --hertz 10,000", "write 10000 for"),
        ("model.mat --omega 1:0.1:100", "LO must be below HI"),
        ("model.mat --omega 1:2:1e12", "from 1 to 10,000,000"),
        ("model.mat --omega g.txt", "no such file or variable"),
        ("model.mat --omega 1 -o model.mat", "names that file twice"),
        ("model.mat --omega 1 -o H.xls", "must end in one of"),
        ("model.mat --omega 1 -o H.s1p", "say whether H is Z, Y or S"),
        ("model.mat --omega 1 -o H.s2p --touchstone z", r"must end in \.s1p"),
        ("model.mat --omega 1 -o H.s1p --touchstone Z --probe 1 --probe 2", "needs a square H"),
        ("model.mat --omega -1,1 -o H.s1p --touchstone S", "no negative frequencies"),
        ("model.mat --omega 1 -o H.s1p --touchstone Z --reference 75", "needs --touchstone S"),
        ("model.mat --omega 1 --touchstone Z", "needs a file of that format"),
        ("model.mat --omega 1 --export small.mat", "need a band"),
        ("model.mat --omega 1,2 --export small.csv", "must end in .mat or .npz"),
        ("model.mat --omega 1,2 --export model.mat", "names that file twice"),
        ("model.mat --omega 1,2 --poles poles.mat", "must end in .csv"),
        ("model.mat --omega 1 --tol 0", "--tol: must be a positive number"),
        ("model.mat --omega 1 --rayleigh 0,5,1", "write ALPHA,BETA"),
        ("model.mat --omega 1 --loss-factor -1", "not negative"),
        ("model.mat --omega 1 --loss-factor 0.1", "need a second-order system"),
        ("model.mat --omega 1 -o no/H.csv", "does not exist"),
        ("model.mat --omega 1 --E mass", r"It holds: sys.a \(6x6\), sys.b"),
        ("model.mat --omega 1 --B b --E b", "E must be square.*E is sys.b; name another with --E"),
        ("model.mat --omega 1 -snap_rtol small", "-snap_rtol must be a positive number"),
        ("model.mat --omega 1 -snap_pc_type nothing", "PETSc"),
        ("model.mat --omega 1 --snap_rtol 1e-3", "one dash"),
        ("model.mat --omega 1 -options_file none", "no such file"),
        ("model.mat -omega 1", "write --omega"),
        ("-log_view model.mat --omega 1", "model.mat was taken as the value of -log_view"),
    ],
)
def test_errors(folder, capsys, words, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(["sweep", *words.split()]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_miss_is_written_and_reported(folder, capsys):
    assert main("sweep model.mat --omega 0.1:100:20 -o H.npz -snap_max_snapshots 1 -snap_rtl 1".split()) == 1
    found, (summary, errors) = result("H.npz"), capsys.readouterr()
    assert np.array_equal(found["reasons"] < 0, found["residuals"] > 1e-6) and "error in H" in summary
    assert "missed the tolerance" in errors and "raise -snap_max_snapshots" in errors
    assert "did you mean -snap_rtol" in errors


def test_a_pole_on_the_axis_spoils_only_its_point(folder):
    scipy.io.savemat("model.mat", {"A": -np.diag([0.0, 1]), "B": np.ones((2, 1))})
    assert main("sweep model.mat --omega 0:2:3 --linear -o H.npz".split()) == 1
    found = result("H.npz")
    assert (found["reasons"] > 0).tolist() == [False, True, True]
    np.testing.assert_allclose(found["H"][1:, 0, 0], [1 / s + 1 / (s + 1) for s in (1j, 2j)])


def test_train_on_three_ranks_and_sweep_without_petsc(folder, launch):
    words = "-m snappetsc sweep model.mat --omega 0.1:100:30 --save-model m.snap -snap_rtol 1e-10".split()
    assert launch(words, ranks=3, cwd=folder).stdout.count("full solves") == 1
    launch(["-c", WITHOUT_PETSC, *"sweep m.snap --omega 0.2:50:7 -o H.npz".split()], cwd=folder)
    np.testing.assert_allclose(result("H.npz")["H"], exact(np.geomspace(0.2, 50, 7)), 1e-8)
    assert main("sweep m.snap --omega 1 -snap_rtol 1e-30".split()) == 1
    assert main("sweep m.snap --omega 1 --shift 1".split()) == 2


@pytest.mark.mpi
@pytest.mark.parametrize("words", ["{0}/none.mat --omega 1", "none.mat --omega 1 -o {0}/no/H.npz"])
def test_errors_reach_all_ranks_and_one_prints(shared_tmp, capsys, words):
    assert main(["sweep", *words.format(shared_tmp).split()]) == 2
    assert capsys.readouterr().err.count("error") == (PETSc.COMM_WORLD.rank == 0)


def sweep(path, folder, words):
    assert main(["sweep", str(path), "--quiet", "-o", str(folder / "H.npz"), *words.split()]) == 0
    return result(folder / "H.npz")


@pytest.mark.parametrize(
    "name", [pytest.param("pde", marks=pytest.mark.mpi), "build", "heat-cont", "CDplayer"]
)
def test_stored_magnitudes(datafile, shared_tmp, name):
    path = datafile(f"slicot/{name}.mat")
    stored = abs(scipy.io.loadmat(path)["mag"])
    H = sweep(path, shared_tmp, "--omega w -snap_rtol 1e-10")["H"]
    assert abs(abs(H).transpose(0, 2, 1).reshape(stored.shape) - stored).max() <= 1e-6 * stored.max()


def test_peak_of_a_system_with_singular_e(datafile, tmp_path):
    found = sweep(datafile("bips/bips98_606.mat"), tmp_path, "--omega 3.80763:3.82763:21 --linear")
    norms = np.linalg.norm(found["H"], 2, axis=(1, 2))
    assert norms.argmax() == 10 and norms.max() == pytest.approx(201.956, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "omega", "pencil"),
    [
        pytest.param(
            "lf10/LF10.mat",
            "1:1e5:50",
            lambda m, s: s * s * m["M"] + s * m["D"] + m["K"],
            marks=pytest.mark.mpi,
        ),
        ("slicot/MNA_1.mat", "1e6:2e6:20", lambda m, s: s * m["E"] - m["A"]),
        ("rail/rail_1357_c60.A", "1:2:20", lambda m, s: s * m["E"] - m["A"]),
    ],
)
def test_against_direct_solves(datafile, shared_tmp, name, omega, pencil):
    found = sweep(datafile(name), shared_tmp, f"--omega {omega} -snap_rtol 1e-8")
    m = read_matrices(datafile(name))
    for w, H in zip(found["omega"][::5], found["H"][::5]):
        expected = m.get("C", m["B"].T) @ splu(pencil(m, 1j * w).tocsc()).solve(m["B"].toarray() + 0j)
        assert abs(H - expected).max() <= 1e-6 * abs(found["H"]).max()
