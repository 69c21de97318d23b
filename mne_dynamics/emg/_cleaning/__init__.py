"""From a recorded channel to a trace in which rest is white noise of variance 1.

The steps, in order: dropouts (``_gaps``), envelopes, hum and drift, heartbeats, the
noise floor (``_floor``), and the colour of rest.
"""

from ._filters import clean, remove_artefacts
from ._gaps import make_trace
from ._hum import find_notches
from ._rest import Rest, find_rest, whiten

__all__ = [
    "Rest",
    "clean",
    "find_notches",
    "find_rest",
    "make_trace",
    "remove_artefacts",
    "whiten",
]
