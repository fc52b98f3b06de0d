"""Matrix files of every format, against what wrote them or an independent reader."""

import bz2
import gzip
import lzma
import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from snappetsc.errors import FileFormatError
from snappetsc.interop import to_mat, to_vec
from snappetsc.io import read_matrices
from snappetsc.io.matlab_hdf5 import load_h5py
from snappetsc.runtime import PETSc

A = np.array([[1.5, 0, -2], [0, 0.1, 0], [4, 0, 1 / 3]])
BANNER = "%%MatrixMarket matrix "


def full(matrix):
    assert matrix.dtype in (np.float64, np.complex128)
    return matrix.toarray() if sp.issparse(matrix) else matrix


def only(path, **keywords):
    (matrix,) = read_matrices(path, **keywords).values()
    return full(matrix)


def petsc_bytes(matrix, index=">i4", scalar=">f8", vector=None):
    csr = sp.csr_matrix(matrix)
    integers = np.array([1211216, *csr.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices], index)
    data = integers.tobytes() + csr.data.astype(scalar).tobytes()
    if vector is not None:
        data += np.array([1211214, len(vector)], index).tobytes() + np.array(vector, scalar).tobytes()
    return data


def need_h5py():
    try:
        return load_h5py()
    except ImportError:
        pytest.skip("needs h5py")


def write_matlab_73(path, matrix):
    h5py = need_h5py()
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("A", data=matrix.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def test_matlab_73_in_a_process_whose_petsc_is_global(tmp_path, launch):
    write_matlab_73(tmp_path / "m.mat", A)
    program = f"""import ctypes, snappetsc.io, snappetsc.runtime
ctypes.CDLL(snappetsc.runtime.PETSc.__file__, ctypes.RTLD_GLOBAL)
print(snappetsc.io.read_matrices({str(tmp_path / "m.mat")!r})["A"].tolist())"""
    assert launch(["-c", program]).stdout.splitlines()[0] == str(A.tolist())


@pytest.mark.parametrize("keywords", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_integers_become_doubles_that_can_be_negated(tmp_path, keywords):
    stored = {"C": np.array([[1, 200]], np.uint8), "S": sp.csc_matrix(A * 1j), "title": "text"}
    scipy.io.savemat(tmp_path / "model", stored, appendmat=False, **keywords)
    found = read_matrices(tmp_path / "model")
    assert set(found) == {"C", "S"}
    assert (-found["C"]).tolist() == [[-1, -200]]
    assert np.array_equal(full(found["S"]), A * 1j)


def test_matlab_structs_and_cells(tmp_path):
    cell = np.empty(2, object)
    cell[:] = [A, sp.csc_matrix(A != 0)]
    scipy.io.savemat(tmp_path / "m.mat", {"sys": {"a": A, "more": {"on": np.array([True])}}, "terms": cell})
    found = read_matrices(tmp_path / "m.mat")
    assert list(found) == ["sys.a", "sys.more.on", "terms{1}", "terms{2}"]
    assert np.array_equal(found["sys.a"], A) and np.array_equal(full(found["terms{2}"]), A != 0)


@pytest.mark.parametrize("name", ["array", "complex", "sparse", "struct"])
def test_matlab_versions_agree(datafile, name):
    need_h5py()
    old, *newer = (
        read_matrices(datafile(f"matlab/{version}/{name}.mat")) for version in ("v6", "v7", "v7.3")
    )
    for found in newer:
        assert old and set(found) == set(old)
        for key in old:
            assert sp.issparse(found[key]) == sp.issparse(old[key])
            np.testing.assert_array_equal(full(found[key]), full(old[key]))


def test_matrix_market_headers(datafile):
    files = [path for path in datafile("matrix_market").rglob("*.mtx*") if path.stat().st_size < 10**4]
    assert len(files) > 30
    for path in files:
        general = path.with_name(path.name.replace(".mtx", "_general.mtx"))
        expected = scipy.io.mmread(str(general if general.exists() else path))
        assert np.array_equal(only(path), sp.coo_matrix(expected).toarray()), path


@pytest.mark.parametrize(
    "change",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("\n" + text.replace("\n", "\n\n% remark\n  ")).encode(),
        lambda text: text.upper().encode(),
        lambda text: text.replace("1.5e3", "+1.5D+03").encode(),
        lambda text: text.replace(" 1.5e3", "\t+1500.").encode(),
        lambda text: text.replace("real", "integer").strip().encode(),
    ],
)
def test_matrix_market_as_people_save_it(tmp_path, change):
    (tmp_path / "m").write_bytes(change(BANNER + "coordinate real symmetric\n2 2 2\n2 1 1.5e3\n2 2 -4\n"))
    assert only(tmp_path / "m").tolist() == [[0, 1500], [1500, -4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n% and no more\n", "truncated"),
        ("coordinate real general\n2 2 1\n1 1 1,5\n", "'1,5' is not a number"),
        ("coordinate real general\n2 2 1\n1 1 1e-", "not a number"),
        ("coordinate real general\n2 2 1\n1 1 1 2\n", "4 numbers, not 3"),
        ("coordinate complex general\n2 2 1\n1 1 1", "3 numbers, not 4"),
        ("coordinate real general\n2 2 1\n1 1 1\n2 2 1\n", "the file has 2"),
        ("coordinate real general\n2 2 1\n3 1 1\n", "damaged"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "damaged"),
        ("coordinate real general\n2 2 1\n4294967297 1 1\n", "damaged"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        ("coordinate real general\n2000000000 2 1\n1 1 1\n", "past the limit"),
        ("coordinate real general\n9 9 99999999999\n1 1 1\n", "past the limit"),
        ("coordinate real general\n9 9 999999999\n1 1 1\n", "1 of 999999999 entries"),
        ("array real general\n90000 90000\n1\n", "past the limit"),
        ("array real symmetric\n2 3\n1\n", "cannot be 2x3"),
    ],
)
def test_bad_matrix_market(tmp_path, text, message):
    (tmp_path / "m.mtx").write_text(BANNER + text)
    with pytest.raises(FileFormatError, match=message):
        read_matrices(tmp_path / "m.mtx")


def test_oberwolfach_set_equals_the_matlab_file(datafile):
    expected = read_matrices(datafile("rail/rail_1357.mat"))
    member = datafile("rail/rail_1357_c60.B")
    for path in (member, member.with_suffix("")):
        found = read_matrices(path)
        assert set(found) == set("ABCE")
        for name, matrix in found.items():
            assert abs(matrix - sp.csr_matrix(expected[name])).max() <= 1e-15 * abs(matrix).max()


def test_sets_by_folder_and_their_neighbours(tmp_path):
    sp.save_npz(tmp_path / "beam_K.npz", sp.csr_matrix(A))
    np.save(tmp_path / "beam_b.npy", A[0])
    (tmp_path / "beam.m").write_text("% a script, not the mass matrix\n")
    assert set(read_matrices(tmp_path)) == {"K", "B"}
    np.save(tmp_path / "plate_K.npy", A)
    with pytest.raises(FileFormatError, match="several sets.*beam, plate"):
        read_matrices(tmp_path)
    assert set(read_matrices(tmp_path / "beam")) == {"K", "B"}


def test_an_error_about_a_folder_lists_what_it_holds(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileFormatError, match="no set.*It holds: notes.txt"):
        read_matrices(tmp_path)
    for name in ("A.mtx", "B.mtx", "rail.A", "rail.B"):
        (tmp_path / name).touch()
    with pytest.raises(FileFormatError, match="one of: rail; or give these files one by one: A.mtx, B.mtx"):
        read_matrices(tmp_path)


@pytest.mark.parametrize(
    "text", ["array real general\n3\n1\n0\n3", "coordinate real general\n3 2\n3 3\n 1 1"]
)
def test_matrix_market_vectors(tmp_path, text):
    (tmp_path / "b.mtx").write_text(f"%%MatrixMarket vector {text}\n")
    assert only(tmp_path / "b.mtx").tolist() == [[1], [0], [3]]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_scipy_npz(tmp_path, layout):
    sp.save_npz(tmp_path / "m.npz", sp.coo_matrix((3 * A).astype(np.int16)).asformat(layout))
    assert np.array_equal(full(read_matrices(tmp_path / "m.npz")["m"]), np.trunc(3 * A))


def test_numpy_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "m.npz", A=A, b=np.array([True, False]), E=sp.eye(3))
    found = read_matrices(tmp_path / "m.npz")
    assert set(found) == {"A", "b"} and found["b"].tolist() == [1.0, 0.0]


def test_petsc_files_of_every_build(datafile):
    for family in ("hpd-complex", "nh-complex", "ns-real", "spd-real"):
        expected = read_matrices(datafile(f"petsc_binary/petsc/{family}-int32-float64"))
        for path in datafile("petsc_binary/petsc").glob(f"{family}-*"):
            found = read_matrices(path)
            for name in ("Mat1", "Vec1"):
                np.testing.assert_allclose(full(found[name]), full(expected[name]), 1e-7, err_msg=str(path))
        matrix = full(expected["Mat1"])
        assert np.array_equal(matrix, matrix.conj().T) == (family[1:3] == "pd")


def test_what_petsc_writes(tmp_path):
    matrix = A[:2] * (1 + 2j if np.dtype(PETSc.ScalarType).kind == "c" else 1)
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "m"), "w")
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    for item in (
        to_mat(sp.csr_matrix(matrix)),
        PETSc.IS().createGeneral([2, 0]),
        to_mat(matrix),
        to_vec(A[2]),
    ):
        item.view(viewer)
        item.destroy()
    viewer.popFormat()
    viewer.destroy()
    found = read_matrices(tmp_path / "m")
    assert np.array_equal(full(found["Mat1"]), matrix) and np.array_equal(found["Mat2"], matrix)
    assert np.array_equal(found["Vec1"], A[2])


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize(("scalar", "factor"), [(">f4", 1), (">f8", 1), (">c16", 1), (">c16", 1 + 2j)])
def test_petsc_types_are_told_from_the_length(tmp_path, index, scalar, factor):
    (tmp_path / "m").write_bytes(petsc_bytes(A * factor, index, scalar, [1, 2, 3]))
    found = read_matrices(tmp_path / "m")
    np.testing.assert_allclose(full(found["Mat1"]), A * factor, 1e-7)
    assert found["Vec1"].tolist() == [1, 2, 3]


def test_petsc_types_of_equal_length_must_be_named(tmp_path):
    (tmp_path / "m").write_bytes(petsc_bytes(A * (1 + 2j), scalar=">c8"))
    with pytest.raises(FileFormatError, match="look like complex64.*--petsc-scalar"):
        read_matrices(tmp_path / "m")
    np.testing.assert_allclose(only(tmp_path / "m", petsc_scalar="complex64"), A * (1 + 2j), 1e-7)
    third = bytes.fromhex("bffd" + "55" * 14)  # -1/3 in quadruple precision
    (tmp_path / "v").write_bytes(struct.pack(">2i", 1211214, 2) + third + bytes(16))
    with pytest.raises(FileFormatError, match="look like float128"):
        read_matrices(tmp_path / "v")
    assert only(tmp_path / "v", petsc_scalar="float128").tolist() == [-1 / 3, 0]


WRITERS = {
    "v4.mat": lambda path: scipy.io.savemat(path, {"A": A}, format="4"),
    "v6.mat": lambda path: scipy.io.savemat(path, {"A": sp.csc_matrix(A)}),
    "v7.mat": lambda path: scipy.io.savemat(path, {"s": {"A": A}}, do_compression=True),
    "v73.mat": lambda path: write_matlab_73(path, A),
    "m.npz": lambda path: sp.save_npz(path, sp.csr_matrix(A)),
    "m.npy": lambda path: np.save(path, A),
    "m.petsc": lambda path: path.write_bytes(petsc_bytes(A)),
    "m.petsc.gz": lambda path: path.write_bytes(gzip.compress(petsc_bytes(A))),
    "m.mtx": lambda path: path.write_text(BANNER + "coordinate complex general\n%\n3 3 2\n1 1 2 3\n2 2 4 5"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files_are_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    assert only(path).shape == (3, 3)
    data = path.read_bytes()
    for length in range(0, len(data), len(data) // 250 * 7 + 1):
        path.write_bytes(data[:length])
        with pytest.raises(FileFormatError, match=name):
            read_matrices(path)


def test_damage_to_any_word_of_a_matlab_file_is_survived(tmp_path):
    path = tmp_path / "m.mat"
    scipy.io.savemat(path, {"s": {"A": sp.csc_matrix(A), "B": A[0] * 1j, "t": "text"}})
    data = path.read_bytes()
    refused = 0
    for position in range(128, len(data), 4):
        for word in (b"\xf0\xff\xff\x7f", b"\x63\0\0\0"):
            path.write_bytes(data[:position] + word + data[position + 4 :])
            try:
                read_matrices(path)
            except FileFormatError:
                refused += 1
    assert refused > len(data) // 8


def test_claims_past_the_limit_are_refused(tmp_path):
    scipy.io.savemat(tmp_path / "plain.mat", {"s": {"A": A}})
    data = (
        (tmp_path / "plain.mat")
        .read_bytes()
        .replace(struct.pack("2i", 3, 3), struct.pack("2i", 10**6, 10**6))
    )
    (tmp_path / "plain.mat").write_bytes(data)
    packed = zlib.compress(data[128:])
    (tmp_path / "packed.mat").write_bytes(data[:128] + struct.pack("2I", 15, len(packed)) + packed)
    (tmp_path / "m.petsc").write_bytes(struct.pack(">4i", 1211216, 2**31 - 1, 5, 5))
    sp.save_npz(tmp_path / "sparse.npz", sp.coo_matrix((10**10, 10**10)))
    with zipfile.ZipFile(tmp_path / "dense.npz", "w") as archive, archive.open("A.npy", "w") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    for path in tmp_path.iterdir():
        with pytest.raises(FileFormatError, match="past the limit of 100,000,000"):
            read_matrices(path)


@pytest.mark.parametrize(("size", "message"), [(10**6, "past the limit"), (30000, "has 0 bytes")])
def test_hdf5_claims(tmp_path, size, message):
    h5py = need_h5py()
    with h5py.File(tmp_path / "m.mat", "w") as file:
        file.create_dataset("A", (size, size), float, chunks=True).attrs["MATLAB_class"] = "double"
    with pytest.raises(FileFormatError, match=message):
        read_matrices(tmp_path / "m.mat")


def test_indices_are_checked_before_scipy_follows_them(tmp_path):
    np.savez(tmp_path / "m.npz", format="csc", shape=[2, 2], data=[1.0], indices=[10**8], indptr=[0, 1, 1])
    with pytest.raises(FileFormatError, match="index outside"):
        read_matrices(tmp_path / "m.npz")
