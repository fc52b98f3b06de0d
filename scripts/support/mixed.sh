#!/usr/bin/env bash
# mixed.sh COMMAND... runs one rank of `scripts/run --mixed`. An odd rank rounds as another processor would:
# it has another BLAS and LAPACK, and no wide vectors or fused multiply-add in NumPy, libm or the kernel.
if ((${OMPI_COMM_WORLD_RANK:-${PMI_RANK:-0}} % 2)); then
    for folder in /usr/lib/*/blis-serial /usr/lib/*/lapack; do
        [[ ! -d $folder ]] || export LD_LIBRARY_PATH=$folder${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
    done
    [[ $HOSTTYPE != x86_64 ]] || export OPENBLAS_CORETYPE=Sandybridge # for wheels, which bring their own BLAS
    NPY_DISABLE_CPU_FEATURES=$(python -c 'import importlib, numpy
core = importlib.import_module("numpy.%score._multiarray_umath" % ("_" * (numpy.__version__ >= "2")))
print(*filter(core.__cpu_features__.get, core.__cpu_dispatch__))')
    export NPY_DISABLE_CPU_FEATURES GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX2,-FMA,-FMA4
fi
export SNAPPETSC_TEST_MIXED=1
exec "$@"
