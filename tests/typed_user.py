"""A user's mistakes, which mypy must report. ci/lint checks this file, and fails on an unused ignore."""

import snappetsc
from snappetsc import SNAP, ReducedModel


def mistakes(model: ReducedModel) -> None:
    SNAP().no_such_method()  # type: ignore[attr-defined]
    SNAP().create().sweep([1.0]).no_such_field.max()  # type: ignore[attr-defined]
    SNAP().setTolerances(rtol="small")  # type: ignore[arg-type]
    model.no_such_method()  # type: ignore[attr-defined]
    snappetsc.NoSuchClass()  # type: ignore[attr-defined]
