"""ANSYS's .full files, through ansys-mapdl-reader.

That library's compiled code trusts the file, and importing it loads all of VTK. So it runs in a process of
its own (`ansys_full_worker.py`), where a damaged file can crash nothing else.
"""

import io
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np

from ...errors import FileFormatError
from .. import checks
from ..checks import RHS, Contents
from . import dofs
from .matrix import ExportedMatrix, assemble, completed

_SIGNATURE = np.array([100, -(2**31), 4], "<i4").tobytes()  # a record of 100 integers; file number 4
_HEADER_RECORD = 103  # positions are in words of four bytes
# Places in that record, counted from 0. Long integers have a low and a high word.
_ASSEMBLY, _EQUATIONS, _LUMPED, _UNSYMMETRIC, _END = 0, 1, 10, 13, (22, 23)
_TERMS = {"K": (8, 9), "M": (33, 21), "damping": (34, 39)}
_OTHER_WAY = "export its matrices with HBMAT"


def is_full(start: bytes) -> bool:
    return start.startswith(_SIGNATURE)


def read(path: Path) -> Contents:
    """K, M if the file has one, and the load vector as `RHS`, without the constrained equations."""
    size, terms = _checked_header(path)
    found = _run_library(path)
    numbers, known = np.abs(found["constraints"]), found["dof_numbers"]
    if not np.isin(numbers, known).all():  # they are places in the list of the model's DOFs
        numbers = known[numbers - 1]
    free = np.flatnonzero(found["constraints"] > 0)
    labels = dofs.pack(found["nodes"], numbers)[free]
    if len(found["nodes"]) != size or len(np.unique(labels)) < len(labels):
        raise FileFormatError("its nodes do not fit its equations; the file is damaged")
    free, labels = free[np.argsort(labels)], np.sort(labels)
    doubt = f"the damping matrix in {path} is not read; {_OTHER_WAY}" if terms["damping"] else None
    contents: Contents = {}
    for role in ("K", "M"):
        if role in found:
            rows, columns = found[f"{role}_indices"]
            matrix = assemble(role, (size, size), rows, columns, found[role])[free][:, free]
            contents[role] = ExportedMatrix(completed(matrix), role, labels, labels, doubt)
    if len(found["load"]) == size:
        contents[RHS] = checks.widened(found["load"][free, None])
    return contents


def _checked_header(path: Path) -> tuple[int, dict[str, int]]:
    """The number of equations, and of each matrix's entries."""
    header = np.fromfile(path, "<i4", 64, offset=4 * (_HEADER_RECORD + 2)).tolist()
    length = path.stat().st_size

    def long(low: int, high: int) -> int:
        return header[low] % 2**32 + (header[high] << 32)

    if len(header) < 64 or 4 * long(*_END) > length:
        raise FileFormatError("the file is truncated")
    for unreadable, what in (
        (header[_ASSEMBLY] > 0, "comes from the frontal solver"),
        (header[_LUMPED], "has a lumped mass matrix"),
        (header[_UNSYMMETRIC], "has unsymmetric matrices"),
    ):
        if unreadable:
            raise FileFormatError(f"it {what}, which ansys-mapdl-reader does not read; {_OTHER_WAY}")
    terms = {role: long(*places) for role, places in _TERMS.items()}
    for role, count in terms.items():
        checks.check_size(role, (header[_EQUATIONS],) * 2, count)
        if max(count, header[_EQUATIONS]) > length:
            raise FileFormatError(f"{role} claims more than the file can hold; the file is damaged")
    return header[_EQUATIONS], terms


def _run_library(path: Path) -> dict[str, np.ndarray]:
    try:
        metadata.version("ansys-mapdl-reader")
    except metadata.PackageNotFoundError:
        raise FileFormatError("a .full file needs a library: pip install ansys-mapdl-reader") from None
    # runpy keeps the worker's folder, whose modules could hide others, off the search path.
    start = "import runpy, sys; sys.path[:] = sys.argv[3:]; runpy.run_path(sys.argv[1], run_name='__main__')"
    worker = Path(__file__).with_name("ansys_full_worker.py")
    command = [sys.executable, "-c", start, str(worker), str(path), *sys.path]
    seconds = 120 + path.stat().st_size / 1e6
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise FileFormatError(f"ansys-mapdl-reader did not finish with it in {seconds:.0f} s") from None
    if done.returncode:
        lines = done.stderr.decode(errors="replace").strip().splitlines()
        cause = lines[-1] if done.returncode > 0 and lines else "it crashed, so the file is damaged"
        raise FileFormatError(f"ansys-mapdl-reader cannot read it: {cause}")
    with np.load(io.BytesIO(done.stdout)) as archive:
        return dict(archive)
