"""Seeded MNE objects with known truth, made without any download."""

from ._emg import EMGSimulation, score_onsets, simulate_emg
from ._evoked import EvokedSimulation, score_localization, simulate_evoked
from ._feedback import FeedbackSimulation, simulate_feedback, simulate_tones
from ._geometry import make_forward, make_info, make_sphere, misplace_head
from ._network import (
    NetworkSimulation,
    TappingSimulation,
    simulate_chain,
    simulate_network,
    simulate_tapping,
)

__all__ = [
    "EMGSimulation",
    "EvokedSimulation",
    "FeedbackSimulation",
    "NetworkSimulation",
    "TappingSimulation",
    "make_forward",
    "make_info",
    "make_sphere",
    "misplace_head",
    "score_localization",
    "score_onsets",
    "simulate_chain",
    "simulate_emg",
    "simulate_evoked",
    "simulate_feedback",
    "simulate_network",
    "simulate_tapping",
    "simulate_tones",
]
