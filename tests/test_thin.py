"""Products of a tall matrix with a few columns against NumPy's, on every variant that this CPU runs."""

from unittest import mock

import numpy as np
import pytest

from snappetsc.kernel import lstsq, thin

VARIANTS = dict(lstsq.VARIANTS)


@pytest.fixture(params=["numpy", *VARIANTS], autouse=True)
def variant(request):
    chosen = {name: each for name, each in VARIANTS.items() if name == request.param}
    with mock.patch.dict(lstsq.VARIANTS, chosen, clear=True), mock.patch.object(thin, "_FEWEST_ENTRIES", 1):
        yield


def normal(rng, kind, *shape):
    values = rng.standard_normal(shape)
    return np.asfortranarray(values + 1j * rng.standard_normal(shape) if kind == "D" else values)


def check(tall, block, factor):
    close = {"rtol": 0, "atol": 1e-11}
    np.testing.assert_allclose(thin.inner_products(tall, block), tall.conj().T @ block, **close)
    np.testing.assert_allclose(thin.product(tall, factor), tall @ factor, **close)
    np.testing.assert_allclose(thin.product(tall, factor[:, 0]), tall @ factor[:, 0], **close)
    rest = block.astype(np.result_type(tall, block))
    thin.subtract_product(rest, tall, factor)
    np.testing.assert_allclose(rest, block - tall @ factor, **close)


@pytest.mark.parametrize("kinds", ["dd", "dD", "Dd", "DD"])
@pytest.mark.parametrize("shape", [(0, 3), (5, 0), (1, 1), (1, 9), (7, 2), (33, 1), (2049, 10), (4107, 17)])
def test_sizes_that_leave_a_rest_in_every_loop(kinds, shape):
    rng, (n, r) = np.random.default_rng(0), shape
    for count in (1, 2, 3, 5, 8, 11, 24, 25):
        check(normal(rng, kinds[0], n, r), normal(rng, kinds[1], n, count), normal(rng, kinds[1], r, count))


@pytest.mark.parametrize("kinds", ["dd", "dD", "Dd", "DD"])
def test_views_in_any_order(kinds):
    rng = np.random.default_rng(0)
    whole, block = normal(rng, kinds[0], 90, 14), normal(rng, kinds[1], 45, 3)
    factor = normal(rng, kinds[1], 7, 3)
    shifted = np.zeros(45 * 7 * whole.itemsize + 1, np.uint8)[1:].view(whole.dtype).reshape(7, 45).T
    shifted[:] = whole[:45, :7]
    for tall in (whole[3:48, 2:9], whole[::2, :7], whole[:45, ::-2], whole[:45, :7].copy("C"), shifted):
        check(tall, block, factor)
        check(tall, block.copy("C"), factor.copy("C")[::-1])
