"""Version 1 of EMGOnsetDetector."""

from ..encoding import Record
from ._fields import take

_SETTINGS = (
    "method picks min_duration max_duration min_interval min_snr max_delay window "
    "n_sigmas reject_by_annotation verbose"
)


def detector(old: Record) -> Record:
    """Migrate an EMGOnsetDetector."""
    muscles = zip(old["ch_names_"], old["_muscles"], old["_kept"], strict=True)
    return take(
        old,
        events="events_",
        annotations="annotations_",
        confidence="confidence_",
        snr="snr_",
        unconfirmed="unconfirmed_",
    ) | dict(
        settings=take(old, _SETTINGS),
        muscles=[
            dict(name=name, code=old["event_id_"][name], kept=kept) | _muscle(muscle)
            for name, muscle, kept in muscles
        ],
    )


def _muscle(old: Record) -> Record:
    trace = take(
        old["trace"],
        "sfreq decim",
        signal="data",
        span_edges="edges",
        span_origins="origins",
        heartbeats="beats",
    )
    found = take(old["detection"], "bursts statistic threshold", mixture="components")
    return trace | found | take(old, "confidence snr")
