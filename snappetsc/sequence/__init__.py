"""Learning from a sequence of systems whose parameter is unknown: the working parts of ``snappetsc.KSP``.

Nothing here imports SciPy or SLEPc, which a program that only wants a faster KSP should not wait for.
"""
