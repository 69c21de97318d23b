"""Methods that model time, for MEG and EEG in MNE-Python."""

from . import simulation
from .inverse import KalmanEMInverse, apply_kalman_em, read_kalman_em

__version__ = "0.1.0"

__all__ = [
    "KalmanEMInverse",
    "apply_kalman_em",
    "read_kalman_em",
    "simulation",
]
