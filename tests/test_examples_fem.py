"""The finite element examples run, meet their tolerances against their own plain programs, and draw."""

import re

import pytest


@pytest.mark.real_only
@pytest.mark.parametrize(
    ("name", "library", "size", "tolerance"),
    [
        ("skfem_elements", "skfem", 16, 1e-4),
        ("dolfinx_inclusion", "dolfinx", 16, 1e-3),
        ("dolfinx_elasticity", "dolfinx", 4, 1e-4),
    ],
)
def test_example(launch, tmp_path, name, library, size, tolerance):
    pytest.importorskip(library)
    picture = tmp_path / "field.png"
    done = launch([f"examples/{name}.py", "-n", size, "-points", 20, "-plot", picture])
    assert float(re.search(r"true error (\S+)", done.stdout)[1]) < tolerance
    assert "snappetsc:" not in done.stderr and picture.read_bytes().startswith(b"\x89PNG")
