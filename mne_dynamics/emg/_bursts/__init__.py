"""From a cleaned trace to rated bursts.

The steps, in order: the time course of the level, its peaks (``movements``), which of
them are bursts (``selection``), and their onsets.
"""

from .muscle import RATES, Settings, find_bursts
from .onsets import CONFIDENCE_SPAN
from .table import Muscle, Table

__all__ = ["CONFIDENCE_SPAN", "RATES", "Muscle", "Settings", "Table", "find_bursts"]
