"""Print the requirements that this Python does not meet: missing.py PYPROJECT GROUP...

A group is `dependencies`, `build` or an extra. This runs before anything is installed, and Python 3.10
has no TOML reader, so it knows only the forms that our pyproject.toml uses: one list a line, >= and ==.
"""

import ast
import re
import sys
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path


def requirements(pyproject: str, group: str) -> list[str]:
    key = "requires" if group == "build" else group
    line = re.search(rf"^{key} = (\[.*\])$", pyproject, re.MULTILINE)
    if line is None:
        sys.exit(f"pyproject.toml has no list named {key} on one line")
    return ast.literal_eval(line[1])


def release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def is_met(requirement: str) -> bool:
    name, *bound = re.split("([>=]=)", requirement)
    if not bound:
        return find_spec(name) is not None  # Debian's h5py has its metadata under another name
    try:
        installed = release(metadata.version(name))
    except metadata.PackageNotFoundError:
        return False
    relation, version = bound
    return installed == release(version) if relation == "==" else installed >= release(version)


if __name__ == "__main__":
    text = Path(sys.argv[1]).read_text(encoding="utf-8")
    for group in sys.argv[2:]:
        for requirement in requirements(text, group):
            if not is_met(requirement):
                print(requirement)
