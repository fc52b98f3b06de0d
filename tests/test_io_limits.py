"""Small files that ask for much are refused, in a process with a cap on its memory and its CPU time."""

import bz2
import json
import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from test_io_matrices import need_h5py

from snappetsc.errors import FileFormatError
from snappetsc.io import budget, read_matrices

CAPPED = """
import json, resource, sys
from snappetsc import FileFormatError
from snappetsc.io import read_matrices

with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
messages = {}
for name in sys.argv[1:]:
    try:
        read_matrices(name)
    except FileFormatError as error:
        messages[name] = str(error)
print(json.dumps(messages))
"""
BANNER = b"%%MatrixMarket matrix coordinate real general"


def element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab(kind, shape, rest, claimed=0):
    """A file of one compressed variable of this class."""
    body = element(6, struct.pack("<2I", kind, 0)) + element(5, struct.pack("<2i", *shape)) + element(1, b"v")
    packed = zlib.compress(struct.pack("<2I", 14, claimed or len(body + rest)) + body + rest)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(packed)) + packed


def test_small_files_cannot_take_much(tmp_path, launch):
    blanks = bz2.compress(b" " * 2**22) * 1000
    many_fields = element(5, struct.pack("<i", 2)) + element(1, b"a\0" * 10**5) + element(14, b"") * 10**4
    files = {
        "blanks.mtx": bz2.compress(BANNER + b"\n9 9 1000000000\n") + blanks,
        "one line.mtx": bz2.compress(BANNER + b"\r1 1 1\r") + blanks,
        "vector.petsc": bz2.compress(struct.pack(">2i", 1211214, 10**8)) + blanks,
        "objects.petsc": bz2.compress(struct.pack(">2i", 1211214, 0) * 10**5),
        "long.mat": matlab(6, (20000, 20000), b"", claimed=2**32 - 8),
        "cells.mat": matlab(1, (10**6, 1), element(14, b"") * 10**6),
        "fields.mat": matlab(2, (10**4, 1), many_fields),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    tall = {f"v{k}": sp.csc_matrix((10**8, 1)) for k in range(12)}
    scipy.io.savemat(tmp_path / "tall.mat", tall)
    scipy.io.savemat(tmp_path / "tall4.mat", {"w": sp.coo_matrix((10**8, 10**8))}, format="4")
    names = [path.name for path in tmp_path.iterdir()]
    messages = json.loads(launch(["-c", CAPPED, *names], cwd=tmp_path).stdout)
    assert [name for name in names if "the limit of" not in messages.get(name, "")] == []


def test_the_budget_is_for_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "BASE", 0)
    monkeypatch.setattr(budget, "DEFLATE_RATIO", 1)
    np.savez(tmp_path / "doubles.npz", a=np.ones(1000), b=np.ones(1000))
    assert len(read_matrices(tmp_path / "doubles.npz")) == 2
    np.savez(tmp_path / "singles.npz", a=np.ones(1000, np.float32), b=np.ones(1000, np.float32))
    with pytest.raises(FileFormatError, match="with b, it would take"):
        read_matrices(tmp_path / "singles.npz")


def test_zip_methods_with_no_bound_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "m.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("A.npy", b"")
    with pytest.raises(FileFormatError, match="NumPy never writes"):
        read_matrices(tmp_path / "m.npz")


def test_hdf5_groups_that_hold_each_other(tmp_path, monkeypatch):
    h5py = need_h5py()
    monkeypatch.setattr(budget, "BASE", 0)
    with h5py.File(tmp_path / "m.mat", "w") as file:
        group = file.create_group("s")
        group.attrs["MATLAB_class"] = "struct"
        for k in range(8):
            group[f"f{k}"] = group
    with pytest.raises(FileFormatError, match="past the limit"):
        read_matrices(tmp_path / "m.mat")
