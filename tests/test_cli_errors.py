"""The command judges by the error in H: what it reports, draws and returns, against direct solves."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from snappetsc import Reason
from snappetsc.cli import main
from snappetsc.cli.summary import faint_entries
from snappetsc.io.plot import bode_figure
from snappetsc.io.results import FrequencyResponse


def second_difference(n):
    return sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)).toarray()


def direct(m, omega):
    def pencil(s):
        return (
            m["K"] + s * m["E"] + s * s * m["M"] if "K" in m else s * m.get("E", np.eye(len(m["A"]))) - m["A"]
        )

    C = m.get("C", m["B"].T)
    return np.array([C @ np.linalg.solve(pencil(1j * w), m["B"]) + m.get("D", 0) for w in omega])


def relative(found, right):
    return (abs(found - right) / np.maximum(abs(right), 1e-3 * abs(right).max(axis=0))).max()


@pytest.fixture
def sweep(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(matrices, words, status=0, model="m.mat"):
        scipy.io.savemat("m.mat", matrices)
        assert main(f"sweep {model} -o H.npz {words}".split()) == status
        with np.load("H.npz") as archive:
            return FrequencyResponse(**archive), "".join(capsys.readouterr())

    return run


def two_materials(n=200, contrast=1e5):
    """The large load sets |b|, so a residual hardly sees the equations at the sensor."""
    k = np.where(np.arange(n + 1) < n // 4, contrast, 1.0)
    A = sp.diags([k[1:-1], -k[:-1] - k[1:], k[1:-1]], [-1, 0, 1]).toarray()
    B = contrast * np.eye(n, 1) + np.eye(n, 1, -n // 2)
    return {"A": A, "E": np.diag(k[:-1]), "B": B, "C": np.eye(1, n, n // 2 + 5)}


def high_pass(n=200):
    """At low frequencies D cancels C x."""
    m = {"A": second_difference(n), "B": np.eye(n, 1), "C": np.eye(1, n, 3)}
    return m | {"D": -direct(m, [0])[0].real}


@pytest.mark.parametrize("model", [two_materials, high_pass])
@pytest.mark.parametrize(("words", "tol"), [("", 1e-4), ("--tol 1e-2", 1e-2), ("--tol 1e-7", 1e-7)])
def test_the_tolerance_is_met_and_the_error_reported(sweep, model, words, tol):
    found, text = sweep(model(), f"--omega 1e-8:1e2:301 {words}")
    assert relative(found.H[::4], direct(model(), found.omega[::4])) <= tol
    reported = float(re.search(r"error in H +(\S+)", text)[1])
    assert reported == pytest.approx(relative(abs(found.H) + found.errors, abs(found.H)), rel=0.06)
    assert reported <= tol and f"{tol:g} in H" in text


def test_a_saved_model_is_held_to_the_tolerance(sweep):
    sweep(two_materials(), "--omega 1e-5:1e2:300 --tol 1e-2 --save-model m.snap")
    sweep({}, "--omega 1e-5:1e2:77", model="m.snap")
    found, text = sweep({}, "--omega 1e-5:1e2:77 --tol 1e-12", 1, "m.snap")
    assert "missed the tolerance" in text and Reason.DIVERGED_OUTPUT_ERROR in found.reasons


def test_no_curve_is_drawn_where_it_is_error(sweep):
    pytest.importorskip("matplotlib")
    rod = {"A": second_difference(200), "B": np.eye(200, 1), "C": np.eye(1, 200, 30)}
    found, _ = sweep(rod, "--omega 1e-4:1e2:300")
    drawn = bode_figure(found, "", False).axes[0].lines[0].get_ydata()[::3]
    right = 20 * np.log10(abs(direct(rod, found.omega[::3])[:, 0, 0]))
    assert np.nanmax(abs(drawn - right)) < 3 and np.isfinite(drawn[right > right.max() - 100]).all()


def test_rounding_in_the_residual_is_no_failure(sweep):
    """No solver gets a cantilever of 300 beam elements below a residual of 1e-6."""
    n, h = 300, 1 / 300
    scale = np.outer([1, h, 1, h], [1, h, 1, h])
    k = scale * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] / h**3
    m = scale * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] * h / 420
    K, M = np.zeros((2, 2 * n + 2, 2 * n + 2))
    for start in range(0, 2 * n, 2):
        K[start : start + 4, start : start + 4] += k
        M[start : start + 4, start : start + 4] += m
    beam = {"K": K[2:, 2:], "M": M[2:, 2:], "E": 0.2 * M[2:, 2:], "B": np.eye(2 * n, 1, 2 - 2 * n)}
    for words in ("", "--save-model m.snap"):  # the first may find direct solves the cheaper
        found, text = sweep(beam, f"--omega 0.1:1000:1000 {words}")
        assert relative(found.H[::111], direct(beam, found.omega[::111])) <= 1e-4
    assert int(re.search(r"full solves +(\d+)", text)[1]) < 30


def test_entries_that_are_zero_are_named(sweep):
    """The middle of a symmetric rod feels nothing of an antisymmetric load."""
    B = np.eye(101)[:, [0, 0]] + [1, -1] * np.eye(101)[:, [100, 100]]
    found, text = sweep(
        {"A": second_difference(101), "B": B, "C": np.eye(101)[[3, 50]]}, "--omega 1e-4:1:300"
    )
    assert found.zero.tolist() == [[False, False], [False, True]]
    assert re.search(r"zero to rounding: H\(2,2\)\n", text)


def test_direct_solves_are_named(sweep):
    """Training for a few points of a lightly damped chain would cost more than solving at each."""
    chain = {"K": -second_difference(400), "M": np.eye(400), "E": 1e-3 * np.eye(400), "B": np.eye(400, 1)}
    found, text = sweep(chain, "--omega 0.1:1.9:12")
    count = np.count_nonzero(found.reasons == Reason.CONVERGED_FULL_SOLVE)
    assert count and re.search(rf"solved directly +{count} of 12 points", text)
    assert relative(found.H, direct(chain, found.omega)) <= 1e-4


def test_a_triangle_is_warned_of_and_completed(sweep):
    whole = {"K": -second_difference(50), "M": np.eye(50), "E": np.zeros((50, 50)), "B": np.eye(50, 1, -25)}
    half = whole | {"K": np.tril(whole["K"])}
    assert "K is triangular" in sweep(half, "--omega 1e-3,1e-2")[1]
    found, text = sweep(half, "--omega 1e-3,1e-2 --symmetric")
    assert "warning" not in text and relative(found.H, direct(whole, found.omega)) <= 1e-4


def test_a_faint_entry_that_alone_misses_is_named():
    H, reasons = np.array([[[1e-8], [1]], [[2e-8], [3]]]), np.full(2, Reason.DIVERGED_ROUNDING)
    for errors, name in (([[1e-9], [1e-9]], "H(1,1)"), ([[1e-9], [1e-2]], ""), ([[0], [0]], "")):
        response = FrequencyResponse(
            np.arange(2), H, np.zeros(2), reasons, errors + 0 * H, np.zeros((2, 1), bool)
        )
        assert faint_entries(response, 1e-4) == name
