"""From the stretches that a detector finds to rated bursts.

The steps, in order: the movements within each stretch, sifting, and the onsets.
"""

from .muscle import RATES, Found, Muscle, Settings, find_bursts

__all__ = ["RATES", "Found", "Muscle", "Settings", "find_bursts"]
