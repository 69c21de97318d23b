"""Methods that model time, for MEG and EEG in MNE-Python."""

from . import simulation
from .emg import EMGOnsetDetector, find_emg_events, rank_channels, read_emg_detector
from .inverse import KalmanEMInverse, apply_kalman_em, read_kalman_em

__version__ = "0.1.0"

__all__ = [
    "EMGOnsetDetector",
    "KalmanEMInverse",
    "apply_kalman_em",
    "find_emg_events",
    "rank_channels",
    "read_emg_detector",
    "read_kalman_em",
    "simulation",
]
