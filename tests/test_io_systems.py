"""Which variable of a file plays which part."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from snappetsc.errors import FileFormatError
from snappetsc.io.systems import read_system

SQUARE, INPUT, OUTPUT, THROUGH = np.eye(3), np.ones((3, 1)), np.ones((2, 3)), np.ones((2, 1))
FIRST = {"A": SQUARE, "B": INPUT}
SECOND = {"M": SQUARE, "K": SQUARE, "B": INPUT}


@pytest.fixture
def choose(tmp_path):
    def run(variables, names):
        scipy.io.savemat(tmp_path / "m.mat", variables)
        return read_system([str(tmp_path / "m.mat")], names).sources

    return run


@pytest.mark.parametrize(
    ("variables", "names", "expected"),
    [
        ({"A": SQUARE, "b": INPUT, "c": OUTPUT, "d": THROUGH, "E": []}, {}, "A=A B=b C=c D=d"),
        ({"sys": FIRST | {"e": SQUARE}}, {}, "A=sys.A E=sys.e B=sys.B"),
        ({"x": FIRST | {"E": SQUARE}, "y": FIRST}, {"A": "y.A"}, "A=y.A B=y.B"),
        (FIRST | {"M": SQUARE}, {"E": "m"}, "A=A E=M B=B"),
        (FIRST | {"E": SQUARE}, {"E": "none"}, "A=A B=B"),
        (FIRST | SECOND, {"K": "K"}, "M=M K=K B=B"),
        (SECOND | {"D": SQUARE, "C": OUTPUT}, {}, "M=M K=K damping=D B=B C=C"),
        (SECOND | {"D": THROUGH, "C": OUTPUT}, {}, "M=M K=K B=B C=C D=D"),
        (SECOND | {"E": SQUARE, "D": THROUGH, "C": OUTPUT}, {}, "M=M K=K damping=E B=B C=C D=D"),
        (SECOND | {"C": SQUARE, "L": OUTPUT}, {"C": "L"}, "M=M K=K damping=C B=B C=L"),
        (SECOND | {"C": SQUARE}, {"damping": "none"}, "M=M K=K B=B C=C"),
    ],
)
def test_roles(choose, variables, names, expected):
    assert choose(variables, names) == dict(pair.split("=") for pair in expected.split())


@pytest.mark.parametrize(
    ("variables", "names", "message"),
    [
        (
            {"A": SQUARE, "F": INPUT},
            {},
            r"B is missing; .* --force .* with --B. It holds: A \(3x3\), F \(3x1\)",
        ),
        ({"S": SQUARE, "note": "x"}, {}, r"neither A and B nor M, K and B.*S \(3x3\), note \(text\)"),
        (FIRST | {"b": INPUT}, {}, "B could be B or b"),
        ({"x": FIRST, "y": FIRST}, {}, "A could be x.A or y.A"),
        (FIRST | SECOND, {}, "first order.*second order"),
        (FIRST | {"M": SQUARE}, {}, "--E M or --E none"),
        (FIRST | {"E": np.ones((3, 3, 2))}, {}, "E is a 3x3x2 array, not a matrix"),
        (SECOND | {"Cp": OUTPUT}, {}, "--C Cp or --C none"),
        (SECOND | {"C": SQUARE}, {}, "--damping C or --damping none"),
        (FIRST, {"C": "out"}, "names neither a variable nor a file. It holds: A"),
    ],
)
def test_doubt_is_refused_with_the_contents(choose, variables, names, message):
    with pytest.raises(FileFormatError, match=message):
        choose(variables, names)


def test_matrices_from_several_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("stiff.npy", 2 * SQUARE)
    np.savez("rest.npz", load=INPUT, sensor=OUTPUT)
    system = read_system([], {"A": "stiff.npy", "B": "rest.npz:load"})
    assert np.array_equal(system.matrices["A"], 2 * SQUARE) and np.array_equal(system.matrices["B"], INPUT)
    for name, matrix in (FIRST | {"E": SQUARE}).items():
        np.save(f"m.{name}.npy", matrix)
    assert list(read_system(["m.A.npy", "m.B.npy"], {}).matrices) == ["A", "B"]
    assert list(read_system(["m.A.npy"], {}).matrices) == ["A", "E", "B"]


@pytest.mark.parametrize(
    ("letters", "extra", "doubt"),
    [
        ("AB", {"Ts": 0.1}, "Ts is ignored"),
        ("AB", {"Ts": -1}, "Ts is ignored"),
        ("AB", {"Ts": 0, "alpha": 1}, None),
        ("MKB", {"Cv": sp.eye(1, 3), "C": np.ones((1, 3))}, "Cv is ignored"),
        ("MKB", {"alpha": 0.1, "beta": 0.2}, "none is made from alpha and beta"),
        ("MKBE", {"alpha": 0.1, "Cv": sp.csc_matrix((1, 3)), "C": np.ones((1, 3))}, None),
    ],
)
def test_variables_that_suggest_another_system_are_named(tmp_path, letters, extra, doubt):
    scipy.io.savemat(tmp_path / "m.mat", {letter: np.eye(3) for letter in letters} | extra)
    doubts = read_system([str(tmp_path / "m.mat")], {}).doubts
    assert [doubt in text for text in doubts] == ([True] if doubt else [])
