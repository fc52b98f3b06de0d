"""Lists and tables of numbers, as people type them and spreadsheets save them."""

import codecs
import csv
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from ..errors import FileFormatError

__all__ = ["Table", "read_numbers", "read_table"]

#: The longest text file that is read.
MAX_BYTES = 2**28

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors put in: other minus signs, other spaces, and marks that have no width.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--   ", "\ufeff\u200b\u200e\u200f\x1a")
_WITH_MARK = {  # a number with this decimal mark, its thousands grouped or not
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}'\u2019 ]\d{{3}})+)(?:{fraction})?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other, fraction in ((".", ",", r"\.\d*"), (",", ".", r",\d+"))
}
_TO_FLOAT = {mark: str.maketrans(mark + "dD", ".ee", other + "'\u2019 ") for mark, other in (".,", ",.")}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-"}
_NO_VALUE = re.compile(r"n/a|#n/a|#[A-Z/0]+[!?]|###+|\?", re.IGNORECASE)  # unlike NA or -, never a header
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
_COMMENT = re.compile(r"\s*(%|```|#(?![A-Z/0]+[!?]|N/A|##+\s*$))")  # not a spreadsheet's #DIV/0! or ####
_AROUND_LIST = re.compile(r"^\s*(\w+\s*=\s*)?\[|\];?\s*$|\s(#|%\s).*")  # w = [ ... ];  and comments
# A value with a word or a sign before it, unless the word is one that numbers a title.
_QUALIFIED = re.compile(
    r"(?!(?:run|test|case|set|sheet|table|list|sweep|step|band|column|rev|version|model)\b[ #.]*\d+$)"
    r"(?:[^\W\d]+[.:=]? +|[^\W\d]+[:=]){0,2}[^\w\s]{0,2} *"
    r"\d[\d.,]*(?:[eE][-+]?\d+)?\)?(?: *[^\W\d][\w/]{0,5})?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"\W*([kMGTm]?(hz|hertz|rad(/s(ec)?)?)|rpm|1/s|1/min|[kMG])\W*", re.IGNORECASE)
_WHOLE_LINE, _SPACES = "\n", " "
_SAMPLE = 200  # rows that decide the separator and which columns are numeric

_Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Table:
    """The columns of a file: float64 for a numeric one, strings for a categorical one.

    ``names`` comes from the header, and is ("1", "2", ...) for a file with none.
    """

    names: tuple[str, ...]
    columns: tuple[np.ndarray, ...]


def read_numbers(path: str | os.PathLike[str]) -> np.ndarray:
    """The finite numbers of a file that has one on each line, or all on one line, in their order.

    Titles and a header above them, empty rows, columns of notes, and comments after ``#`` or ``%`` are
    skipped. Raises FileFormatError, naming the line, for anything else and for a number that can be read in
    two ways.
    """
    with _naming(path):
        lines, declared = _lines(path)
        lines = [(number, _AROUND_LIST.sub("", line).strip()) for number, line in lines]
        lines = [line for line in lines if line[1]]
        if (values := _beside_notes(lines, declared)) is not None:
            return values
        titles, lines = _split_titles(lines)
        if not lines:
            raise FileFormatError("it holds no numbers")
        separator = declared or _list_separator(titles, lines)
        rows = [(number, [cell for cell in cells if cell]) for number, cells in _split(lines, separator)]
        wide = next((row for row in rows if len(row[1]) > 1), None)
        if wide and len(rows) > 1:
            raise FileFormatError(
                f"line {wide[0]} has {len(wide[1])} values ({', '.join(map(repr, wide[1][:4]))}); "
                "put one number on each line, or all on one line"
            )
        cells = [(number, cell) for number, row in rows for cell in row]
        if (
            separator in (",", _SPACES)
            and wide
            and any(re.fullmatch(r"0\d\d(\.\d*)?", cell) for cell in wide[1])
        ):
            raise FileFormatError(f"line {wide[0]} seems to have thousands separators; remove them")
        return _convert(cells, _decimal_mark(cells, separator))


def read_table(path: str | os.PathLike[str]) -> Table:
    """A table with a row on each line, separated by commas, semicolons, tabs, bars or spaces.

    A column is numeric if most of its cells are numbers. Titles, empty rows, empty columns and comment
    lines are skipped. Raises FileFormatError, naming the line, for a missing value, a row of another
    length, or a number that can be read in two ways.
    """
    with _naming(path):
        lines, declared = _lines(path)
        separator = declared or _best_separator(lines, (";", "\t", "|", ",", _SPACES, _WHOLE_LINE))
        rows = _split(lines, separator)
        numeric = _numeric_columns(rows[-_SAMPLE:])
        if not numeric:
            raise FileFormatError("it has no column of numbers")
        start = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells, numeric)), 0)
        start += _is_numbered_header(rows[start : start + 2])
        above, rows = rows[:start], rows[start:]
        if above and len(rows[0][1]) == 1:
            _refuse_qualified(above[-1][0], " ".join(above[-1][1]))
        used = _used_columns(rows, max((cells for _, cells in above), key=_filled, default=[]))
        cells = {k: [(number, row[k]) for number, row in rows] for k in used}
        mark = _decimal_mark([cell for k in used if k in numeric for cell in cells[k]], separator)
        columns = [_convert(cells[k], mark) if k in numeric else _labels(cells[k]) for k in used]
        return Table(_names(above, used), tuple(columns))


def read_lines(path: str | os.PathLike[str]) -> list[tuple[int, str]]:
    """The numbered lines of a text file in any common encoding, less empty ones and comments."""
    return _lines(path)[0]


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (FileFormatError, csv.Error, UnicodeError) as error:
        raise FileFormatError(f"{path}: {error}") from None


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FileFormatError("it is a workbook or an archive, not text; save it as CSV")
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:  # UTF-16 with no mark
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # a code page: digits are the same in all, and labels stay distinct
        return data.decode("cp1252", "backslashreplace")


def _lines(path: str | os.PathLike[str]) -> tuple[list[tuple[int, str]], str | None]:
    """The numbered lines that say something, and the separator if Excel's ``sep=`` line gives one."""
    with open(path, "rb") as stream:
        data = b"" if os.fstat(stream.fileno()).st_size > MAX_BYTES else stream.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES or stream.read(1):
            raise FileFormatError(f"it is longer than the limit of {MAX_BYTES >> 20} MiB for text")
    text = _decode(data).translate(_TYPOGRAPHY)
    if "\0" in text:
        raise FileFormatError("it is not a text file")
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(' \t\f,;|"') and not _COMMENT.match(line)
    ]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0][1], re.IGNORECASE)):
        return lines[1:], declared[1]
    return lines, None


def _split(lines: list[tuple[int, str]], separator: str) -> list[_Row]:
    rows = []
    for number, line in lines:
        if separator == _WHOLE_LINE:
            cells = [line.strip().strip('"')]
        elif '"' in line:
            line = line.replace("\t", " ").strip() if separator == _SPACES else line
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            cells = line.split(None if separator == _SPACES else separator)
        rows.append((number, [cell.strip() for cell in cells]))
    return rows


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _WITH_MARK.values())


def _is_title(line: str) -> bool:
    """A mistyped or missing number, or one with a unit, must not pass for a title and be dropped."""
    line = line.strip(' \t,;|"')
    if re.match(r"[-+]?(inf|infinity|nan)\b", line, re.IGNORECASE):
        return False
    if _NO_VALUE.fullmatch(line):
        return False
    if re.match(r"(19|20)\d\d([-/.]\d\d[-/.]\d\d\b| +(?!hertz)[^\W\d]{4})", line, re.IGNORECASE):
        return True  # starts with a date or a year
    return re.match(r"[-+~]?[OoIl]?[.,]?\d", line) is None


def _refuse_qualified(number: int, title: str) -> None:
    """The line just above the values may be the first of them."""
    if _QUALIFIED.fullmatch(title.strip(' \t,;|"')):
        raise FileFormatError(
            f"line {number}: {title[:40]!r} may be a title or a value; write the number alone, "
            "or start the line with #"
        )


def _split_titles(lines: list[tuple[int, str]]) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    start = next((k for k, (_, line) in enumerate(lines) if not line or not _is_title(line)), len(lines))
    if start:
        _refuse_qualified(*lines[start - 1])
    return lines[:start], lines[start:]


def _beside_notes(lines: list[tuple[int, str]], declared: str | None) -> np.ndarray | None:
    """The numbers, if they are one column of a table whose other cells are words."""
    for separator in [declared] if declared else ["\t", ";", "|", ","]:
        numeric = _numeric_columns(_split(lines[-_SAMPLE:], separator))
        if len(numeric) != 1 or not any(separator in line for _, line in lines):
            continue
        (column,) = numeric
        rows = dict(_split(lines, separator))
        cells = [(number, row[column] if column < len(row) else "") for number, row in rows.items()]
        cells = _split_titles(list(dropwhile(lambda cell: not cell[1], cells)))[1]
        notes = [(n, note) for n, _ in cells for k, note in enumerate(rows[n]) if note and k != column]
        # After a whole number and a comma digits may be its fraction, and on a single line the next value.
        whole = separator == "," and column == 0 and not any("." in cell for _, cell in cells)
        digits = r"[-+.]?\d+(?!\d|st|nd|rd|th)" if whole or len(cells) == 1 else "$"
        if not notes or any(_is_number(note) or re.match(digits, note) for _, note in notes):
            continue
        for number, note in notes:
            if _UNIT.fullmatch(note):
                raise FileFormatError(f"line {number}: {note!r} is a unit; give plain numbers, in one unit")
            if number == cells[-1][0] and note.lower().rstrip(":") in _SUMMARIES:
                raise FileFormatError(f"line {number} is a summary ({note!r}), not data; remove it")
        return _convert(cells, _decimal_mark(cells, separator))
    return None


def _best_separator(lines: list[tuple[int, str]], candidates: tuple[str, ...]) -> str:
    """The first of those that turn the largest part of the cells into numbers."""

    def score(separator: str) -> float:
        rows = [cells for _, cells in _split(lines[-_SAMPLE:], separator)]
        rows = [cells for cells in rows if any(map(_is_number, cells))]
        if separator != _WHOLE_LINE and 2 * sum(len(cells) > 1 for cells in rows) <= len(rows):
            return -1.0
        filled = [cell for cells in rows for cell in cells if cell]
        return len(rows) * sum(map(_is_number, filled)) / max(len(filled), 1)

    return max(candidates, key=score)


def _list_separator(titles: list[tuple[int, str]], lines: list[tuple[int, str]]) -> str:
    if len(lines) == 1:
        number, line = lines[0]
        if re.fullmatch(r"[-+]?\d+,\d+", line):
            raise FileFormatError(
                f"line {number}: {line!r} may be one number or two; write a decimal point, or a space after "
                "the comma"
            )
        return _best_separator(lines, (";", "\t", "|", _SPACES, ",", _WHOLE_LINE))
    if (
        titles
        and re.fullmatch(r"[^,;]*,[^ ,;][^,;]*", titles[-1][1])
        and all("," in line for _, line in lines)
    ):
        return ","  # the header has two columns too, so these commas are not decimal
    return _best_separator(lines, (";", "\t", "|", _WHOLE_LINE, ",", _SPACES))


def _numeric_columns(rows: list[_Row]) -> set[int]:
    votes: Counter[int] = Counter()
    for _, cells in rows:
        if any(map(_is_number, cells)):
            for k, cell in enumerate(cells):
                votes[k] += 1 if _is_number(cell) else -(cell.lower() not in _MISSING)
    return {k for k, vote in votes.items() if vote > 0 or (vote == 0 and _has_number(rows, k))}


def _has_number(rows: list[_Row], column: int) -> bool:
    return any(len(cells) > column and _is_number(cells[column]) for _, cells in rows)


def _is_data(cells: list[str], numeric: set[int]) -> bool:
    """Whether a row near the top is the first of the table, perhaps a faulty one, and not a title."""
    found = [cells[k] for k in numeric if k < len(cells)]
    like_numbers = sum(bool(cell) and not _is_title(cell) for cell in found)
    if len(cells) == 1 and max(numeric) > 0:
        return False
    full = len(cells) > max(numeric) and all(found)
    return 2 * like_numbers >= len(numeric) or (full and any(map(_is_number, found)))


def _is_numbered_header(rows: list[_Row]) -> bool:
    """Whether the first row is 0, 1, 2, ..., as pandas names columns, above a row of another kind."""
    first, second = rows[0][1], rows[-1][1]
    numbered = len(first) > 2 and first == [str(k) for k in range(len(first))]
    return numbered and 2 * sum(cell.isdigit() for cell in second) < len(second)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _used_columns(rows: list[_Row], header: list[str]) -> list[int]:
    """The columns that have a name or a value. Every row must fill them, and no other."""
    filled = Counter(k for _, cells in rows for k, cell in enumerate(cells) if cell)
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    named = [k for k, cell in enumerate(header) if cell] if _filled(header) >= len(filled) else []
    used = sorted(k for k in {*filled, *named} if k < width)
    for number, cells in rows:
        if len(cells) <= used[-1] or any(cells[width:]):
            raise FileFormatError(f"line {number} has {len(cells)} values, where most lines have {width}")
    return used


def _names(above: list[_Row], used: list[int]) -> tuple[str, ...]:
    """From the first row above the data that names the columns; a row of units may follow it."""
    for _, cells in above:
        if (
            len(cells) > used[-1]
            and all(cells[k] for k in used[1:])
            and (len(used) > 1 or cells is above[-1][1])
        ):
            return tuple(cells[k] for k in used)
    return tuple(str(k) for k in range(1, len(used) + 1))


def _decimal_mark(cells: list[tuple[int, str]], separator: str) -> str:
    """The one decimal mark of a file, from the numbers that can be read in one way only."""
    proof: dict[str, tuple[int, str]] = {}
    doubt = None
    for number, cell in cells:
        if "," in cell or ("." in cell and "." not in proof):
            marks = [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                proof.setdefault(marks[0], (number, cell))
            elif marks and "," in cell:
                doubt = doubt or (number, cell)
    if len(proof) == 2:
        (line, point), (other_line, comma) = proof["."], proof[","]
        raise FileFormatError(
            f"line {line} has {point!r} but line {other_line} has {comma!r}; use one decimal mark throughout"
        )
    if proof:
        return next(iter(proof))
    if doubt and (separator != ";" or any("." in cell for _, cell in cells)):
        raise FileFormatError(
            f"line {doubt[0]}: the comma of {doubt[1]!r} may be decimal or may group thousands; "
            "write numbers with a decimal point and no grouping"
        )
    return "," if doubt else "."


def _convert(cells: list[tuple[int, str]], mark: str) -> np.ndarray:
    values = np.empty(len(cells))
    for k, (number, cell) in enumerate(cells):
        if not _WITH_MARK[mark].fullmatch(cell):
            problem = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
            raise FileFormatError(f"line {number}: {problem}")
        values[k] = float(cell.translate(_TO_FLOAT[mark]))
    if not np.isfinite(values).all():
        number, cell = cells[int(np.argmin(np.isfinite(values)))]
        raise FileFormatError(f"line {number}: {cell[:40]!r} is too large for double precision")
    return values


def _labels(cells: list[tuple[int, str]]) -> np.ndarray:
    for number, cell in cells:
        if not cell:
            raise FileFormatError(f"line {number}: a value is missing")
        if len(cell) > 256:
            raise FileFormatError(f"line {number}: a label is longer than the limit of 256 characters")
    labels = np.array([cell for _, cell in cells])
    if labels[-1].lower().rstrip(":") in _SUMMARIES and labels[-1] not in labels[:-1]:
        raise FileFormatError(f"line {cells[-1][0]} is a summary ({cells[-1][1]!r}), not data; remove it")
    return labels
