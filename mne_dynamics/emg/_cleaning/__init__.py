"""From a recorded channel to a trace in which rest is white noise of variance 1.

The steps, in order: dropouts (``_gaps``), envelopes, hum and drift, heartbeats, the
noise floor (``_floor``), and the colour of rest.
"""

from .filters import clean, remove_artefacts
from .gaps import make_trace
from .hum import find_notches
from .rest import Rest, find_rest, whiten

__all__ = [
    "Rest",
    "clean",
    "find_notches",
    "find_rest",
    "make_trace",
    "remove_artefacts",
    "whiten",
]
