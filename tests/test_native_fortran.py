"""The SNAP object from Fortran."""

import numpy as np
import pytest
from native_support import BARE, REASONS, assert_no_leaks, build, check_heat, numbers, results


@pytest.fixture(scope="module")
def heat(tmp_path_factory):
    return build("examples/heat.F90", tmp_path_factory.mktemp("heat"))


@pytest.mark.real_only
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_example_gives_the_numbers_of_the_python_one(launch, heat, ranks):
    check_heat(launch, heat, ranks)


@pytest.fixture(scope="module")
def run(launch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calls")
    shows = (f"call Show('{name}', [real({name}, kind(norm))])\n" for name in REASONS)
    (folder / "reasons.h").write_text("".join(shows))
    program = build("tests/native/calls.F90", folder)
    result = launch([program, "-malloc_dump"], python=False, env=BARE)
    assert_no_leaks(result)
    return results(result.stdout)


def test_each_callback_and_its_context(run):
    diagonals = np.add.outer([0.5, 3], np.arange(6))
    assert numbers(run["rows"]) == pytest.approx((1 / (diagonals + 1)).sum(axis=1), rel=1e-9)
    assert numbers(run["assembled"]) == pytest.approx((1 / (diagonals + 2)).sum(axis=1), rel=1e-9)
    assert numbers(run["split"]) == pytest.approx(diagonals[0].sum() / 4)
    *reasons, snapshots = numbers(run["counts"]).real
    assert min(reasons) > 0 and snapshots == 6


def test_errors_in_a_complete_basis_are_small(run):
    worst, *errors = numbers(run["errors"]).real
    assert worst == max(errors[:2]) and 0 < min(errors) <= max(errors) < 1e-9


def test_text_and_viewers(run):
    assert "my_CONVERGED_" in run
    assert run["SNAP Object"] == "(my_) 1 MPI process"


def test_error_codes(run):
    """The callback's own, a destroyed Vec, a wrong length, a destroyed SNAP, and a null array."""
    assert numbers(run["codes"]).tolist() == [1234, 85, 60, 85, 85]


def test_the_reasons_are_those_of_python(run):
    assert {name: numbers(run[name])[0] for name in REASONS} == REASONS
