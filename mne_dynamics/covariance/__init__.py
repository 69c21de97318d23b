"""Noise covariance in space and time."""

from ._compute import compute_structured_covariance
from ._covariance import StructuredNoiseCovariance
from ._record import read_structured_covariance

__all__ = [
    "StructuredNoiseCovariance",
    "compute_structured_covariance",
    "read_structured_covariance",
]
