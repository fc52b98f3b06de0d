/* The calls of snappetsc.h that go straight to Python. */
#include "snapimpl.h"

PetscErrorCode SNAPSetUp(SNAP snap)
{
  return Collective(snap, "setUp");
}

PetscErrorCode SNAPReset(SNAP snap)
{
  return Collective(snap, "reset");
}

PetscErrorCode SNAPSetSplitOperator(SNAP snap, PetscInt nterms, const Mat mats[], SNAPThetaFn *theta, void *ctx)
{
  return Collective(snap, "setSplitOperator", Objects(mats, nterms, MAT_CLASSID), Callback(theta, ctx, SNAPRunTheta));
}

PetscErrorCode SNAPSetRHS(SNAP snap, Vec b)
{
  return Collective(snap, "setRHS", Object(b, VEC_CLASSID));
}

PetscErrorCode SNAPSetSplitRHS(SNAP snap, PetscInt nterms, const Vec vecs[], SNAPThetaFn *theta, void *ctx)
{
  return Collective(snap, "setSplitRHS", Objects(vecs, nterms, VEC_CLASSID), Callback(theta, ctx, SNAPRunTheta));
}

PetscErrorCode SNAPSetRHSFunction(SNAP snap, SNAPRHSFn *rhs, void *ctx)
{
  return Collective(snap, "setRHSFunction", Callback(rhs, ctx, SNAPRunRHS));
}

PetscErrorCode SNAPSetFunction(SNAP snap, Mat A, Vec b, PetscBool learn, SNAPAssembleFn *assemble, void *ctx)
{
  return Collective(snap, "setFunction", Callback(assemble, ctx, SNAPRunAssemble), OptionalObject(A, MAT_CLASSID), Object(b, VEC_CLASSID), Flag(learn));
}

PetscErrorCode SNAPSetRowFunction(SNAP snap, PetscInt mlocal, PetscInt nlocal, PetscInt m, PetscInt n, PetscInt width, SNAPRowFn *row, void *ctx)
{
  return Collective(snap, "setRowFunction", Callback(row, ctx, SNAPRunRows), Positive(width), Integer(mlocal), Integer(m), Integer(nlocal), Integer(n));
}

PetscErrorCode SNAPSetOutputs(SNAP snap, Mat C)
{
  return Collective(snap, "setOutputs", OptionalObject(C, MAT_CLASSID));
}

PetscErrorCode SNAPSetOutputVec(SNAP snap, Vec c)
{
  return Collective(snap, "setOutputs", OptionalObject(c, VEC_CLASSID));
}

PetscErrorCode SNAPSetFields(SNAP snap, PetscInt nfields, const IS fields[])
{
  return Collective(snap, "setFields", nfields ? Objects(fields, nfields, IS_CLASSID) : Absent(fields));
}

PetscErrorCode SNAPSetInnerProduct(SNAP snap, Mat M)
{
  return Collective(snap, "setInnerProduct", OptionalObject(M, MAT_CLASSID));
}

PetscErrorCode SNAPSetRowWeights(SNAP snap, Vec weights)
{
  return Collective(snap, "setRowWeights", OptionalObject(weights, VEC_CLASSID));
}

PetscErrorCode SNAPSetTrainingParameters(SNAP snap, PetscInt count, PetscInt dimension, const PetscScalar ps[])
{
  return Collective(snap, "setTrainingParameters", count || ps ? Scalars(ps, count, dimension) : Absent(ps));
}

PetscErrorCode SNAPSetSnapshotParameters(SNAP snap, PetscInt count, PetscInt dimension, const PetscScalar ps[])
{
  return Collective(snap, "setSnapshotParameters", count || ps ? Scalars(ps, count, dimension) : Absent(ps));
}

PetscErrorCode SNAPAddSnapshot(SNAP snap, PetscInt dimension, const PetscScalar p[], Vec x)
{
  return Collective(snap, "addSnapshot", Scalars(p, 1, dimension), Object(x, VEC_CLASSID));
}

PetscErrorCode SNAPSetType(SNAP snap, const char sampler[])
{
  return Local(snap, "setType", Text(sampler));
}

PetscErrorCode SNAPSetProjection(SNAP snap, const char projection[])
{
  return Local(snap, "setProjection", Text(projection));
}

PetscErrorCode SNAPSetFallback(SNAP snap, const char fallback[])
{
  return Local(snap, "setFallback", Text(fallback));
}

PetscErrorCode SNAPSetTolerances(SNAP snap, PetscReal rtol, PetscInt max_snapshots)
{
  return Local(snap, "setTolerances", OptionalReal(rtol), OptionalInteger(max_snapshots));
}

PetscErrorCode SNAPSetErrorTolerances(SNAP snap, PetscReal solution, PetscReal outputs, PetscReal output_floor)
{
  return Local(snap, "setErrorTolerances", OptionalReal(solution), OptionalReal(outputs), OptionalReal(output_floor));
}

PetscErrorCode SNAPSetErrorIfNotConverged(SNAP snap, PetscBool flag)
{
  return Local(snap, "setErrorIfNotConverged", Flag(flag));
}

PetscErrorCode SNAPMonitorSet(SNAP snap, SNAPMonitorFn *monitor, void *ctx)
{
  return Local(snap, "setMonitor", Callback(monitor, ctx, SNAPRunMonitor));
}

PetscErrorCode SNAPMonitorCancel(SNAP snap)
{
  return Local(snap, "monitorCancel");
}

PetscErrorCode SNAPGetKSP(SNAP snap, KSP *ksp)
{
  return Local(snap, "getKSP", Address(ksp));
}

PetscErrorCode SNAPSolve(SNAP snap, const PetscScalar p[], Vec x)
{
  return Collective(snap, "solve", Parameter(p), Object(x, VEC_CLASSID));
}

PetscErrorCode SNAPSweep(SNAP snap, PetscInt count, PetscInt dimension, const PetscScalar ps[], PetscBool coefficients)
{
  return Collective(snap, "sweep", Scalars(ps, count, dimension), Flag(coefficients));
}

PetscErrorCode SNAPExpand(SNAP snap, PetscInt length, const PetscScalar coefficients[], Vec x)
{
  return Collective(snap, "expand", Scalars(coefficients, length, 1), Object(x, VEC_CLASSID));
}

PetscErrorCode SNAPGetSweepOutputs(SNAP snap, PetscInt length, PetscScalar outputs[])
{
  return Local(snap, "read_sweep", Text("outputs"), Scalars(outputs, length, 1));
}

PetscErrorCode SNAPGetSweepCoefficients(SNAP snap, PetscInt length, PetscScalar coefficients[])
{
  return Local(snap, "read_sweep", Text("coefficients"), Scalars(coefficients, length, 1));
}

PetscErrorCode SNAPGetSweepResiduals(SNAP snap, PetscInt length, PetscReal residuals[])
{
  return Local(snap, "read_sweep", Text("residuals"), Reals(residuals, length));
}

PetscErrorCode SNAPGetSweepErrors(SNAP snap, PetscInt length, PetscReal errors[])
{
  return Local(snap, "read_sweep", Text("errors"), Reals(errors, length));
}

PetscErrorCode SNAPGetSweepOutputErrors(SNAP snap, PetscInt length, PetscReal errors[])
{
  return Local(snap, "read_sweep", Text("output_errors"), Reals(errors, length));
}

PetscErrorCode SNAPGetSweepReasons(SNAP snap, PetscInt length, SNAPConvergedReason reasons[])
{
  return Local(snap, "read_sweep", Text("reasons"), Reasons(reasons, length));
}

PetscErrorCode SNAPGetConvergedReason(SNAP snap, SNAPConvergedReason *reason)
{
  return Local(snap, "read", Text("getConvergedReason"), Reasons(reason, 1));
}

PetscErrorCode SNAPGetResidualNorm(SNAP snap, PetscReal *residual)
{
  return Local(snap, "read", Text("getResidualNorm"), Reals(residual, 1));
}

PetscErrorCode SNAPGetErrorNorm(SNAP snap, PetscReal *estimate)
{
  return Local(snap, "read", Text("getErrorNorm"), Reals(estimate, 1));
}

PetscErrorCode SNAPGetParameterDimension(SNAP snap, PetscInt *dimension)
{
  return Local(snap, "read", Text("getParameterDimension"), Integers(dimension, 1));
}

PetscErrorCode SNAPGetBasisSize(SNAP snap, PetscInt *r)
{
  return Local(snap, "read", Text("getBasisSize"), Integers(r, 1));
}

PetscErrorCode SNAPGetSolveCount(SNAP snap, PetscInt *solves)
{
  return Local(snap, "read", Text("getSolveCount"), Integers(solves, 1));
}

PetscErrorCode SNAPGetSampledRowCount(SNAP snap, PetscInt *rows)
{
  return Collective(snap, "read", Text("getSampledRowCount"), Integers(rows, 1));
}

PetscErrorCode SNAPView(SNAP snap, PetscViewer viewer)
{
  return Collective(snap, "view", OptionalObject(viewer, PETSC_VIEWER_CLASSID));
}

PetscErrorCode SNAPSave(SNAP snap, const char path[])
{
  return Collective(snap, "save", Text(path));
}

PetscErrorCode SNAPLoad(SNAP snap, const char path[])
{
  return Collective(snap, "load", Text(path));
}

PetscErrorCode SNAPGetConvergedReasonString(SNAP snap, const char *reason[])
{
  PetscFunctionBegin;
  PetscCall(SNAPCheckAlive(snap));
  PetscCall(Local(snap, "read_text", Text("getConvergedReasonString"), Buffer(snap->reason), Address(reason)));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGetType(SNAP snap, const char *sampler[])
{
  PetscFunctionBegin;
  PetscCall(SNAPCheckAlive(snap));
  PetscCall(Local(snap, "read_text", Text("getType"), Buffer(snap->sampler), Address(sampler)));
  PetscFunctionReturn(0);
}
