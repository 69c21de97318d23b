"""Methods that model time, for MEG and EEG in MNE-Python."""

from . import datasets, simulation
from ._report import add_to_report
from .blind import (
    SOBI,
    BlindIdentification,
    combine_planar_pairs,
    read_blind_identification,
    read_sobi,
)
from .covariance import (
    StructuredNoiseCovariance,
    compute_structured_covariance,
    read_structured_covariance,
)
from .dipoles import fit_dipoles
from .emg import EMGOnsetDetector, find_emg_events, rank_channels, read_emg_detector
from .inverse import (
    GroupInverse,
    KalmanEMInverse,
    KalmanStream,
    apply_kalman_em,
    read_group_inverse,
    read_kalman_em,
)
from .mvar import MVAR, SlidingMVAR, compare_connectivity, read_mvar, read_sliding_mvar
from .mvarica import MVARICA, read_mvarica

__version__ = "0.4.0"

__all__ = [
    "BlindIdentification",
    "EMGOnsetDetector",
    "GroupInverse",
    "KalmanEMInverse",
    "KalmanStream",
    "MVAR",
    "MVARICA",
    "SOBI",
    "SlidingMVAR",
    "StructuredNoiseCovariance",
    "add_to_report",
    "apply_kalman_em",
    "combine_planar_pairs",
    "compare_connectivity",
    "compute_structured_covariance",
    "datasets",
    "find_emg_events",
    "fit_dipoles",
    "rank_channels",
    "read_blind_identification",
    "read_emg_detector",
    "read_group_inverse",
    "read_kalman_em",
    "read_mvar",
    "read_mvarica",
    "read_sliding_mvar",
    "read_sobi",
    "read_structured_covariance",
    "simulation",
]
