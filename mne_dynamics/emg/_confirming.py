"""Matching bursts to the button presses, or the like, that they led to."""

from typing import Any

import numpy as np

from .._utils.checks import check_events, check_option
from ._result import Result

_LATENESS = 30.0  # dB that a burst loses by ending a whole max_delay before the press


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
