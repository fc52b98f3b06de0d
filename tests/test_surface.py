"""What an editor and a type checker see of the package."""

import pytest

import snappetsc

pytestmark = pytest.mark.real_only


def test_dir_lists_the_public_names_and_each_exists():
    names = dir(snappetsc)
    assert {"SNAP", "KSP", "ReducedModel", "Reason", "Sweep", "grids", "interop"} <= set(names)
    assert [name for name in names if name.startswith("_")] == ["__version__"]
    assert all(getattr(snappetsc, name) is not None for name in names)
