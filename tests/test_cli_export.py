"""The command on a finite element export, and the small models that it hands back."""

import shutil

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from cantilever import Cantilever

from snappetsc.cli import main
from snappetsc.io import read_matrices
from snappetsc.runtime import PETSc


def response(A, B, C, D, omega):
    poles, vectors = np.linalg.eig(A)
    return (C @ vectors / (1j * omega[:, None, None] - poles)) @ np.linalg.solve(vectors, B) + D


def error(found, right):
    return (abs(found - right) / np.maximum(abs(right), 1e-3 * abs(right).max(axis=0))).max()


def exported(path):
    matrices = scipy.io.loadmat(path)
    return [matrices[letter] for letter in "ABCD"]


def test_a_cantilever_against_calculix(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    if not shutil.which("ccx"):
        pytest.skip("needs CalculiX")
    monkeypatch.chdir(tmp_path)
    beam = Cantilever(tmp_path)
    beam.export()
    natural, hertz, motion = beam.steady_state(10, 1000, (2, 1e-5), modes=40)
    natural = natural[natural < 1000]
    model = f"sweep beam.sti --force {beam.tip}:UZ --rayleigh 2,1e-5 --quiet -o H.npz"
    probes = " ".join(f"--probe {beam.tip}:{dof}" for dof in (1, 2, 3))
    files = "--plot bode.png --poles poles.csv --export small.mat"
    assert main(f"{model} {probes} --hertz 10:1000:2000 {files}".split()) == 0
    assert (tmp_path / "bode.png").read_bytes().startswith(b"\x89PNG")
    poles, omega = np.genfromtxt("poles.csv", delimiter=",", names=True), 2 * np.pi * natural
    np.testing.assert_allclose(poles["hertz"], natural, 1e-5)
    np.testing.assert_allclose(poles["damping_ratio"], (2 / omega + 1e-5 * omega) / 2, 1e-3)
    with np.load("H.npz") as found:
        peaks = found["omega"][scipy.signal.find_peaks(np.log(abs(found["H"][:, 2, 0])), prominence=1)[0]]
    np.testing.assert_allclose(peaks, omega[[0, 2, 4, 5]], 5e-3)  # three of bending in z, and one of torsion
    np.savetxt("f.txt", hertz)
    assert main(f"{model} {probes} --hertz f.txt --tol 1e-4".split()) == 0
    small = response(*exported("small.mat"), 2 * np.pi * hertz)
    with np.load("H.npz") as found:
        H = found["H"]
    assert error(small, H) < 2e-4
    # CalculiX sums 40 of the 216 modes. The others are 2% of the response at an antiresonance.
    m = read_matrices("beam.sti")
    squares, shapes = scipy.linalg.eigh(m["K"].toarray(), m["M"].toarray(), subset_by_index=(40, 215))
    tip = shapes[m["dofs"][:, 0] == beam.tip]
    rest = (
        tip[2]
        / (squares * (1 + 2j * np.pi * 1e-5 * hertz[:, None]) - (2 * np.pi * hertz[:, None]) ** 2)
        @ tip.T
    )
    for right, bound in ((motion, 0.025), (motion + rest, 2e-4)):
        assert (abs(H[:, :, 0] - right).max(axis=1) < bound * abs(right).max(axis=1)).all()


@pytest.mark.parametrize(
    ("name", "low", "high", "tol", "balanced"),
    [("CDplayer", 0.1, 1e6, 1e-4, 100), ("build", 0.1, 1e3, 1e-6, 48)],
)
def test_public_models(datafile, tmp_path, name, low, high, tol, balanced):
    """``balanced`` is the order that balanced truncation needs (scripts/benchmarks/export.py)."""
    path = datafile(f"slicot/{name}.mat")
    assert main(f"sweep {path} --omega {low}:{high}:50 --tol {tol} --export {tmp_path}/m.mat".split()) == 0
    small, omega = exported(tmp_path / "m.mat"), np.geomspace(low, high, 5001)
    full = [sp.csr_matrix(read_matrices(path)[letter]).toarray() for letter in "ABC"]
    assert error(response(*small, omega), response(*full, 0, omega)) <= tol
    assert len(small[0]) <= 2 * balanced and np.linalg.eigvals(small[0]).real.max() < 0


def rod(folder):
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(60, 60)).toarray()
    matrices = {"A": A, "B": np.eye(60)[:, [0, 9]], "C": np.eye(60)[[0, 20]], "D": np.diag([0.5, 0])}
    if PETSc.COMM_WORLD.rank == 0:
        scipy.io.savemat(folder / "rod.mat", matrices)
    PETSc.COMM_WORLD.barrier()
    return matrices.values()


@pytest.mark.mpi
def test_from_the_matrices_and_from_a_saved_model(shared_tmp, monkeypatch):
    monkeypatch.chdir(shared_tmp)
    full, omega = rod(shared_tmp), np.geomspace(1e-3, 10, 333)
    assert main("sweep rod.mat --omega 1e-3:10:9 --save-model rod.snap --export one.mat".split()) == 0
    assert main("sweep rod.snap --omega 1e-3:10:2 --export two.mat".split()) == 0
    for name in ("one.mat", "two.mat"):
        assert error(response(*exported(name), omega), response(*full, omega)) <= 1e-4
        assert len(exported(name)[0]) < 30
    assert main("sweep rod.snap --omega 1e-3:10:2 --rayleigh 0,0".split()) == 2


def test_a_model_that_cannot_be_made_gives_status_1(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("m.mat", {"M": np.eye(2), "K": np.diag([1.0, 9]), "B": np.ones(2)})
    assert main("sweep m.mat --omega 0.1:10:50 --loss-factor 0.1 --export small.npz -o H.npz".split()) == 1
    assert "use --rayleigh" in capsys.readouterr().err and (tmp_path / "H.npz").exists()
