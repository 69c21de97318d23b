"""EMGOnsetDetector as the record of a file."""

from .._io.encoding import Record
from .._io.storage import FileName, read_object, register, settings_of
from ._bursts import Muscle
from ._detector import EMGOnsetDetector
from ._layout import Layout
from ._table import Table
from ._trace import Trace

_LAYOUT = "sfreq n_times tmin starts event_sfreq meas_date positions selection".split()
_BURSTS = "code limits confidence uncertainty snr kept corrected delay".split()


def to_record(detector: EMGOnsetDetector) -> Record:
    """Describe a detector."""
    muscles = zip(detector._channels.items(), detector._muscles, strict=True)
    return dict(
        settings=settings_of(detector, EMGOnsetDetector),
        events=detector.events_,
        annotations=detector.annotations_,
        confidence=detector.confidence_,
        snr=detector.snr_,
        unconfirmed=detector.unconfirmed_,
        presses=detector._presses or None,
        layout={name: getattr(detector._layout, name) for name in _LAYOUT},
        bursts={name: getattr(detector._table, name) for name in _BURSTS},
        muscles=[
            dict(name=name, code=detector.event_id_[name], channels=members)
            | _muscle_to_record(muscle)
            for (name, members), muscle in muscles
        ],
    )


def from_record(record: Record) -> EMGOnsetDetector:
    """Rebuild a detector."""
    detector, muscles = EMGOnsetDetector(**record["settings"]), record["muscles"]
    detector.events_, detector.annotations_ = record["events"], record["annotations"]
    detector.confidence_, detector.snr_ = record["confidence"], record["snr"]
    detector.unconfirmed_ = record["unconfirmed"]
    detector.event_id_ = {muscle["name"]: muscle["code"] for muscle in muscles}
    detector._muscles = [_muscle_from_record(muscle) for muscle in muscles]
    detector._channels = {muscle["name"]: muscle["channels"] for muscle in muscles}
    detector._layout, detector._table = (
        Layout(**record["layout"]),
        Table(**record["bursts"]),
    )
    detector._presses = record["presses"] or []
    detector.ch_names_ = list(detector.event_id_)
    return detector


def _muscle_to_record(muscle: Muscle) -> Record:
    trace = muscle.trace
    return dict(
        signal=trace.data,
        sfreq=trace.sfreq,
        decim=trace.decim,
        span_edges=trace.edges,
        span_origins=trace.origins,
        heartbeats=trace.beats,
        statistic=muscle.statistic,
        threshold=muscle.threshold,
        mixture=muscle.components,
    )


def _muscle_from_record(record: Record) -> Muscle:
    trace = Trace(
        data=record["signal"],
        edges=record["span_edges"],
        origins=record["span_origins"],
        decim=record["decim"],
        sfreq=record["sfreq"],
        beats=record["heartbeats"],
    )
    return Muscle(trace, record["statistic"], record["threshold"], record["mixture"])


register("EMGOnsetDetector", EMGOnsetDetector, to_record, from_record)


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
