"""From a cleaned trace to rated bursts.

The steps, in order: the course of the level, its movements, sifting, and the onsets.
"""

from .muscle import RATES, Found, Muscle, Settings, find_bursts
from .onsets import CONFIDENCE_SPAN

__all__ = ["CONFIDENCE_SPAN", "RATES", "Found", "Muscle", "Settings", "find_bursts"]
