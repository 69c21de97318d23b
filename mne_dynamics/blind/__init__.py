"""Blind separation, and the identification of paths between sites."""

from ._identification import BlindIdentification, read_blind_identification
from ._sites import combine_planar_pairs
from ._sobi import SOBI, read_sobi

__all__ = [
    "SOBI",
    "BlindIdentification",
    "combine_planar_pairs",
    "read_blind_identification",
    "read_sobi",
]
