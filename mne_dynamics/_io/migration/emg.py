"""Version 1 of EMGOnsetDetector."""

import numpy as np

from ..encoding import Record
from .fields import take

_SETTINGS = (
    "method picks min_duration max_duration min_interval min_snr max_delay window "
    "n_sigmas reject_by_annotation verbose"
)


def detector(old: Record) -> Record:
    """Migrate an EMGOnsetDetector. It kept neither presses nor uncertainties."""
    bursts = _bursts(old)
    return take(
        old,
        events="events_",
        annotations="annotations_",
        confidence="confidence_",
        snr="snr_",
        unconfirmed="unconfirmed_",
    ) | dict(
        settings=take(old, _SETTINGS),
        presses=None,
        layout=_layout(old, bursts["limits"][bursts["kept"], 0]),
        bursts=bursts,
        muscles=[
            dict(name=name, code=old["event_id_"][name], channels=_members(old, name))
            | _muscle(muscle)
            for name, muscle in zip(old["ch_names_"], old["_muscles"], strict=True)
        ],
    )


def _members(old: Record, name: str) -> list[str]:
    """List the channels of a signal; none for a pair that was picked by index."""
    picks = old["picks"] if isinstance(old["picks"], list | tuple) else []
    pairs = {"-".join(map(str, pick)): pick for pick in picks if np.ndim(pick)}
    if name in pairs:
        return [str(member) for member in pairs[name]]
    return [] if pairs and "-" in name and name not in picks else [name]


def _in_recording(trace: Record, index: np.ndarray) -> np.ndarray:
    span = np.searchsorted(trace["edges"], index, "right") - 1
    return trace["origins"][span] + (index - trace["edges"][span]) * trace["decim"]


def _bursts(old: Record) -> Record:
    muscles = old["_muscles"]
    limits = [
        _in_recording(muscle["trace"], muscle["detection"]["bursts"] - [0, 1]) + [0, 1]
        for muscle in muscles
    ]
    counts = list(map(len, limits))
    columns = dict(
        code=np.repeat(np.arange(len(muscles)) + 1, counts),
        limits=np.concatenate(limits),
        confidence=np.concatenate([muscle["confidence"] for muscle in muscles]),
        uncertainty=np.full(sum(counts), np.nan),
        snr=np.concatenate([muscle["snr"] for muscle in muscles]),
        kept=np.concatenate(old["_kept"]),
        corrected=np.zeros(sum(counts), bool),
        delay=np.full(sum(counts), np.nan),
    )
    order = np.argsort(columns["limits"][:, 0], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def _layout(old: Record, onsets: np.ndarray) -> Record:
    """Place the recording by its first event, and end it with its last clean span."""
    traces = [muscle["trace"] for muscle in old["_muscles"]]
    sfreq = traces[0]["sfreq"] * traces[0]["decim"]
    first_samp = old["events_"][0, 0] - onsets[0] if len(onsets) else 0
    last = max(_in_recording(trace, trace["edges"][-1] - 1) for trace in traces)
    return dict(
        sfreq=sfreq,
        n_times=int(last) + 1,
        tmin=0.0,
        starts=np.array([first_samp / sfreq]),
        event_sfreq=sfreq,
        meas_date=old["annotations_"].orig_time,
        positions=None,
        selection=None,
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
    return trace | take(old["detection"], "statistic threshold", mixture="components")
