"""Result files and plots, and writing them whole or not at all."""

import os
import stat

import numpy as np
import pytest
import scipy.io

from snappetsc.io.atomic import atomic_path
from snappetsc.io.plot import bode_figure
from snappetsc.io.results import FrequencyResponse

OMEGA = np.array([0.1, 1, 10])
H = np.arange(1, 7).reshape(2, 3) / (1 + 1j * OMEGA[:, None, None])
RESPONSE = FrequencyResponse(OMEGA, H, np.array([1e-9, 1e-8, 0.1]), np.array([2, 2, -3], np.int8))


def test_formats_hold_the_same_numbers(tmp_path):
    for name in ("H.npz", "H.MAT", "H.csv"):
        RESPONSE.write(tmp_path / name)
    assert len(list(tmp_path.iterdir())) == 3
    with np.load(tmp_path / "H.npz") as archive:
        assert archive.files == ["omega", "H", "residuals", "reasons"]
        for found in (archive, scipy.io.loadmat(tmp_path / "H.MAT", squeeze_me=True)):
            assert all(np.array_equal(found[name], getattr(RESPONSE, name)) for name in archive.files)
    table = np.genfromtxt(tmp_path / "H.csv", delimiter=",", names=True)
    assert np.array_equal(table["H_2_1_re"] + 1j * table["H_2_1_im"], H[:, 1, 0])
    assert table[2][["omega", "residual", "reason"]].tolist() == (10, 0.1, -3)


def test_bode_plot():
    pytest.importorskip("matplotlib")
    magnitude, phase = bode_figure(RESPONSE, r"a$\b$", hertz=True).axes
    np.testing.assert_allclose(magnitude.lines[0].get_xydata()[1], [1 / (2 * np.pi), -10 * np.log10(2)])
    assert phase.lines[0].get_ydata()[1] == pytest.approx(-45)
    assert magnitude.lines[-1].get_xdata() == pytest.approx([10 / (2 * np.pi)])  # the point that missed
    assert magnitude.get_title() == r"a\$\b\$"


def test_plot_leaves_out_what_is_below_the_accuracy():
    pytest.importorskip("matplotlib")
    faint = FrequencyResponse(OMEGA, H * [1, 1e-6, 1e-12], RESPONSE.residuals, RESPONSE.reasons)
    lines = bode_figure(faint, "", hertz=False).axes[1].lines
    assert [np.isfinite(line.get_ydata()).all() for line in lines] == [True, True, False] * 2


def test_estimates_and_zero_entries(tmp_path):
    pytest.importorskip("matplotlib")
    errors, zero = 1e-3 * abs(H), np.eye(2, 3, 2, bool)
    errors[1, 0, 0] *= 500
    response = FrequencyResponse(OMEGA, H, RESPONSE.residuals, np.full(3, 2), errors, zero)
    for name in ("H.npz", "H.mat", "H.csv"):
        response.write(tmp_path / name)
    table = np.genfromtxt(tmp_path / "H.csv", delimiter=",", names=True)
    assert np.array_equal(table["H_2_1_error"], errors[:, 1, 0])
    assert np.array_equal(scipy.io.loadmat(tmp_path / "H.mat")["errors"], errors)
    with np.load(tmp_path / "H.npz") as archive:
        figure = bode_figure(FrequencyResponse(**archive), "", hertz=False)
    figure.savefig(tmp_path / "bode.svg")  # lays it out
    magnitude = figure.axes[0]
    assert [np.isnan(line.get_ydata()).sum() for line in magnitude.lines] == [1, 0, 0, 0, 0]
    assert "Zero to rounding: H(1,3)." in figure.texts[0].get_text()
    assert magnitude.get_legend().get_window_extent().x0 > magnitude.get_window_extent().x1


def test_failure_leaves_the_old_file(tmp_path):
    (tmp_path / "H").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "H") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_permissions_and_links_are_kept(tmp_path):
    (tmp_path / "plain").touch()
    (tmp_path / "private").touch(0o640)
    (tmp_path / "link").symlink_to("private")
    for name in ("link", "new"):
        with atomic_path(tmp_path / name) as temporary:
            temporary.write_text(name)
    assert (tmp_path / "link").is_symlink() and (tmp_path / "private").read_text() == "link"
    assert stat.S_IMODE((tmp_path / "private").stat().st_mode) & 0o137 == 0
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_places_that_cannot_take_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in (("no/H", "does not exist"), (".", "is a folder"), ("pipe", "not a regular file")):
        with pytest.raises(OSError, match=message), atomic_path(tmp_path / name):
            pass


@pytest.mark.parametrize(("ports", "kind"), [(1, "S"), (2, "Z"), (2, "Y"), (2, "S"), (3, "Y"), (5, "Z")])
def test_scikit_rf_reads_touchstone(tmp_path, ports, kind):
    skrf = pytest.importorskip("skrf")
    omega = np.array([3e9, 1e9, 2e9, 1e9, 0])
    values = np.random.default_rng(0).standard_normal((ports, ports)) / (1 + 1e-9j * omega[:, None, None])
    values[4] = np.nan
    path = tmp_path / f"H.s{ports}p"
    FrequencyResponse(omega, values, 0 * omega, np.array([2, 2, -2, 2, -5])).write(
        path, touchstone=kind, reference=75
    )
    network = skrf.Network(path)
    np.testing.assert_allclose(network.f, np.array([1e9, 2e9, 3e9]) / (2 * np.pi))
    np.testing.assert_allclose(getattr(network, kind.lower()), values[[1, 2, 0]], 1e-10)
    assert (network.z0 == (75 if kind == "S" else 1)).all()
    assert path.read_text().count("missed the tolerance") == 1
