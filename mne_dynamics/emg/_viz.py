"""Figures by which to check detected onsets."""

from typing import Any

import mne
import numpy as np

from .._data.spans import time_slice
from .._utils.figures import Figure, new_figure, plain
from ._bursts import Table
from ._layout import Layout
from ._result import Result
from ._trace import Trace


def _thin(times: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the extremes of each of a few thousand stretches."""
    if len(times) < 20_000:
        return times, series
    starts = np.arange(0, len(times), len(times) // 4000)
    ends = [extreme.reduceat(series, starts) for extreme in (np.minimum, np.maximum)]
    return np.repeat(times[starts], 2), np.column_stack(ends).ravel()


def _in_microvolts(ax: Any, label: str, power: int = 1) -> None:
    """Label an axis whose data are in volts, or in their square."""
    ax.yaxis.set_major_formatter(lambda value, _: f"{value * 1e6**power:g}")
    ax.set_ylabel(f"{label} (µV{'²' * (power - 1)})")


def plot_traces(result: Result, tmin: float | None, tmax: float | None) -> Figure:
    """Draw each trace and its detection statistic."""
    table, layout, count = result.table, result.layout, len(result.muscles)
    figure, axes = new_figure(2 * count, 1, (9, 1 + 3 * count), sharex=True)
    for muscle, (top, bottom) in zip(result.muscles, axes.reshape(-1, 2), strict=True):
        trace, own = muscle.trace, table[table.code == muscle.code]
        times = trace.in_recording(np.arange(len(trace.data))) / layout.sfreq
        shown = time_slice(times, tmin, tmax)
        times = times[shown]
        top.plot(*_thin(times, trace.data[shown]), "k", lw=0.5)
        bottom.semilogy(*_thin(times, muscle.statistic[shown]), lw=0.6, label="Power")
        bottom.plot(*_thin(times, muscle.threshold[shown]), "C1", label="Threshold")
        limits = own.limits / layout.sfreq
        where = dict(transform=top.get_xaxis_transform())
        for chosen, color in ((limits[own.kept], "C3"), (limits[~own.kept], "0.5")):
            bars = [(start, stop - start) for start, stop in chosen]
            top.broken_barh(bars, (0, 1), color=color, alpha=0.15, lw=0, **where)
            top.vlines(chosen[:, 0], 0, 1, color, lw=0.8, **where)
        edges = np.arange(1, len(layout.starts)) * layout.n_times / layout.sfreq
        top.vlines(edges, 0, 1, "0.5", ":", lw=0.8, **where)
        top.set_title(plain(f"{muscle.name}: {own.kept.sum()} onsets"))
        _in_microvolts(top, "Cleaned EMG")
        bottom.set(ylabel="Power over rest", xlim=(times[0], times[-1]))
        bottom.set_ylim(bottom=0.1)
    is_raw = layout.positions is None
    bottom.set_xlabel("Time (s)" if is_raw else "Time, with epochs end to end (s)")
    bottom.legend(loc="upper right", ncols=2)
    return figure


def _aligned(trace: Trace, onsets: np.ndarray, lags: np.ndarray) -> np.ma.MaskedArray:
    """Cut the rectified trace around data indices, masked beyond each one's span."""
    centers = np.minimum(trace.from_recording(onsets), len(trace.data) - 1)[:, None]
    outside = trace.span_of(centers + lags) != trace.span_of(centers)
    outside |= abs(trace.in_recording(centers) - onsets[:, None]) > trace.decim
    return np.ma.array(abs(trace.data.take(centers + lags, mode="clip")), mask=outside)


def _label_rows(ax: Any, own: Table, layout: Layout) -> None:
    """Name the rows by what finds them in MNE's browser."""
    if layout.positions is None:
        labels = [f"{time:.1f}" for time in layout.elapsed(own.limits)[:, 0]]
    else:
        labels = layout.positions[layout.epoch_of(own.limits)].astype(str).tolist()
    # An axis leaves a blank line between the ticks that it has room for.
    step = -(-len(labels) // (2 * ax.yaxis.get_tick_space()))
    ax.set_yticks(np.arange(len(labels))[::step] + 1, labels[::step], fontsize="small")


def plot_bursts(result: Result, tmin: float, tmax: float, order: str) -> Figure:
    """Draw the rectified bursts as an image beside their confidence, and a median."""
    table, layout, count = result.table, result.layout, len(result.muscles)
    figure, axes = new_figure(2, count, (1 + 5 * count, 6), sharex=True)
    axes[0, 0].get_gridspec().set_height_ratios([3, 1])
    for muscle, (top, bottom) in zip(result.muscles, axes.T, strict=True):
        trace, own = muscle.trace, table[table.kept & (table.code == muscle.code)]
        if order == "confidence":
            # Among those that look certain, the uncertainty still differs.
            own = own[np.lexsort([-own.uncertainty, own.confidence])]
        top.set_title(plain(f"{muscle.name}: {len(own.code)} bursts"))
        top.set_ylabel("Onset (s)" if layout.positions is None else "Epoch")
        bottom.set_xlabel("Time from onset (s)")
        _in_microvolts(bottom, "Median rectified\nEMG")
        if n_rows := len(own.code):
            lags = np.arange(round(tmin * trace.sfreq), round(tmax * trace.sfreq) + 1)
            size = _aligned(trace, own.limits[:, 0], lags)
            # A logarithmic scale from rest upward shows where a burst first leaves it.
            rest = np.quantile(abs(trace.data), 0.5) or 1.0
            image, extent = np.log1p(size / rest), (tmin, tmax, n_rows + 0.5, 0.5)
            top.imshow(
                image, "Reds", aspect="auto", extent=extent, interpolation="none"
            )
            _label_rows(top, own, layout)
            side = top.inset_axes([1.03, 0, 0.15, 1])
            colors = np.where(own.corrected, "C2", "0.4")
            side.barh(np.arange(n_rows) + 1, own.confidence, color=colors)
            side.set(xlim=(0, 1), ylim=top.get_ylim(), yticks=[], xlabel="Confidence")
            bottom.plot(lags / trace.sfreq, np.ma.median(size, axis=0), "k", lw=1)
        for ax in (top, bottom):
            ax.axvline(0, color="C0", lw=1)
    return figure


def plot_components(
    raw: mne.io.BaseRaw, onsets: np.ndarray, tmin: float | None, tmax: float | None
) -> Figure:
    """Draw the dynamic component above the diffusive one, for both passes."""
    figure, axes = new_figure(2, 1, (9, 4.5), sharex=True)
    shown = time_slice(raw.times, tmin, tmax)
    times, data = raw.times[shown], raw.get_data()[:, shown]
    for k, ax in enumerate(axes[:, 0]):
        for series, way in zip(data[k::2], ("Forward", "Backward"), strict=True):
            ax.plot(*_thin(times, series), lw=0.7, alpha=0.8, label=way)
        ax.vlines(onsets, 0, 1, "C3", lw=0.8, transform=ax.get_xaxis_transform())
        ax.set_xlim(times[0], times[-1])
        _in_microvolts(ax, ("Dynamic", "Diffusive")[k], 2)
    ax.set_xlabel("Time (s)")
    ax.legend(loc="upper right", ncols=2)
    return figure
