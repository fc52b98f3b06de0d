"""From a transfer function's samples to a small real state-space model, and to its poles.

Only samples of H(i omega) are used, so any projection serves, and so does a saved model. The steps, in
`steps.py`: fit poles and residues (`vector_fitting.py`), cut the order (`truncation.py`), and check the
result at frequencies that neither step has seen.
"""

from .interface import Realizable
from .steps import Sampler, find_poles, realize

__all__ = ["Realizable", "Sampler", "find_poles", "realize"]
