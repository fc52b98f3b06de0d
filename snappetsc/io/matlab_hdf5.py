"""MATLAB files of version 7.3, which are HDF5 files, through h5py."""

import ctypes
import importlib
import math
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileFormatError
from . import budget, checks
from .checks import Contents

_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_MAX_VARIABLES = 100_000
# Links can lead to one group any number of times, so each visit is charged, to bound the time.
_VISIT_COST = 2**16


def load_h5py() -> Any:
    """h5py from PyPI brings its own HDF5, and breaks if its calls go to one that PETSc has made global."""
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def read(path: Path) -> Contents:
    """Every variable, under the names that the reader of earlier versions gives."""
    try:
        h5py = load_h5py()
    except ImportError:
        raise FileFormatError("a MATLAB 7.3 file needs h5py: install it, or save with -v7") from None
    contents: Contents = {}
    with h5py.File(path, "r") as file:
        names = [name for name in file if not name.startswith("#")]
        if names and not any("MATLAB_class" in item.attrs for _, item in _members(file)):
            # Without MATLAB's marks nothing tells whether the arrays are stored transposed.
            raise FileFormatError(
                f"this HDF5 file is not in MATLAB's 7.3 layout. It holds: {', '.join(names)}"
            )
        for name, item in _members(file):
            _flatten(name, item, contents, 0)
    return contents


def _members(group: Any) -> list[tuple[str, Any]]:
    import h5py

    names = [name for name in group if not name.startswith("#")]
    for name in names:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise FileFormatError(f"{name} is a link, which MATLAB never writes")
    return [(name, group[name]) for name in names]


def _class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _flatten(name: str, item: Any, contents: Contents, depth: int) -> None:
    kind = _class(item)
    budget.spend(name, _VISIT_COST)
    if len(contents) > _MAX_VARIABLES:
        raise FileFormatError(f"the file has more than the limit of {_MAX_VARIABLES:,} variables")
    if "MATLAB_sparse" in item.attrs:
        contents[name] = _sparse(name, item)
    elif item.attrs.get("MATLAB_empty", 0) and kind in _NUMERIC | {"canonical empty"}:
        shape = _values(name, item).ravel().tolist()  # an empty array stores its dimensions
        checks.check_size(name, shape)
        contents[name] = checks.dense(np.zeros(shape if 0 in shape else (0, 0)))
    elif kind in _NUMERIC and item.ndim > 2:
        contents[name] = f"a {checks.dimensions(item.shape[::-1])} array"
    elif kind in _NUMERIC:
        contents[name] = checks.dense(_values(name, item).T)
    elif kind not in ("struct", "cell"):
        contents[name] = {"char": "text", "function_handle": "a function handle"}.get(kind, "a MATLAB object")
    elif not item.attrs.get("MATLAB_empty", 0):
        inside = _inside(name, item) if depth < checks.MAX_DEPTH else None
        if inside is None:
            contents[name] = "a struct or cell too large or deep to open"
        for inner_name, inner in inside or ():
            _flatten(inner_name, inner, contents, depth + 1)


def _inside(name: str, item: Any) -> list[tuple[str, Any]] | None:
    """The elements of a cell or the fields of a struct, or None if there are too many."""
    if _class(item) == "cell":
        if item.size > checks.MAX_ELEMENTS:
            return None
        return [(f"{name}{{{k}}}", item.file[link]) for k, link in enumerate(item[()].ravel(), 1)]
    inside = []
    for field, member in _members(item):
        if _class(member) or not hasattr(member, "dtype") or not member.dtype.hasobject:
            inside.append((f"{name}.{field}", member))
        elif member.size > checks.MAX_ELEMENTS:
            return None
        else:  # a field of an array of structs is an array of references
            inside += [(f"{name}({k}).{field}", item.file[link]) for k, link in enumerate(member[()].flat, 1)]
    return inside


def _sparse(name: str, group: Any) -> Any:
    members = dict(_members(group))
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), members["jc"].size - 1)
    checks.check_size(name, shape, members["ir"].size if "ir" in members else 0)
    arrays = [
        _values(name, members[key], flat=True) if key in members else np.zeros(0)
        for key in ("data", "ir", "jc")
    ]
    return checks.compressed(name, shape, arrays, by_rows=False)


def _values(name: str, dataset: Any, flat: bool = False) -> np.ndarray:
    checks.check_size(name, () if flat else dataset.shape[::-1], dataset.size)
    if dataset.external or dataset.is_virtual:
        raise FileFormatError(f"{name} is stored in another file, which MATLAB never does")
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    if dataset.size * dataset.dtype.itemsize > budget.DEFLATE_RATIO * stored + 2**24:
        raise FileFormatError(f"{name} claims {dataset.size} entries but the file has {stored} bytes of it")
    budget.require(name, math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)
    budget.spend(name, dataset.size * max(dataset.dtype.itemsize, 8))
    values = np.asarray(dataset[()])
    if values.dtype.names != ("real", "imag"):
        return values
    joined = values["real"].astype(np.complex128)
    joined.imag = values["imag"]
    return joined
