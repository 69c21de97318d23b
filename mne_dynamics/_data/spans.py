"""The unbroken stretches of a continuous recording."""

import mne
import numpy as np

Span = tuple[int, int]


def split_raw(
    raw: mne.io.BaseRaw, reject_by_annotation: bool = True
) -> tuple[list[Span], list[Span]]:
    """Cut a recording at its joins and BAD annotations.

    Returns the clean and the bad ``(start, stop)`` ranges of data indices, which
    together cover the recording. Joins and skipped acquisition always count.
    """
    n_times, notes = raw.n_times, raw.annotations
    onsets = notes.onset - raw.first_time
    edges = np.column_stack([onsets, onsets + notes.duration]) * raw.info["sfreq"]
    edges = np.clip(np.round(edges).astype(int), 0, n_times)
    bad = np.zeros(n_times, bool)
    cuts = {0, n_times}
    for (start, stop), text in zip(edges.tolist(), notes.description, strict=True):
        text = text.lower()
        if text.startswith(("edge", "boundary", "new segment", "bad boundary")):
            cuts.add(start)
        # MNE filters either side of an EDGE apart. The duration of EEGLAB's
        # "boundary" is that of data which are gone, so its end means nothing.
        if text.startswith("edge"):
            cuts.add(stop)
        elif text.startswith("bad" if reject_by_annotation else "bad_acq_skip"):
            bad[start:stop] = True
            if start == stop:
                cuts.add(start)
    ends = sorted(cuts.union((np.flatnonzero(np.diff(bad)) + 1).tolist()))
    spans = [(int(a), int(b)) for a, b in zip(ends, ends[1:], strict=False)]
    return [s for s in spans if not bad[s[0]]], [s for s in spans if bad[s[0]]]


def runs(mask: np.ndarray) -> np.ndarray:
    """Find the starts and stops of the true runs, shape (n_runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def chunk_spans(spans: list[Span], size: int) -> list[Span]:
    """Cut spans into pieces of at most ``size`` samples."""
    return [
        (first, min(first + size, stop))
        for start, stop in spans
        for first in range(start, stop, size)
    ]


def time_slice(times: np.ndarray, tmin: float | None, tmax: float | None) -> slice:
    """Select the samples nearest to ``tmin`` and ``tmax``, and all between."""
    for name, time in dict(tmin=tmin, tmax=tmax).items():
        value = np.asarray(0 if time is None else time)
        if value.dtype.kind not in "iuf" or np.isnan(value):
            raise ValueError(f"{name} must be None or a time in seconds, got {time!r}.")
    margin = (times[1] - times[0]) / 2 if len(times) > 1 else 1e-9
    start = 0 if tmin is None else int(np.searchsorted(times, tmin - margin))
    stop = len(times) if tmax is None else int(np.searchsorted(times, tmax + margin))
    if stop <= start:
        raise ValueError(
            f"No sample lies between tmin={tmin} and tmax={tmax}: choose times "
            f"within {times[0]:g} to {times[-1]:g} s."
        )
    return slice(start, stop)
