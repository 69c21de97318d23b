"""EMGOnsetDetector as the record of a file."""

from .._shared.encoding import Record
from .._shared.storage import FileName, read_object, register, settings_of
from ._bursts import Muscle
from ._detector import EMGOnsetDetector
from ._trace import Detection, Trace


def to_record(detector: EMGOnsetDetector) -> Record:
    """Describe a detector."""
    muscles = zip(detector.ch_names_, detector._muscles, detector._kept, strict=True)
    return dict(
        settings=settings_of(detector, EMGOnsetDetector),
        events=detector.events_,
        annotations=detector.annotations_,
        confidence=detector.confidence_,
        snr=detector.snr_,
        unconfirmed=detector.unconfirmed_,
        muscles=[
            dict(name=name, code=detector.event_id_[name], kept=kept)
            | _muscle_to_record(muscle)
            for name, muscle, kept in muscles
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
    detector._kept = [muscle["kept"] for muscle in muscles]
    detector.ch_names_ = list(detector.event_id_)
    return detector


def _muscle_to_record(muscle: Muscle) -> Record:
    trace, detection = muscle.trace, muscle.detection
    return dict(
        signal=trace.data,
        sfreq=trace.sfreq,
        decim=trace.decim,
        span_edges=trace.edges,
        span_origins=trace.origins,
        heartbeats=trace.beats,
        bursts=detection.bursts,
        statistic=detection.statistic,
        threshold=detection.threshold,
        mixture=detection.components,
        confidence=muscle.confidence,
        snr=muscle.snr,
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
    detection = Detection(
        bursts=record["bursts"],
        statistic=record["statistic"],
        threshold=record["threshold"],
        components=record["mixture"],
    )
    return Muscle(trace, detection, record["confidence"], record["snr"])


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
