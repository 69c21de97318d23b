"""The bursts of all channels, the presses that confirm them, and their tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.checks import check_events, check_option
from ._bursts import Muscle, Table
from ._layout import Layout

_LATENESS = 30.0  # dB that a burst loses by ending a whole max_delay before the press


@dataclass
class Result:
    """What a detector has found."""

    layout: Layout
    table: Table
    muscles: list[Muscle]
    # The sorted confirming events of each code, where 0 stands for all channels.
    presses: list[dict[str, Any]] | None

    def originals(self) -> np.ndarray:
        """Give each row the one that stands for its burst, which epochs may share.

        That is the row of the earliest epoch, which saw the most rest before it.
        """
        table, layout = self.table, self.layout
        rows, times = np.arange(len(table.code)), layout.clock(table.limits)
        epochs, groups = layout.epoch_of(table.limits), list[list[int]]()
        if len(layout.starts) == 1:
            return rows
        for row in np.lexsort([times[:, 0], table.code]).tolist():
            first = groups[-1][0] if groups else row
            shared = (
                table.code[row] == table.code[first] and epochs[row] != epochs[first]
            )
            if shared and times[row, 0] < times[first, 1]:
                groups[-1].append(row)
            else:
                groups.append([row])
        for group in groups:
            rows[group] = min(group, key=lambda row: layout.starts[epochs[row]])
        return rows

    def event_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the rows that are events, and their samples, in the order of those."""
        rows = np.unique(self.originals())
        rows = rows[self.table.kept[rows]]
        samples = self.layout.samples(self.table.limits[rows])[:, 0]
        order = np.lexsort([self.table.code[rows], samples])
        return rows[order], samples[order]

    def events(self, repeated: str = "keep") -> np.ndarray:
        """Make the events. ``"shift"`` moves each past the one before."""
        rows, samples = self.event_rows()
        if repeated == "shift":
            count = np.arange(len(samples))
            samples = np.maximum.accumulate(samples - count) + count
        return np.column_stack([samples, 0 * samples, self.table.code[rows]])


def share_onsets(events: np.ndarray, max_lag: float, min_channels: int) -> np.ndarray:
    """Keep the first of each group of events within ``max_lag`` samples of it."""
    firsts, row = [], 0
    while row < len(events):
        stop = int(np.searchsorted(events[:, 0], events[row, 0] + max_lag, "right"))
        if len(set(events[row:stop, 2])) >= min_channels:
            firsts.append(row)
            row = stop
        else:
            row += 1
    return events[firsts]


def _sizes(muscle: Muscle, limits: np.ndarray) -> tuple[float, float, float]:
    """Get a burst's root mean square, peak and area; NaN where data were left out."""
    trace = muscle.trace
    x = abs(trace.data[slice(*trace.from_recording(limits))].astype(float))
    if not len(x):
        return np.nan, np.nan, np.nan
    return np.sqrt(np.mean(x**2)), x.max(), x.sum() / trace.sfreq


def to_data_frame(result: Result) -> Any:
    """List the bursts that were kept."""
    import pandas as pd

    table, layout, columns = result.table[result.table.kept], result.layout, {}
    if layout.positions is not None and layout.selection is not None:
        epochs = layout.epoch_of(table.limits)
        columns["epoch"] = layout.positions[epochs]
        columns["selection"] = layout.selection[epochs]
    onsets, offsets = layout.tmin + layout.elapsed(table.limits).T
    muscles = [result.muscles[code - 1] for code in table.code]
    sizes = np.reshape(list(map(_sizes, muscles, table.limits)), (-1, 3))
    columns |= dict(
        channel=np.array([muscle.name for muscle in muscles], str),
        onset=onsets,
        offset=offsets,
        duration=offsets - onsets,
    )
    columns |= zip(("rms", "peak", "area"), sizes.T, strict=True)
    rated = ["snr", "confidence", "uncertainty", "corrected"]
    rated += ["delay"] if result.presses else []
    return pd.DataFrame(columns | {name: getattr(table, name) for name in rated})


def list_presses(confirm_events: Any, names: list[str]) -> list[dict[str, Any]]:
    """Give the sorted confirming events of each code; 0 stands for all channels."""
    groups = {} if confirm_events is None else {0: confirm_events}
    if isinstance(confirm_events, dict):
        for name in confirm_events:
            check_option("A key of confirm_events", name, names)
        groups = {names.index(name) + 1: rows for name, rows in confirm_events.items()}
    checked = {c: check_events(rows, "confirm_events") for c, rows in groups.items()}
    return [dict(code=c, events=e[e[:, 0].argsort()]) for c, e in checked.items()]


def _match(
    limits: np.ndarray, snr: np.ndarray, presses: np.ndarray, max_delay: np.ndarray
) -> np.ndarray:
    """Give each sorted press the index of the burst that led to it, or -1.

    Among the unused bursts that began before the press and ended at most
    ``max_delay`` samples before it, the strong and the recent win.
    """
    chosen, free = np.full(len(presses), -1), np.ones(len(limits), bool)
    for k, press in enumerate(presses):
        gaps = np.maximum(press - limits[:, 1], 0) / max_delay
        possible = free & (limits[:, 0] <= press) & (gaps <= 1)
        if possible.any():
            chosen[k] = np.where(possible, snr - _LATENESS * gaps, -np.inf).argmax()
            free[chosen[k]] = False
    return chosen


def confirm(result: Result, max_delays: np.ndarray) -> np.ndarray:
    """Set each row's delay to its press or NaN, and give the presses with no burst.

    Presses outside all epochs, as in dropped trials, are not missed, unless all are.
    """
    table, layout = result.table, result.layout
    delays, missed = np.full(len(table.code), np.nan), [np.empty((0, 3), int)]
    stands_for, limits = result.originals(), layout.samples(table.limits)
    candidates = table.kept & (stands_for == np.arange(len(delays)))
    for group in result.presses or ():
        code, events = group["code"], group["events"]
        rows = np.flatnonzero(candidates & ((table.code == code) | (code == 0)))
        reach = max_delays[table.code[rows] - 1] * layout.event_sfreq
        chosen = _match(limits[rows], table.snr[rows], events[:, 0], reach)
        times, lost = events[:, :1] / layout.event_sfreq, chosen < 0
        delays[rows[chosen[~lost]]] = times[~lost, 0]
        if layout.positions is not None:
            within = layout.locate(np.tile(times, 2))[1]
            lost &= np.isin(np.arange(len(lost)), within) | (not len(within))
        missed.append(events[lost])
    table.delay = delays[stands_for] - layout.clock(table.limits)[:, 0]
    return np.concatenate(missed)
