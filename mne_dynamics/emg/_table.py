"""The bursts of all channels, and the events and the data frame that they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._bursts import Found, Muscle
from ._layout import Layout


@dataclass
class Table:
    """A row for each burst in each epoch."""

    code: np.ndarray  # of the channel
    limits: np.ndarray  # (n_rows, 2), data indices: the first, and one after the last
    confidence: np.ndarray
    uncertainty: np.ndarray  # s
    snr: np.ndarray  # dB
    kept: np.ndarray  # False if the channel has confirming events and none followed
    corrected: np.ndarray  # whether the user moved or drew it
    delay: np.ndarray  # s to the confirming event, or NaN

    @classmethod
    def of(cls, code: int, found: Found, corrected: bool = False) -> "Table":
        """List the bursts of one channel."""
        n_rows = len(found.snr)
        return cls(
            code=np.full(n_rows, code),
            limits=found.limits,
            confidence=found.confidence,
            uncertainty=found.uncertainty,
            snr=found.snr,
            kept=np.ones(n_rows, bool),
            corrected=np.full(n_rows, corrected),
            delay=np.full(n_rows, np.nan),
        )

    @classmethod
    def stack(cls, tables: list["Table"]) -> "Table":
        """Put tables together, in the order of onsets and then of codes."""
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        table = cls(*map(np.concatenate, columns))
        return table[np.lexsort([table.code, table.limits[:, 0]])]

    def __getitem__(self, rows: np.ndarray) -> "Table":
        return Table(*(column[rows] for column in vars(self).values()))


def originals(table: Table, layout: Layout) -> np.ndarray:
    """Give each row the one that stands for its burst, which epochs may share.

    That is the row of the earliest epoch, which saw the most rest before it.
    """
    rows, times = np.arange(len(table.code)), layout.clock(table.limits)
    if len(layout.starts) == 1:
        return rows
    epochs = layout.epoch_of(table.limits)
    groups: list[list[int]] = []
    for row in np.lexsort([times[:, 0], table.code]).tolist():
        first = groups[-1][0] if groups else row
        shared = table.code[row] == table.code[first] and epochs[row] != epochs[first]
        if shared and times[row, 0] < times[first, 1]:
            groups[-1].append(row)
        else:
            groups.append([row])
    for group in groups:
        rows[group] = min(group, key=lambda row: layout.starts[epochs[row]])
    return rows


def event_rows(table: Table, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows that are events, and their samples, in the order of those."""
    rows = np.unique(originals(table, layout))
    rows = rows[table.kept[rows]]
    samples = layout.samples(table.limits[rows])[:, 0]
    order = np.lexsort([table.code[rows], samples])
    return rows[order], samples[order]


def as_events(samples: np.ndarray, codes: np.ndarray, repeated: str) -> np.ndarray:
    """Make events of sorted samples. ``"shift"`` moves each past the one before."""
    if repeated == "shift":
        count = np.arange(len(samples))
        samples = np.maximum.accumulate(samples - count) + count
    return np.column_stack([samples, 0 * samples, codes])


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


def to_data_frame(
    table: Table, layout: Layout, names: list[str], muscles: list[Muscle], delay: bool
) -> Any:
    """List the bursts that were kept."""
    import pandas as pd

    table, columns = table[table.kept], {}
    if layout.positions is not None and layout.selection is not None:
        epochs = layout.epoch_of(table.limits)
        columns = dict(
            epoch=layout.positions[epochs], selection=layout.selection[epochs]
        )
    onsets, offsets = layout.tmin + layout.elapsed(table.limits).T
    bursts = zip(table.code, table.limits, strict=True)
    sizes = np.reshape([_sizes(muscles[c - 1], each) for c, each in bursts], (-1, 3))
    columns |= dict(
        channel=np.array(names)[table.code - 1],
        onset=onsets,
        offset=offsets,
        duration=offsets - onsets,
        rms=sizes[:, 0],
        peak=sizes[:, 1],
        area=sizes[:, 2],
        snr=table.snr,
        confidence=table.confidence,
        uncertainty=table.uncertainty,
        corrected=table.corrected,
    )
    return pd.DataFrame(columns | (dict(delay=table.delay) if delay else {}))
