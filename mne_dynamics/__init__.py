"""Methods that model time, for MEG and EEG in MNE-Python."""

from . import simulation
from .covariance import (
    StructuredNoiseCovariance,
    compute_structured_covariance,
    read_structured_covariance,
)
from .dipoles import fit_dipoles
from .emg import EMGOnsetDetector, find_emg_events, rank_channels, read_emg_detector
from .inverse import KalmanEMInverse, apply_kalman_em, read_kalman_em
from .mvar import MVAR, SlidingMVAR, read_mvar, read_sliding_mvar

__version__ = "0.1.0"

__all__ = [
    "EMGOnsetDetector",
    "KalmanEMInverse",
    "MVAR",
    "SlidingMVAR",
    "StructuredNoiseCovariance",
    "apply_kalman_em",
    "compute_structured_covariance",
    "find_emg_events",
    "fit_dipoles",
    "rank_channels",
    "read_emg_detector",
    "read_kalman_em",
    "read_mvar",
    "read_sliding_mvar",
    "read_structured_covariance",
    "simulation",
]
