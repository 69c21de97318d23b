"""Multivariate autoregressive models and their connectivity."""

from ._mvar import MVAR, read_mvar
from ._sliding import SlidingMVAR, read_sliding_mvar

__all__ = ["MVAR", "SlidingMVAR", "read_mvar", "read_sliding_mvar"]
