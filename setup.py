"""The compiled kernel. Everything else about the package is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

kernel = Extension(
    "snappetsc.kernel._kernel",
    sources=["snappetsc/kernel/_kernel.c"],
    depends=sorted(glob("snappetsc/kernel/*.h")),
    libraries=["m"],
    # No -march: the kernel picks its instruction set at run time, so one binary serves a mixed cluster.
    # No -ffast-math: it would remove the checks for NaN.
    extra_compile_args=["-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast"],
    optional=True,  # with no compiler the package installs all the same and runs on NumPy
)

setup(ext_modules=[kernel])
