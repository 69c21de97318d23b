"""Bursts as annotations, and back from the annotations that a user corrected."""

from datetime import UTC, datetime

import mne
import numpy as np

from .._utils.checks import list_names
from .._utils.log import logger, warn
from ._bursts import Muscle, Table
from ._layout import Layout
from ._result import Result

_NO_DATE = datetime(1970, 1, 1, tzinfo=UTC)  # from which MNE dates undated marks in CSV


def _event_times(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows that are events, and their marks on the recording's clock."""
    rows, samples = result.event_rows()
    offsets = result.layout.clock(result.table.limits[rows])[:, 1]
    return rows, np.c_[samples / result.layout.event_sfreq, offsets]


def to_annotations(result: Result) -> mne.Annotations:
    """Mark each event's burst on its channels, under the name of its muscle."""
    rows, times = _event_times(result)
    muscles = [result.muscles[code - 1] for code in result.table.code[rows]]
    return mne.Annotations(
        times[:, 0] - result.layout.annotation_origin,
        times[:, 1] - times[:, 0],
        [muscle.name for muscle in muscles],
        result.layout.meas_date,
        [muscle.channels for muscle in muscles],
    )


def _codes(annotations: mne.Annotations, muscles: list[Muscle]) -> np.ndarray:
    """Give each annotation its muscle's code, or 0 if it is not a burst.

    MNE's browser names no channel in a mark that was drawn or dragged.
    """
    codes, on = np.zeros(len(annotations), int), annotations.ch_names
    for muscle in muscles:
        for k in np.flatnonzero(annotations.description == muscle.name):
            if not on[k] or {*on[k]} & {muscle.name, *muscle.channels}:
                codes[k] = muscle.code
    return codes


def _nearest(
    onsets: np.ndarray, codes: np.ndarray, known: np.ndarray, known_codes: np.ndarray
) -> np.ndarray:
    """Find the nearest of the sorted known onsets with the same code, or -1."""
    nearest = np.full(len(onsets), -1)
    for code in np.unique(known_codes):
        rows = np.flatnonzero(known_codes == code)
        middles = (known[rows[1:]] + known[rows[:-1]]) / 2
        nearest[codes == code] = rows[np.searchsorted(middles, onsets[codes == code])]
    return nearest


def _origins(annotations: mne.Annotations, layout: Layout) -> tuple[list[float], bool]:
    """List the times on the recording's clock from which the onsets may count.

    Also tells whether the first holds by MNE's rules. Without a date, the annotations
    of a Raw count from sample 0, and all others from the first sample.
    """
    origins = [0.0]
    if layout.positions is None and layout.starts[0]:
        origins.append(float(layout.starts[0]))
    if layout.meas_date is not None:
        origins.reverse()
    if annotations.orig_time is None:
        return origins, True
    # A CSV file comes back dated by its first mark, even if it had no date.
    first = (annotations.orig_time - _NO_DATE).total_seconds()
    undated = abs(first) <= layout.starts.max() + layout.n_times / layout.sfreq
    if undated and layout.meas_date != _NO_DATE:
        return [first + origin for origin in origins], True
    if layout.meas_date is None:
        return origins, False
    return [(annotations.orig_time - layout.meas_date).total_seconds()], True


def _drawn(muscle: Muscle, limits: np.ndarray) -> Table:
    """Rate bursts whose onsets are the user's, and so are taken as certain."""
    parts = [muscle.statistic[a:b] for a, b in muscle.trace.from_recording(limits)]
    added = np.array([part.mean() - 1 if len(part) else np.nan for part in parts])
    return Table.drawn(muscle.code, limits, added)


def from_annotations(annotations: mne.Annotations, result: Result) -> Table:
    """Make the table that the marks describe. Untouched rows stay as they are."""
    table, layout, muscles = result.table, result.layout, result.muscles
    codes, (rows, known) = _codes(annotations, muscles), _event_times(result)
    if len(rows) and not codes.any():
        names = list_names([muscle.name for muscle in muscles])
        raise ValueError(
            f"No annotation is described as {names}, so every burst would be lost. "
            "Add annotations_ to the Raw before correcting it."
        )
    times = np.c_[annotations.onset, annotations.onset + annotations.duration]
    times, codes = times[codes > 0], codes[codes > 0]
    known = np.vstack([known, [np.inf, np.inf]])
    # A mark has moved if it is on another sample. A FIF file has single precision.
    tolerance = np.maximum(0.5 / layout.sfreq, np.finfo(np.float32).eps * abs(times))

    def compare(shift: float) -> tuple[float, np.ndarray, np.ndarray]:
        nearest = _nearest(times[:, 0] + shift, codes, known[:-1, 0], table.code[rows])
        return shift, nearest, abs(times + shift - known[nearest]) < tolerance

    def n_inside(shift: float) -> int:
        bursts = known[compare(shift)[1]] - shift
        return np.sum((times[:, 0] < bursts[:, 1]) & (times[:, 1] > bursts[:, 0]))

    # The marks that were left alone tell from where all count.
    shifts, by_rule = _origins(annotations, layout)
    shift, nearest, same = max(map(compare, shifts), key=lambda each: each[2].sum())
    if len(times) and not same.any():
        if not by_rule:
            raise ValueError(
                f"The marks count from {annotations.orig_time}, but the recording had "
                "no date when it was fitted. Set its meas_date and fit again."
            )
        if n_inside(shifts[-1]) > n_inside(shift):
            warn(
                "The marks have no date, and would meet more of the detected bursts "
                f"if they were {shifts[-1] - shift:+g} s later. To settle where they "
                "count from, give them to raw.set_annotations and pass raw.annotations."
            )
    changed = np.flatnonzero(~same.all(axis=1))
    limits, source = layout.locate(times[changed] + shift)
    if outside := len(changed) - len(set(source)):
        problem = f"{outside} of the marks start outside the data that were fitted"
        if layout.positions is None:
            raise ValueError(f"{problem}. Use the annotations of the same recording.")
        warn(f"{problem}, and are left out. Fit longer epochs to keep them.")

    parts = [table[np.isin(result.originals(), rows[nearest[same.all(axis=1)]])]]
    for muscle in muscles:
        own = codes[changed[source]] == muscle.code
        part, marks = _drawn(muscle, limits[own]), changed[source[own]]
        # Where only the end was moved, the onset is still the detector's.
        old = table[rows[nearest[marks[stays := same[marks, 0]]]]]
        part.confidence[stays] = old.confidence
        part.uncertainty[stays] = old.uncertainty
        # A burst that no event confirmed is still shown, unless it is now marked.
        grey = table[~table.kept & (table.code == muscle.code)]
        starts, stops = limits[own].T
        covered = (grey.limits[:, :1] < stops) & (grey.limits[:, 1:] > starts)
        parts += [part, grey[~covered.any(axis=1)]]
        if n_blind := np.isnan(part.snr).sum():
            warn(
                f"{n_blind} of the marks lie in BAD spans or dropouts. They are "
                "events, but their size is NaN."
            )
    logger.info("Took %d marks, of which %d are new", len(codes), len(changed))
    return Table.stack(parts)
