"""The units of each field's equations and unknowns change neither the answer nor, by much, the work."""

from dataclasses import replace

import gallery
import numpy as np
import pytest
from families import IS_COMPLEX
from judging import FORMS, Reference, attach, solutions

from snappetsc.solvers import defaults

TOLERANCE = 1e-4
MODELS = {
    "piezoelectric": lambda: gallery.piezoelectric((10, 2)),
    "stokes": lambda: gallery.stokes((6, 2)),
    "poroelastic": lambda: gallery.poroelastic((3, 4)),
}


def along_a_diagonal(problem):
    """With one parameter, which keeps the forms that evaluate whole systems quick."""
    low, high = np.array(problem.low), np.array(problem.high)
    low[::2], high[::2] = high[::2].copy(), low[::2].copy()

    def theta(t):
        return problem.theta(low * (high / low) ** np.asarray(t)[..., None])

    return replace(problem, theta=theta, low=0.0, high=1.0, log=False)


def solves_for_right_answers(bench, problem, reference, form, equations, unknowns, named=False):
    scaled = problem.in_units(equations, unknowns)
    snap = attach(bench, bench.snap(TrainingParameters=problem.training(24)), scaled, form, fields=named)
    sweep, units = snap.sweep(reference.points), np.ones(problem.n)
    for part, unit in zip(problem.parts, unknowns):
        units[part] = unit
    errors = reference.errors(units * x for x in solutions(bench, snap, scaled, sweep))
    case = f"equations times {equations}, unknowns times {unknowns}"
    assert (sweep.reasons > 0).all(), case
    assert max(*errors, *reference.output_errors(sweep.outputs)) <= TOLERANCE, case
    return snap.getSolveCount()


def check(bench, problem, form, rng, named=False):
    """SI units, random factors, and on one rank the ends of their range."""
    reference, shape = Reference(problem, problem.points(6, corners=1)), (2, len(problem.parts))
    ends = rng.choice([-12.0, 12.0], (2, 1)) * [1, -1]
    exponents = [np.zeros(shape), rng.uniform(-12, 12, shape), *[ends] * (bench.mpi.size == 1)]
    solves = [solves_for_right_answers(bench, problem, reference, form, *10**e, named) for e in exponents]
    assert max(solves) <= 1.5 * min(solves), f"{solves} for the exponents {exponents}"


def test_any_units_on_a_petsc_with_no_solver_package(bench, monkeypatch):
    monkeypatch.setattr(defaults, "_package", lambda *arguments: "petsc")
    monkeypatch.setattr(defaults.ManagedKSP, "needs_diagonal", True)
    problem = along_a_diagonal(MODELS["piezoelectric"]())
    reference = Reference(problem, problem.points(6, corners=1))
    assert solves_for_right_answers(bench, problem, reference, "split", [3e8, 1e-7], [1e11, 1e-11]) <= 24


# The builds share the cases, and each number of ranks takes other factors and gives each form another model.
@pytest.mark.mpi
@pytest.mark.parametrize("form", FORMS[IS_COMPLEX::2])
def test_any_units_in_every_form(bench, form):
    seed = [FORMS.index(form), bench.mpi.size]
    problem = list(MODELS.values())[sum(seed) % len(MODELS)]()
    check(bench, along_a_diagonal(problem), form, np.random.default_rng(seed))


def test_any_units_with_interleaved_fields(bench):
    problem = replace(gallery.beam(20), high=100.0)
    check(bench, problem, "split", np.random.default_rng(0), named=IS_COMPLEX)
