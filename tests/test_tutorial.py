"""The tutorial's program runs, is right, and is the one that its page shows."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def test_the_program_meets_its_tolerance_and_draws(options, tmp_path):
    pytest.importorskip("matplotlib")
    options["n"], options["plot"] = 300, str(tmp_path / "string.png")
    result = runpy.run_path(str(ROOT / "examples/tutorial.py"))
    assert result["converged"] == 5000 and 0 < result["worst"] <= 1e-5 and result["solves"] <= 20
    assert (tmp_path / "string.png").read_bytes().startswith(b"\x89PNG")


def test_the_page_quotes_the_program():
    page, program = (
        (ROOT / name).read_text("utf-8") for name in ("docs/tutorial.md", "examples/tutorial.py")
    )
    quoted = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert quoted and [block for block in quoted if block not in program] == []
