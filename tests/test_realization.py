"""State-space models and poles from samples of functions that are known in closed form."""

import numpy as np
import pytest
import scipy.io
import scipy.signal

from snappetsc.applications.realization import Sampler, find_poles, realize
from snappetsc.io.results import FrequencyResponse

NATURAL = np.array([0.3, 1, 1.02, 4, 9, 30])
BAND = np.geomspace(0.1, 10, 20)


def modes(s, damping=0.01, loss=0.0):
    s = s[:, None]
    return (1 / (s * s + 2 * damping * NATURAL * s + (1 + 1j * loss) * NATURAL**2)).sum(axis=1)


def values(function, omega):
    with np.errstate(all="ignore"):
        H = np.asarray(function(1j * omega))
    return H[:, None, None] if H.ndim == 1 else H.transpose(2, 0, 1)


def sampler(function, error=0.0, zero=None):
    def sweep(omega):
        H = values(function, omega)
        return FrequencyResponse(omega, H, 0 * omega, np.ones(len(omega)), error * abs(H), zero)

    return Sampler(sweep)


def true_error(model, function, omega):
    A, B, C, D = model
    found = C @ np.linalg.solve(1j * omega[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    H = values(function, omega)
    return (abs(found - H) / np.maximum(abs(H), 1e-3 * abs(H).max(axis=0))).max()


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize(
    ("function", "order", "stable"),
    [
        (modes, 12, True),
        (lambda s: 1e-30 * modes(s, damping=0), 12, True),
        (lambda s: modes(s) + 0.1 / (s * s - 0.02 * s + 4), 14, False),
        (lambda s: 1 / (s - 1) + 1 / (s + 3), 2, False),
        (lambda s: 1 / s + 1 / (s + 1), 2, True),
        (lambda s: s + 1 / (s + 1), 2, True),
        (lambda s: 1 / (s + 1) ** 3, 3, True),
        (lambda s: 2 + 0 * s, 1, True),
        (lambda s: np.exp(-5 * s) / (s + 1), 32, True),  # two states for each half turn of the phase
        (lambda s: [[modes(s), 1e-9 * modes(s), 1e6 / (s + 1)]], 13, True),
        (lambda s: [[1 / (s + 1), 1e-9 / (s + 2)], [1e9 / (s + 2), 1 / (s + 2)]], 3, True),
    ],
)
def test_models(function, order, stable, unit):
    def scaled(s):
        return function(s / unit)

    model = realize(sampler(scaled), unit * BAND, 1e-4)
    assert model.failure is None and model.error <= 1e-4 and model.order <= order
    assert true_error(model, scaled, unit * np.geomspace(0.1, 10, 778)) <= 1e-4
    assert model.stable == stable == (np.linalg.eigvals(model.A).real.max() < 0)
    assert all(matrix.dtype == float for matrix in model)


def test_a_band_from_zero_holds_the_slow_poles():
    def slow(s):
        return sum(pole / (s + pole) for pole in (1e-9, 3e-9, 1e-7, 2e-6, 1e-4, 1))

    model = realize(sampler(slow), np.linspace(0, 10, 5), 1e-4)
    assert true_error(model, slow, np.geomspace(1e-12, 10, 300)) <= 1e-4


def test_an_entry_that_is_zero_takes_no_states():
    def with_noise(s):
        return [[modes(s), 1e-17 * np.cos(1e6 * s.imag)]]

    model = realize(sampler(with_noise, zero=np.array([[False, True]])), BAND, 1e-4)
    assert model.failure is None and model.order <= 12 and abs(model.response(BAND)[:, 0, 1]).max() < 1e-12


@pytest.mark.parametrize(
    ("function", "error", "failure"),
    [(modes, 1e-3, "H itself is known only to 1.0e-03"), (lambda s: modes(s, 0, loss=0.02), 0, "no stable")],
)
def test_what_cannot_be_done_is_said(function, error, failure):
    assert failure in realize(sampler(function, error), BAND, 1e-4).failure


def test_a_pole_at_zero_hides_no_others():
    def sweep(omega):
        H = values(lambda s: modes(s) + 1e-4 / (s * s + 1e-19), omega)
        return FrequencyResponse(omega, H, 1e-2 * (omega == 0), np.where(omega == 0, -8, 2), 1e-9 * abs(H))

    model = realize(Sampler(sweep), np.linspace(0, 10, 11), 1e-4)
    assert "pole at 0, so nothing is checked below 0.01 rad/s" in model.failure and model.order <= 15
    np.testing.assert_allclose(model.poles.omega[-5:], NATURAL[:5], 1e-6)


@pytest.mark.parametrize(("error", "cause"), [(np.inf, "not known at some"), (10, "known only to")])
def test_nothing_is_claimed_where_h_is_not_known(error, cause):
    def sweep(omega):
        H = values(lambda s: modes(s) + 1e-5 / ((s - 7j) ** 2 - 0.01) + 1e-5 / ((s + 7j) ** 2 - 0.01), omega)
        errors = np.where(omega > 5, error, 1e-9)[:, None, None] * abs(H)
        return FrequencyResponse(omega, H, 0 * omega, np.where(omega > 5, -2, 2), errors)

    model = realize(Sampler(sweep), BAND, 1e-4)
    assert cause in model.failure and cause in model.poles.failure
    np.testing.assert_allclose(model.poles.omega, NATURAL[:4], 1e-5)


@pytest.mark.parametrize(("damping", "loss"), [(0.01, 0), (0, 0), (0, 0.02)])
def test_poles(damping, loss, tmp_path):
    poles = find_poles(sampler(lambda s: modes(s, damping, loss)), BAND, 1e-4)
    expected = NATURAL[:5] * (1j * np.sqrt(1 + 1j * loss - damping**2) - damping)
    np.testing.assert_allclose(poles.values, expected, 1e-7)
    poles.write(tmp_path / "poles.csv")
    table = np.genfromtxt(tmp_path / "poles.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["hertz"], abs(expected) / (2 * np.pi), 1e-7)
    np.testing.assert_allclose(table["damping_ratio"], damping + np.sin(np.arctan(loss) / 2), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "load"), [("m.mat", scipy.io.loadmat), ("m.NPZ", lambda p: dict(np.load(p)))]
)
def test_files_load_in_control_and_scipy(tmp_path, name, load):
    control = pytest.importorskip("control")
    realize(sampler(lambda s: 2 + 1 / (s + 1)), BAND, 1e-6).write(tmp_path / name)
    matrices = [load(tmp_path / name)[letter] for letter in "ABCD"]
    times = np.linspace(0, 5, 11)
    np.testing.assert_allclose(scipy.signal.step(matrices, T=times)[1], 3 - np.exp(-times))
    np.testing.assert_allclose(
        control.step_response(control.ss(*matrices), times).outputs, 3 - np.exp(-times)
    )
