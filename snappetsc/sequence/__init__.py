"""The working parts of ``snappetsc.KSP``: an inner KSP, which carries the KSPGuess of ``native/guess``.

Nothing here imports SciPy or SLEPc, which a program that only wants a faster KSP should not wait for.
"""
