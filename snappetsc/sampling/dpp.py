"""``dpp``: the determinantal point process of the projection onto the range of A(p) X.

A set J of r rows has the probability |det U[J]|^2, for an orthonormal basis U of that range. The chain
rule for this process draws each row by its squared distance from the span of those before it, which is
adaptive randomised pivoting: the two samplers are one.
"""

from .arp import sample

__all__ = ["sample"]
