"""Typed and exported text reads like clean text, or is refused with its line."""

import numpy as np
import pytest

from snappetsc.errors import FileFormatError
from snappetsc.io import read_numbers, read_table, text

TABLE = "M,0.455,-1.5e3,15\nF,0.35,2,7\nI,1.125,0.5,9\n"
COLUMNS = [["M", "F", "I"], [0.455, 0.35, 1.125], [-1500, 2, 0.5], [15, 7, 9]]
LIST = "0.001\n1.125\n20\n1.5e3\n"


def continental(clean):
    return clean.replace(",", ";").replace(".", ",")


SPELLINGS = {
    "clean": lambda clean: clean.encode(),
    "mark": lambda clean: clean.encode("utf-8-sig"),
    "utf-16": lambda clean: clean.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda clean: clean.encode("utf-16-be"),
    "utf-32": lambda clean: clean.encode("utf-32"),
    "crlf": lambda clean: clean.replace("\n", "\r\n").encode(),
    "cr": lambda clean: clean.replace("\n", "\r").strip().encode(),
    "title": lambda clean: ("Größe, run 3\n2024-05-01\n\n# note\n" + clean).encode("cp1252"),
    "empty rows": lambda clean: ("\n" + clean.replace("\n", "\n \n,,,\n")).encode(),
    "decimal commas": lambda clean: continental(clean).encode(),
    "excel": lambda clean: ("sep=;\nTitle;;;\n" + continental(clean)).replace("\n", ";\r\n").encode("utf-16"),
    "quoted": lambda clean: "\n".join(f'"{line}"'.replace(",", '","') for line in clean.split()).encode(),
    "spaces": lambda clean: clean.replace(",", "   ").replace("-", "\u2212").replace("e3", "D+03").encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "data"

    return save


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(saved, spelling):
    spell = SPELLINGS[spelling]
    for header in ("", "omega (rad/s)\n"):
        assert read_numbers(saved(spell(header.replace(" ", "") + LIST))).tolist() == [0.001, 1.125, 20, 1500]
    for header, names in (("", ("1", "2", "3", "4")), ("sex,w1,w2,rings\n", ("sex", "w1", "w2", "rings"))):
        table = read_table(saved(spell(header + TABLE)))
        assert [column.tolist() for column in table.columns] == COLUMNS
        assert table.names == names


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,10,100", [1, 10, 100]),
        ("1, 2.5", [1, 2.5]),
        ("1 10 100", [1, 10, 100]),
        ("0,5; 1,5; 20", [0.5, 1.5, 20]),
        ("1,250;2,500", [1.25, 2.5]),
        ("0,5 1,5", [0.5, 1.5]),
        ("w = [0.5\n2];", [0.5, 2]),
        ("0.5  # first\n2 % second", [0.5, 2]),
        ("0,5\n1.234,5\n2.000", [0.5, 1234.5, 2000]),
        ("0.5\n1,234.5\n2,000", [0.5, 1234.5, 2000]),
        ("1.000\n2.500", [1, 2.5]),
        ("7", [7]),
        ("Run 3\n1\n2", [1, 2]),
        ('f,note\n0.5,1st mode\n12.25,\n125,"peak, wide"', [0.5, 12.25, 125]),
        ("0.5,52 bar\n2,idle", [0.5, 2]),
        ("0,5;Anfang\n2;2 Moden\n3", [0.5, 2, 3]),
        ("Title\nname\tf\nidle\t12.5\nfull speed\t50", [12.5, 50]),
    ],
)
def test_lists(saved, content, expected):
    assert read_numbers(saved(content)).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("1O\n20", "line 1: '1O' is not a number"),
        ("O.5\n20", "line 1"),
        ("1 kHz\n20", "line 1"),
        ("1\n\nten\n3", "line 3: 'ten'"),
        ("nan\n2", "line 1"),
        ("frequency_hz\nabout 0.5\n12.25\n125", "line 2: 'about 0.5' may be a title or a value"),
        ("f = 5\n12", "line 1"),
        ("f\n<5\n12", "line 2"),
        ("f;note\nca. 5 Hz;low\n12;\n13;high", "line 2"),
        ("f,note\n,low\n12,\n13,high", "line 2: a value is missing"),
        ("idle,5\nfast,7\nTotal,12", "line 3 is a summary"),
        ("1,Hz\n2,kHz", "'Hz' is a unit"),
        ("10,5 Hz\n20,5 Hz", "line 1"),
        ("1\n1e999", "line 2.*too large"),
        ("1,000\n2,000", "line 1.*may be decimal or may group"),
        ("1,5", "one number or two"),
        ("1,000,000", "thousands"),
        ("0.5\n1,5", "line 1 has '0.5' but line 2 has '1,5'"),
        ("0.5,3\n0.7,4", "line 1 has 2 values"),
        ("n,omega\n1,10\n2,20", "line 2 has 2 values"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"\x01\0\0\0\x02\0\0\0" * 4, "not a text file"),
    ],
)
def test_bad_lists(saved, content, message):
    with pytest.raises(FileFormatError, match=message):
        read_numbers(saved(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("0.455", ""), "line 1: a value is missing"),
        (TABLE.replace("0.35", "n/a"), "line 2: 'n/a'"),
        (TABLE.replace("F", ""), "line 2: a value is missing"),
        (TABLE + "M,0.4", "line 4 has 2 values, where most lines have 4"),
        (TABLE.replace("0.35", "0,35"), "line 2 has 5 values"),
        (TABLE + "Total,1.93,-1497.5,31", "line 4 is a summary"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2: a value is missing"),
        ("f\nabout 0.5\n12\n13\n", "line 2.*may be a title"),
        ("sex,rings\n", "no column of numbers"),
    ],
)
def test_bad_tables(saved, content, message):
    with pytest.raises(FileFormatError, match=message):
        read_table(saved(content))


def test_numbered_header_and_quoted_separator(saved):
    table = read_table(saved('0,1,2\n"a, b",0.5,3\nc,1.5,4\n'))
    assert [column.tolist() for column in table.columns] == [["a, b", "c"], [0.5, 1.5], [3, 4]]
    assert read_table(saved("0,1,2\n3.5,4,5\n6,7,8\n")).columns[0].tolist() == [0, 3.5, 6]


def test_limit(saved, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 8)
    with pytest.raises(FileFormatError, match="longer than the limit"):
        read_numbers(saved(LIST))


def test_abalone(datafile):
    path = datafile("regression/abalone.csv")
    sex, *numbers = read_table(path).columns
    assert set(sex) == set("MFI")
    assert np.array_equal(np.transpose(numbers), np.loadtxt(path, delimiter=",", usecols=range(1, 9)))


@pytest.mark.parametrize("cell", ["n/a", "#N/A", "#DIV/0!", "#VALUE!", "####"])
def test_a_missing_first_value_is_no_title(saved, cell):
    for read in (read_numbers, read_table):
        with pytest.raises(FileFormatError, match="line 2"):
            read(saved(f"omega\n{cell}\n1.5\n2.5\n3.5\n"))
