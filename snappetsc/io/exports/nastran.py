"""Nastran's OUTPUT4 files and DMIG cards, through pyYeti."""

import io
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...errors import FileFormatError
from ..checks import Contents
from . import dofs
from .matrix import ExportedMatrix, assemble, completed

_OP4_TEXT = re.compile(rb"(?:[ \d]{7}\d[ \d-]{7}\d|[ \d]{15}\d[ \d-]{15}\d) {6}[ \d]\d {7}[1-4] *[A-Za-z]")
_BULK_SUFFIX = re.compile(r"\.(pch|dmig|bdf|nas|blk|dat|inc)(\.(gz|bz2|xz))?$", re.IGNORECASE)
_DMIG = re.compile(rb"^DMIG[*,\s]", re.IGNORECASE | re.MULTILINE)
_STANDARD_NAME = re.compile(r"(K4|[KMB])(AA|DD|FF|GG|HH|JJ|NN|XX)X?")
_ROLES = {"K": "K", "M": "M", "B": "damping", "K4": "structural_damping"}
_SQUARE, _RECTANGULAR, _SYMMETRIC, _NUMBERED_COLUMNS = 1, 2, 6, 9


def is_op4(start: bytes) -> bool:
    """A binary file starts with a Fortran record of six words, which has its length on both sides."""
    for length in (24, 48):
        marks = (length.to_bytes(4, "little"), length.to_bytes(4, "big"))
        if start[:4] in marks and start[4 + length : 8 + length] == start[:4]:
            return True
    return _OP4_TEXT.match(start) is not None


def may_hold_dmig(start: bytes, file_name: str) -> bool:
    """Other cards may come first, for any length."""
    return bool(_DMIG.search(start) or (_BULK_SUFFIX.search(file_name) and start and b"\0" not in start))


def _pyyeti() -> Any:
    try:
        from pyyeti import nastran
    except ImportError:
        raise FileFormatError("a Nastran file needs pyYeti: pip install pyyeti") from None
    return nastran


def _role(name: str) -> str | None:
    match = _STANDARD_NAME.fullmatch(name)
    return _ROLES[match[1]] if match else None


def read_op4(path: Path) -> Contents:
    """Every matrix under its name; a name that comes again is numbered, as in ``KAA(2)``."""
    reader = _pyyeti().op4.OP4()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Premature end-of-file")
        # As lists of entries, the matrices take memory for what the file holds, not for what it claims.
        names, matrices, forms, _ = reader.listload(str(path), sparse=True)
    contents: Contents = {}
    seen: dict[str, int] = defaultdict(int)
    for name, entries, form in zip(map(str.upper, names), matrices, forms):
        seen[name] += 1
        matrix = assemble(name, entries.shape, entries.row, entries.col, entries.data)
        exported = ExportedMatrix(completed(matrix) if form == _SYMMETRIC else matrix, _role(name))
        contents[name if seen[name] == 1 else f"{name}({seen[name]})"] = exported
    return contents


def read_dmig(stream: BinaryIO) -> Contents:
    """Every matrix under its name. pyYeti only splits the cards: its matrices are dense, and never polar."""
    data = stream.read().removeprefix(b"\xef\xbb\xbf")
    if not _DMIG.search(data):
        return {}
    text = io.StringIO(data.decode("latin-1"), newline=None)
    cards = _pyyeti().rdcards(text, name="dmig", return_var="list", blank="", follow_includes=False)
    headers: dict[str, list[Any]] = {}
    columns = defaultdict(list)
    for card in cards:
        name, card = str(card[0]).upper(), [*card, *[""] * (8 - len(card)), *[""] * (-max(len(card), 8) % 4)]
        if card[1] != 0:
            columns[name].append(card)
        elif headers.setdefault(name, card) is not card:
            raise FileFormatError(f"DMIG {name} has two header cards")
    if orphans := columns.keys() - headers.keys():
        raise FileFormatError(f"DMIG {min(orphans)} has no header card")
    return {name: _dmig(name, header, columns[name]) for name, header in headers.items()}


def _dmig(name: str, header: list[Any], cards: list[list[Any]]) -> ExportedMatrix:
    form, scalar, polar, count = header[2], header[3], header[5], header[7]
    if form not in (_SQUARE, _RECTANGULAR, _SYMMETRIC, _NUMBERED_COLUMNS) or scalar not in (1, 2, 3, 4):
        raise FileFormatError(
            f"DMIG {name} has the form {form!r} and the type {scalar!r}, which do not exist"
        )
    terms = [
        [*card[1:3], *card[k : k + 4]]
        for card in cards
        for k in range(4, len(card), 4)
        if any(field != "" for field in card[k : k + 4])
    ]
    for term in terms:
        if wrong := [f for k, f in enumerate(term) if isinstance(f, str) and (f or k in (0, 2, 4))]:
            problem = f"{wrong[0]!r} is not a number" if wrong[0] else "a field is missing"
            raise FileFormatError(f"in DMIG {name}, column {term[0]}, {problem}")
    table = np.array([[field or 0 for field in term] for term in terms], float).reshape(-1, 6)
    column_labels, row_labels = dofs.pack(table[:, 0], table[:, 1]), dofs.pack(table[:, 2], table[:, 3])
    values = table[:, 4]
    if scalar > 2:
        values = values * np.exp(1j * np.radians(table[:, 5])) if polar else values + 1j * table[:, 5]
    square = form in (_SQUARE, _SYMMETRIC)
    labels = np.union1d(row_labels, column_labels) if square else np.unique(row_labels)
    across = labels if square else np.unique(column_labels)
    columns, width = np.searchsorted(across, column_labels), len(across)
    if form == _NUMBERED_COLUMNS and isinstance(count, int) and table[:, 0].max(initial=0) <= count:
        columns, width = table[:, 0].astype(np.int64) - 1, count
    matrix = assemble(name, (len(labels), width), np.searchsorted(labels, row_labels), columns, values)
    if matrix.nnz < len(values):
        raise FileFormatError(f"DMIG {name} lists an entry twice")
    if form == _SYMMETRIC:
        matrix = completed(matrix)
        if (matrix != matrix.T).nnz:
            raise FileFormatError(f"DMIG {name} says symmetric, but lists two triangles that differ")
    return ExportedMatrix(matrix, _role(name), labels, labels if square else None)
