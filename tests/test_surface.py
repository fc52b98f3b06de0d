"""What an editor and a type checker see of the package."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import snappetsc

pytestmark = pytest.mark.real_only


def test_dir_lists_the_public_names_and_each_exists():
    names = dir(snappetsc)
    assert {"SNAP", "KSP", "ReducedModel", "Reason", "Sweep", "grids", "interop"} <= set(names)
    assert [name for name in names if name.startswith("_")] == ["__version__"]
    assert all(getattr(snappetsc, name) is not None for name in names)


def test_each_class_has_a_name_of_its_own():
    package = Path(snappetsc.__file__).parent
    files = [path for path in package.rglob("*.py") if "sequence" not in path.relative_to(package).parts]
    nodes = (node for path in files for node in ast.parse(path.read_text(encoding="utf-8")).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
