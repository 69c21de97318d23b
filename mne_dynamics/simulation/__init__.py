"""Seeded MNE objects with known truth, made without any download."""

from ._evoked import EvokedSimulation, simulate_evoked
from ._head import make_forward, make_info, make_sphere
from ._metrics import score_localization

__all__ = [
    "EvokedSimulation",
    "make_forward",
    "make_info",
    "make_sphere",
    "score_localization",
    "simulate_evoked",
]
