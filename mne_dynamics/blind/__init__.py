"""Blind separation, and the identification of paths between sites."""

from ._identification import BlindIdentification
from ._record import read_blind_identification, read_sobi
from ._sites import combine_planar_pairs
from ._sobi import SOBI

__all__ = [
    "SOBI",
    "BlindIdentification",
    "combine_planar_pairs",
    "read_blind_identification",
    "read_sobi",
]
