"""Separation of sources that drive one another.

Sources s follow an autoregression with independent innovations e, and the sensors see
x = M s. Then x follows one too, whose residuals are M e: an instantaneous mixture of
independent signals, however the sources are coupled. ICA of the residuals gives M.
"""

from ._mvarica import MVARICA
from ._record import read_mvarica

__all__ = ["MVARICA", "read_mvarica"]
