"""Many objects and many solves, on two ranks."""

import pytest


@pytest.mark.real_only
def test_3000_objects_and_100000_solves_leak_nothing(launch):
    objects, solves, error = map(float, launch(["tests/endurance.py"], ranks=2, timeout=230).stdout.split())
    assert objects < 5 and solves < 1 and error < 1e-12
