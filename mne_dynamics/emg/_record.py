"""EMGOnsetDetector as the record of a file."""

from .._io.schema import EstimatorSchema, Schema, each
from .._io.storage import FileName, read_object, register
from ._bursts import Muscle, Table
from ._detector import EMGOnsetDetector
from ._layout import Layout
from ._result import Result
from ._trace import Trace

_LAYOUT = "sfreq n_times tmin starts event_sfreq meas_date positions selection"
_BURSTS = "code limits confidence uncertainty snr kept corrected delay"
_TRACE = Schema(
    Trace,
    "sfreq decim",
    signal="data",
    span_edges="edges",
    span_origins="origins",
    heartbeats="beats",
)
_MUSCLE = Schema(
    Muscle,
    "name code channels statistic threshold",
    ("trace", _TRACE),
    mixture="components",
)
_RESULT = Schema(
    Result,
    "presses",
    layout=("layout", Schema(Layout, _LAYOUT)),
    bursts=("table", Schema(Table, _BURSTS)),
    muscles=("muscles", each(_MUSCLE)),
)
_DETECTOR = EstimatorSchema(
    EMGOnsetDetector,
    ("_result", _RESULT),
    events="events_",
    annotations="annotations_",
    confidence="confidence_",
    snr="snr_",
    unconfirmed="unconfirmed_",
)
register("EMGOnsetDetector", EMGOnsetDetector, _DETECTOR)


def read_emg_detector(fname: FileName) -> EMGOnsetDetector:
    """Read a fitted :class:`EMGOnsetDetector`.

    Parameters
    ----------
    fname : path-like
        A file written by :meth:`EMGOnsetDetector.save`.

    Returns
    -------
    detector : EMGOnsetDetector
        The fitted detector.
    """
    return read_object(fname, EMGOnsetDetector)
