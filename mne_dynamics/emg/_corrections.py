"""Bursts as annotations, and back from the annotations that a user corrected."""

from datetime import UTC, datetime

import mne
import numpy as np

from .._utils.checks import list_names
from .._utils.log import logger, warn
from ._bursts import Found, Muscle
from ._layout import Layout
from ._table import Table, event_rows, originals
from ._trace import decibels

_TOLERANCE = 0.5  # samples; a mark that moved less is the same
_FLOAT32 = 2.0**-23  # the relative precision of the times in a FIF file
_NO_DATE = datetime(1970, 1, 1, tzinfo=UTC)  # from which MNE dates undated marks in CSV


def _event_times(table: Table, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows that are events, and their marks on the recording's clock."""
    rows, samples = event_rows(table, layout)
    onsets, offsets = (
        samples / layout.event_sfreq,
        layout.clock(table.limits[rows])[:, 1],
    )
    return rows, np.c_[onsets, offsets]


def to_annotations(
    table: Table, layout: Layout, channels: dict[str, list[str]]
) -> mne.Annotations:
    """Mark each event's burst on its channels, under the name of its muscle."""
    rows, times = _event_times(table, layout)
    names = [list(channels)[code - 1] for code in table.code[rows]]
    return mne.Annotations(
        times[:, 0] - layout.annotation_origin,
        times[:, 1] - times[:, 0],
        names,
        layout.meas_date,
        [channels[name] for name in names],
    )


def _codes(annotations: mne.Annotations, channels: dict[str, list[str]]) -> np.ndarray:
    """Give each annotation its muscle's code, or 0 if it is not a burst.

    MNE's browser names no channel in a mark that was drawn or dragged.
    """
    codes = {name: code for code, name in enumerate(channels, 1)}
    marks = zip(annotations.description, annotations.ch_names, strict=True)
    return np.array(
        [
            codes[name]
            if name in codes and (not on or {*on} & {name, *channels[name]})
            else 0
            for name, on in marks
        ],
        int,
    )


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


def _drawn(muscle: Muscle, limits: np.ndarray) -> Found:
    """Rate bursts whose onsets are the user's, and so are taken as certain."""
    parts = [muscle.statistic[a:b] for a, b in muscle.trace.from_recording(limits)]
    added = np.array([part.mean() - 1 if len(part) else np.nan for part in parts])
    snr = decibels(np.maximum(added, 0.1))
    return Found(limits, np.ones(len(snr)), np.zeros(len(snr)), snr)


def from_annotations(
    annotations: mne.Annotations,
    table: Table,
    layout: Layout,
    channels: dict[str, list[str]],
    muscles: list[Muscle],
) -> Table:
    """Make the table that the marks describe. Untouched rows stay as they are."""
    codes = _codes(annotations, channels)
    rows, known = _event_times(table, layout)
    if len(rows) and not codes.any():
        raise ValueError(
            f"No annotation is described as {list_names(list(channels))}, so every "
            "burst would be lost. Add annotations_ to the Raw before correcting it."
        )
    times = np.c_[annotations.onset, annotations.onset + annotations.duration]
    times, codes = times[codes > 0], codes[codes > 0]
    known = np.vstack([known, [np.inf, np.inf]])

    def compare(shift: float) -> tuple[float, np.ndarray, np.ndarray]:
        nearest = _nearest(times[:, 0] + shift, codes, known[:-1, 0], table.code[rows])
        tolerance = np.maximum(_TOLERANCE / layout.sfreq, _FLOAT32 * abs(times))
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

    stands_for = originals(table, layout)
    parts = [table[np.isin(stands_for, rows[nearest[same.all(axis=1)]])]]
    for code, muscle in enumerate(muscles, 1):
        own = codes[changed[source]] == code
        part, marks = (
            Table.of(code, _drawn(muscle, limits[own]), True),
            changed[source[own]],
        )
        # Where only the end was moved, the onset is still the detector's.
        stays = same[marks, 0]
        old = table[rows[nearest[marks[stays]]]]
        part.confidence[stays], part.uncertainty[stays] = (
            old.confidence,
            old.uncertainty,
        )
        # A burst that no event confirmed is still shown, unless it is now marked.
        grey = table[~table.kept & (table.code == code)]
        covered = (grey.limits[:, :1] < limits[own, 1]) & (
            grey.limits[:, 1:] > limits[own, 0]
        )
        parts += [part, grey[~covered.any(axis=1)]]
        if n_blind := np.isnan(part.snr).sum():
            warn(
                f"{n_blind} of the marks lie in BAD spans or dropouts. They are "
                "events, but their size is NaN."
            )
    logger.info(
        "Kept %d marks, and took %d new ones", len(codes) - len(changed), len(changed)
    )
    return Table.stack(parts)
