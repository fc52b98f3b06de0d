"""A copy or pickle of a public object works on its own, or is refused in clear words."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from families import laplacian, smooth

from snappetsc import KSP, SNAP, bounds
from snappetsc.applications.minimize import Minimizer
from snappetsc.runtime import PETSc

SNAPSHOTS = np.linspace(0, 1, 8)


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def theta(p):
    return 1.0, p


@pytest.fixture(params=[copy.copy, copy.deepcopy, pickled])
def duplicate(request):
    return request.param


def test_owners_of_petsc_objects_refuse_and_go_on_working(bench, duplicate):
    family = smooth()
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    snap.setUp()
    for owner in (snap, SNAP(), bench.own(Minimizer(print, bench.mat(laplacian(5))))):
        with pytest.raises(TypeError, match=f"{type(owner).__name__} .* cannot be copied or pickled"):
            duplicate(owner)
    assert family.error(0.3, bench.solve(snap, 0.3, 200)) < 1e-6


def test_a_ksp_context_refuses_while_it_serves(bench, duplicate):
    ksp, context = bench.own(PETSc.KSP().create()), duplicate(KSP())
    ksp.setOperators(bench.mat(laplacian(5)))
    ksp.setType("python")
    ksp.setPythonContext(context)
    ksp.solve(bench.vec(np.ones(5)), bench.vec(np.zeros(5)))
    with pytest.raises(TypeError, match="cannot be copied or pickled"):
        duplicate(context)
    statistics = context.getStatistics()
    ksp.destroy()
    assert duplicate(context).getStatistics() == statistics


def test_results_and_reduced_models_outlive_their_snap(bench, duplicate):
    family = dataclasses.replace(smooth(), theta=theta)
    snap = bench.snap(family, TrainingParameters=SNAPSHOTS, Outputs=bench.vec(np.ones(200)))
    results = snap.sweep([0.3]), snap.sensitivities([0.3]), snap.getTraining(), bounds.pointwise(snap, [0.3])
    model, texts = snap.getReducedModel(), list(map(repr, results))
    model.sweep([0.3])
    snap.destroy()
    assert [repr(duplicate(result)) for result in results] == texts
    assert duplicate(model).sweep([0.3]).outputs[0, 0] == pytest.approx(family.solve(0.3).sum(), rel=1e-5)
