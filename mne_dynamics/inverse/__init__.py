"""Source localisation by Kalman smoothing and expectation maximisation."""

from ._kalman import KalmanEMInverse, apply_kalman_em
from ._record import read_kalman_em

__all__ = ["KalmanEMInverse", "apply_kalman_em", "read_kalman_em"]
