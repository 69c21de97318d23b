"""Multivariate autoregressive models and their connectivity."""

from ._compare import compare_connectivity
from ._mvar import MVAR
from ._record import read_mvar, read_sliding_mvar
from ._sliding import SlidingMVAR

__all__ = [
    "MVAR",
    "SlidingMVAR",
    "compare_connectivity",
    "read_mvar",
    "read_sliding_mvar",
]
