"""The KSPGuess snap leaves the program's method and convergence test alone, and is never less accurate."""

import ctypes
import itertools

import ksp_support
import numpy as np
import pytest
from ksp_support import flow, heat, unrelated

from snappetsc import native
from snappetsc.runtime import PETSc

loops = ksp_support.loops  # the fixture


@pytest.fixture
def pair(loops):
    """pair(arguments) is a Loop with the guess and one without."""
    assert ctypes.PyDLL(native.library()).PetscDLLibraryRegister_snappetsc() == 0

    def make(arguments, ours="-snap_backoff false", **keywords):
        texts = f"{arguments} -ksp_guess_type snap {ours}", arguments
        return [loops(text, plain=True, **keywords) for text in texts]

    return make


def race(ours, plain, systems, **keywords):
    """The iterations of each, and their worst errors."""
    iterations, errors = np.zeros(2), np.zeros(2)
    for system in systems:
        for k, loop in enumerate((ours, plain)):
            loop.solve(*system, **keywords)
            iterations[k] += loop.ksp.its
            errors[k] = np.maximum(errors[k], loop.error)
        assert ours.ksp.reason > 0 or ours.ksp.reason == plain.ksp.reason
    return iterations, errors


METHODS = """gmres fgmres lgmres pgmres cg fcg pipecg pipecr groppcg cr gcr bcgs fbcgs bicg minres richardson
chebyshev cgs tfqmr tcqmr bcgsl symmlq cgne lsqr""".split()
METHODS += [pytest.param(name, marks=pytest.mark.real_only) for name in ("dgmres", "pipefgmres", "nash")]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_every_norm_and_side(pair, method):
    systems, tried = [heat(p, 5) for p in np.linspace(0, 0.1, 8)], 0
    norms = ["preconditioned", "unpreconditioned", "natural"]
    for norm, side, nonzero in itertools.product(norms, ["left", "right"], [0, 1]):
        arguments = f"-ksp_type {method} -ksp_norm_type {norm} -ksp_pc_side {side} -pc_type jacobi"
        try:
            ours, plain = pair(f"{arguments} -ksp_rtol 1e-7 -ksp_initial_guess_nonzero {nonzero}")
            plain.solve(*systems[0])
        except PETSc.Error:  # PETSc has no such combination
            continue
        ours.solve(*systems[0])
        assert np.array_equal(ours.answer, plain.answer)
        iterations, errors = race(ours, plain, systems[1:])
        assert errors[0] <= max(3 * errors[1], 1e-7), arguments
        assert iterations[0] <= 1.1 * iterations[1], arguments
        tried += 1
    assert tried


@pytest.mark.mpi
@pytest.mark.parametrize(
    "arguments", ["", "-ksp_type bcgs -ksp_pc_side right", "-ksp_type fgmres -pc_type ksp"]
)
def test_a_smooth_sweep_needs_few_iterations(pair, arguments):
    ours, plain = pair(f"-ksp_rtol 1e-9 -ksp_ksp_max_it 3 {arguments}")
    iterations, errors = race(ours, plain, map(flow, np.linspace(0, 0.2, 30)))
    assert errors[0] <= 3 * errors[1]
    assert iterations[0] < iterations[1] / 3


@pytest.mark.mpi
def test_unrelated_systems_soon_get_the_plain_solve(pair):
    ours, plain = pair("-ksp_type cg -pc_type jacobi", ours="")
    iterations, _ = race(ours, plain, map(unrelated, range(30)))
    assert iterations[0] == iterations[1]
    assert np.array_equal(ours.answer, plain.answer)
