"""What finite element codes export, against independent readers and matrices written by hand."""

import gzip
import re
import shutil
from importlib import metadata

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

from snappetsc.errors import FileFormatError
from snappetsc.io import read_matrices
from snappetsc.io.structure import Structure
from snappetsc.io.systems import read_system

K = np.array([[4.0, -1, 0], [-1, 5, -2], [0, -2, 6]])
M = np.diag([1.0, 2, 0])
MAPPING = "    Matrix Eqn          Node    DOF\n  1  7  UY\n  2  7  ROTZ\n  3  2  UX\n"
ABAQUS_K = "7,2, 7,2, 4.\n7,6, 7,2, -1.\n7,6, 7,6, 5.\n9,1, 7,6, -2.\n9,1, 9,1, 6.e+00\n"
ABAQUS_M = "7,2, 7,2, 1.\n7,6, 7,6, 2.\n"
DMIG = """$ free, small and large fields
GRID,7
DMIG,KAAX,0,6,2,0
DMIG,KAAX,7,2,,7,2,4.,
,7,6,-1.
DMIG    KAAX           7       6               7       6    .5+1
               9       1     -2.
DMIG*   KAAX                           9               1
*                      9               1 6.000000000D+00
DMIG,MAAX,0,6,2,0
DMIG,MAAX,7,2,,7,2,1.
DMIG,MAAX,7,6,,7,6,2.
DMIG,PAX,0,9,4,0,1,,2
DMIG,PAX,2,0,,9,1,2.,90.
"""


def hbmat(title, matrix, kind="RSA", rhs=(0, 0, 8)):
    """In the layout of ANSYS: one number a line."""
    lower = sp.csc_matrix(np.tril(matrix))
    parts = [lower.indptr + 1, lower.indices + 1, lower.data, rhs]
    lines = [
        f"{title} matrix from ANSYS FULL file dumped into Harwell-Boeing format",
        "".join(f"{count:14d}" for count in (sum(map(len, parts)), *map(len, parts))),
        f"{kind:14}{3:14d}{3:14d}{lower.nnz:14d}{0:14d}",
        "(I14)           (I14)           (d25.15)            (d25.15)",
        f"F{'':13}{1:14d}{3:14d}",
        *(f"{index:14d}" for index in np.concatenate(parts[:2])),
        *(f"{value:25.15E}".replace("E", "D") for value in np.concatenate(parts[2:])),
    ]
    return "\n".join(lines) + "\n"


def triplets(matrix):
    return "".join(f"{i + 1} {j + 1} {value:.13e}\n" for (i, j), value in np.ndenumerate(matrix) if value)


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(files, paths, names=None, **structure):
        write(tmp_path, files)
        return read_system(paths.split(), names or {}, structure=Structure(**structure))

    return read


def dense(matrix):
    return sp.csr_matrix(matrix).toarray()


CALCULIX = {
    "job.sti": triplets(np.triu(K)),
    "job.mas": triplets(M) + "3 3 0.0\n",
    "job.dof": "7.2\n7.6\n9.1\n",
    "job.dat": "",
}
ABAQUS = {"job_STIF1.mtx": ABAQUS_K, "job_MASS1.mtx": ABAQUS_M}
ANSYS = {"k.txt": hbmat("Stiffness", K), "m.txt": hbmat("Mass", M), "k.mapping": MAPPING}
EXPORTS = {
    "calculix": (CALCULIX, "job.sti", "7:6"),
    "calculix by its .dof": (CALCULIX, "job.dof", "7:ROTZ"),
    "abaqus by node": (ABAQUS, "job", "7:UR3"),
    "abaqus, two files": (ABAQUS, "job_MASS1.mtx job_STIF1.mtx", "2"),
    "abaqus, coordinates": ({"a_STIF2.mtx": triplets(K), "a_MASS2.mtx": triplets(M)}, ".", "2"),
    "abaqus, a triangle": ({"a_STIF2.mtx": triplets(np.tril(K)), "a_MASS2.mtx": triplets(M)}, "a", "2"),
    "hbmat": (ANSYS, "m.txt k.txt", "7:rotz"),
    "dmig": ({"job.pch": DMIG}, "job.pch", "7:6"),
}
SPELLINGS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("export", EXPORTS)
def test_one_model_in_every_format(system, export, spelling):
    if export == "dmig":
        pytest.importorskip("pyyeti")
    files, paths, place = EXPORTS[export]
    files = {name: SPELLINGS[spelling](text) for name, text in files.items()}
    found = system(files, paths, force=[place], probe=["3", place], rayleigh=(2, 3), loss_factor=0.5)
    expected = {
        "K": K + 0.5j * K,
        "M": M,
        "damping": 2 * M + 3 * K,
        "B": [[0], [1], [0]],
        "C": np.eye(3)[[2, 1]],
    }
    assert found.order == 2 and not found.doubts and set(found.matrices) == set(expected)
    for role, matrix in expected.items():
        assert np.array_equal(dense(found.matrices[role]), matrix), role


def test_loads_and_a_mapping_by_name(system):
    files = {"k.txt": gzip.compress(ANSYS["k.txt"].encode()), "m.txt": ANSYS["m.txt"], "nodes": MAPPING}
    found = system(files, "", {"K": "k.txt", "M": "m.txt", "B": "k.txt:rhs"}, dofs="nodes", probe=["2:x"])
    assert found.matrices["B"].tolist() == [[0], [0], [8]] and dense(found.matrices["C"]).tolist() == [
        [0, 0, 1]
    ]


def test_polar_dmig_loads(tmp_path):
    pytest.importorskip("pyyeti")
    write(tmp_path, {"job.pch": DMIG})
    found = read_matrices(tmp_path / "job.pch")
    np.testing.assert_allclose(dense(found["PAX"]), [[0, 0], [0, 0], [0, 2j]], atol=1e-15)
    assert found["dofs"].tolist() == [[7, 2], [7, 6], [9, 1]]


def test_constrained_equations_are_left_out(system):
    files = ABAQUS | {
        "job_STIF1.mtx": "3,1, 3,1, 1.000000000000000e+36\n7,2, 3,1, 5.\n4,1, 4,1, 0.\n" + ABAQUS_K
    }
    found = system(files, "job", force=["9:1", "3"])
    assert np.array_equal(dense(found.matrices["K"]), K)
    assert np.array_equal(dense(found.matrices["B"]), np.eye(3)[:, [2, 0]])
    with pytest.raises(ValueError, match="--probe 3:1: this DOF is constrained"):
        system(files, "job", force=["3"], probe=["3:1"])


def test_a_node_of_a_shell_is_the_mean_of_its_copies(system):
    files = CALCULIX | {"job.dof": "7.3\n9.1\n7.3\n"}
    found = system(files, "job.sti", force=["7:FZ"], probe=["9:1", "3"])
    assert np.array_equal(dense(found.matrices["K"]), K)
    assert dense(found.matrices["B"]).tolist() == [[0.5], [0], [0.5]]
    assert np.array_equal(dense(found.matrices["C"]), np.eye(3)[1:])
    assert len(found.doubts) == 1 and "at node 7 take the mean" in found.doubts[0]
    with pytest.raises(FileFormatError, match="cannot be matched by node"):
        system({"x_MASS1.mtx": ABAQUS_M}, "job.sti x_MASS1.mtx", force=["1"])


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        ({}, "B is missing; give the inputs with --force"),
        ({"force": ["8:1"]}, "--force 8:1: node 8 has no equation.* from 7 to 9"),
        ({"force": ["7:1"]}, "node 7 has only the free DOFs 2, 6"),
        ({"force": ["7:up"]}, "'up' is not a DOF"),
        ({"force": ["0"]}, "from 1 to 3"),
        ({"force": ["7.2"]}, "write NODE:DOF"),
    ],
)
def test_bad_places(system, structure, message):
    with pytest.raises(ValueError, match=message):
        system(CALCULIX, "job", **structure)


@pytest.mark.parametrize(("stiffness", "mass"), ["KM", "AE"])
def test_a_triangle_under_a_general_header(system, tmp_path, stiffness, mass):
    for name, matrix in {stiffness: np.tril(K), mass: np.triu(abs(K))}.items():
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", sp.coo_matrix(matrix), symmetry="general")
    (doubt,) = system({}, ".", force=["1"]).doubts
    assert re.match(f"{stiffness} and {mass} are triangular.*--symmetric", doubt)
    found = system({}, ".", force=["1"], symmetric=True)
    assert not found.doubts and np.array_equal(dense(found.matrices[stiffness]), K)
    with pytest.raises(ValueError, match="name a .dof or .mapping file with --dofs"):
        system({}, ".", force=["1:1"])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (CALCULIX | {"job.sti": triplets(K[:2, :2])}, "2 equations, but .* lists 3"),
        (ANSYS | {"k.mapping": MAPPING.replace("ROTZ", "UY")}, "lists 7:2 twice"),
        (CALCULIX | {"job.dof": "7.2\n7\n9.1\n"}, "line 2 is neither"),
        ({"a_STIF1.mtx": ABAQUS_K + "9,2, 9"}, "truncated or damaged"),
        ({"a_STIF1.mtx": "1 1 1.\n0 1 1.\n"}, "whole numbers from 1"),
        ({"a_STIF1.mtx": "1 1 1.\n99999999 1 1.\n"}, "past the limit of 512 MiB"),
        ({"a.mtx": "3 3 7\n" + triplets(K)}, "lost its first line"),
        ({"a.mtx": "**\n*USER ELEMENT, NODES=2\n"}, r"\*MATRIX OUTPUT"),
        ({"k.txt": hbmat("A", K)[:-80]}, "lacks some of its right-hand sides"),
        ({"k.txt": hbmat("A", K, "RSE")}, "element matrices"),
        ({"k.txt": hbmat("A", K).replace("4.000000000000000D+00", "4")}, "two ways"),
        ({"k.txt": hbmat("A", K).replace(f"RSA{3:25}", f"RUA{10**9:25}")}, "past the limit"),
        (ANSYS | {"k.mapping": MAPPING.replace("  3  2", "  4  2")}, "equation 4, not 3"),
        ({"a.pch": DMIG + "DMIG,MAAX,7,2,,7,2,1.\n"}, "MAAX lists an entry twice"),
        ({"a.pch": DMIG + "DMIG,MAAX,9,1,,9,1,1.O\n"}, "'1.O' is not a number"),
        ({"a.pch": DMIG + "DMIG,X,9,1,,9,1,1.\n"}, "X has no header"),
    ],
)
def test_bad_exports(tmp_path, files, message):
    if "a.pch" in files:
        pytest.importorskip("pyyeti")
    write(tmp_path, files)
    with pytest.raises(FileFormatError, match=message):
        read_matrices(tmp_path / next(iter(files)))


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("rza", "-1.50D+00 2.50-100", [[0, 1.5], [-1.5, 2.5e-100]]),
        ("RUA", "-1.50D 00-2.50D-01", [[0, 0], [-1.5, -0.25]]),
        ("cha", " 1.00E+00 2.00E+00\n 3.00E+00 0.00E+00", [[0, 1 - 2j], [1 + 2j, 3]]),
        ("psa", "", [[0, 1], [1, 1]]),
    ],
)
def test_fortran_fields(tmp_path, kind, values, expected):
    write(tmp_path, {"m.rb": f"title\n 3 1 1 1\n{kind} 2 2 2 0\n(3I1) (2I1) (1P,2D9.2)\n123\n22\n{values}\n"})
    assert dense(read_matrices(tmp_path / "m.rb")["m"]).tolist() == expected


def test_what_scipy_writes_as_harwell_boeing(tmp_path):
    matrix = sp.random(40, 40, 0.2, "csc", random_state=0) - sp.eye(40)
    scipy.io.hb_write(tmp_path / "m.rua", matrix)
    assert np.array_equal(dense(read_matrices(tmp_path / "m.rua")["m"]), dense(matrix))


@pytest.fixture(scope="module")
def fortran_reader(tmp_path_factory, launch):
    if not shutil.which("gfortran"):
        pytest.skip("needs gfortran")
    program = tmp_path_factory.mktemp("fortran") / "boeing"
    launch(["gfortran", "tests/data/boeing.f90", "-o", program], python=False)
    return program


@pytest.mark.parametrize("name", ["illc1033.rra", "mahindas.rua", "young3c.csa", "commanche_dual.rb"])
def test_boeing_samples_equal_what_fortran_reads(datafile, launch, fortran_reader, name):
    path = datafile(f"exports/{name}")
    listed = launch([fortran_reader], python=False, input=path.read_text()).stdout
    rows, columns, real, imaginary = np.loadtxt(listed.splitlines()).T
    found = read_matrices(path)[path.stem]
    expected = sp.csr_matrix((real + 1j * imaginary, (rows.astype(int) - 1, columns.astype(int) - 1)))
    if name == "commanche_dual.rb":  # young3c also says symmetric, but lists both triangles
        expected += sp.tril(expected, -1).T
    assert (found != expected).nnz == 0


@pytest.mark.parametrize("name", ["double_bigmat_ascii.op4", "inboard_mk.op4", "matrix_factory.pch"])
def test_nastran_samples_equal_the_dense_matrices_of_pyyeti(datafile, name):
    nastran = pytest.importorskip("pyyeti.nastran")
    path = datafile(f"exports/{name}")
    expected = (nastran.op4.read if name.endswith("op4") else nastran.rddmig)(str(path))
    found = read_matrices(path)
    assert set(found) - {"dofs"} == set(map(str.upper, expected))
    for key, matrix in expected.items():
        assert np.array_equal(dense(found[key.upper()]), np.asarray(matrix))
    if name.endswith("pch"):
        assert found["dofs"].tolist() == [list(pair) for pair in expected["randm"].index]


def test_nastran_names_give_the_roles(datafile):
    pytest.importorskip("pyyeti")
    found = read_system([str(datafile("exports/inboard_mk.op4"))], {}, structure=Structure(force=["1"]))
    assert found.sources == {"M": "MXX", "K": "KXX", "B": "[1]"}


def test_the_abaqus_sample_is_a_free_beam(datafile):
    found = read_matrices(datafile("exports/model_STIF1.mtx").with_name("model"))
    stiffness, mass = dense(found["K"]), dense(found["M"])
    assert found["dofs"].tolist()[:3] == [[-1, 1], [-1, 2], [1, 1]]
    assert stiffness[0, 2] == stiffness[2, 0] == 2.500000000000002e06
    values = scipy.linalg.eigvalsh(stiffness, stiffness + mass)
    assert (abs(values) < 1e-6).sum() == 6  # the motions of a rigid body


def test_ansys_samples(datafile, tmp_path):
    try:
        metadata.version("ansys-mapdl-reader")
    except metadata.PackageNotFoundError:
        pytest.skip("needs ansys-mapdl-reader")
    found = read_matrices(datafile("exports/ansys_file.full"))
    hertz = np.sqrt(scipy.linalg.eigvalsh(dense(found["K"]), dense(found["M"]))[:4]) / (2 * np.pi)
    np.testing.assert_allclose(
        hertz, [1283.200, 1283.200, 5781.975, 6919.399], atol=1e-3
    )  # as ANSYS publishes
    path = datafile("exports/ansys_sparse.full")
    found = read_matrices(path)
    for dof in (1, 2, 3):  # a free body moves without a force, if the labels are right
        assert abs(found["K"] @ (found["dofs"][:, 1] == dof)).max() < 1e-9 * abs(found["K"]).max()
    words = np.fromfile(path, "<i4")
    words[:20000].tofile(tmp_path / "cut.full")
    words[390:20000] = 10**8
    words.tofile(tmp_path / "damaged.full")
    for name in ("cut.full", "damaged.full"):
        with pytest.raises(FileFormatError, match=name):
            read_matrices(tmp_path / name)
