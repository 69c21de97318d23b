"""From a recorded channel to a trace whose rest is white noise of a known variance.

The steps, in order: dropouts (``gaps``), repeated samples, envelopes, the band that the
signal fills, hum and drift, heartbeats, the colour of rest, and the noise floor.
"""

from .filters import clean, remove_artefacts
from .gaps import make_trace
from .rest import Rest, find_redundancy, find_rest, whiten

__all__ = [
    "Rest",
    "clean",
    "find_redundancy",
    "find_rest",
    "make_trace",
    "remove_artefacts",
    "whiten",
]
