"""Figures by which to check detected onsets."""

import mne
import numpy as np

from .._shared.figures import Figure, finish, new_figure, plain
from .._shared.spans import time_slice
from ._bursts import Muscle


def _thin(times: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the extremes of each of a few thousand stretches."""
    if len(times) < 20_000:
        return times, series
    starts = np.arange(0, len(times), len(times) // 4000)
    ends = [extreme.reduceat(series, starts) for extreme in (np.minimum, np.maximum)]
    return np.repeat(times[starts], 2), np.column_stack(ends).ravel()


def _seconds(muscle: Muscle, samples: np.ndarray) -> np.ndarray:
    return samples / (muscle.trace.sfreq * muscle.trace.decim)


def plot_traces(
    names: list[str],
    muscles: list[Muscle],
    kept: list[np.ndarray],
    tmin: float | None,
    tmax: float | None,
    show: bool,
) -> Figure:
    """Draw each trace and its detection statistic."""
    figure, axes = new_figure(2 * len(names), 1, (9, 1 + 3 * len(names)), sharex=True)
    for name, muscle, keep, (top, bottom) in zip(
        names, muscles, kept, axes.reshape(-1, 2), strict=True
    ):
        trace, found = muscle.trace, muscle.detection
        times = _seconds(muscle, trace.in_recording(np.arange(len(trace.data))))
        shown = time_slice(times, tmin, tmax)
        times = times[shown]
        top.plot(*_thin(times, trace.data[shown]), "k", lw=0.5)
        bottom.semilogy(*_thin(times, found.statistic[shown]), lw=0.6, label="Power")
        bottom.plot(
            *_thin(times, found.threshold[shown]), "C1", lw=1, label="Threshold"
        )
        limits = _seconds(muscle, muscle.limits())
        where = dict(transform=top.get_xaxis_transform())
        for chosen, color in ((limits[keep], "C3"), (limits[~keep], "0.5")):
            bars = [(start, stop - start) for start, stop in chosen]
            top.broken_barh(bars, (0, 1), color=color, alpha=0.15, lw=0, **where)
            top.vlines(chosen[:, 0], 0, 1, color, lw=0.8, **where)
        top.set(title=plain(f"{name}: {keep.sum()} onsets"), ylabel="Cleaned EMG")
        bottom.set(ylabel="Power over rest", xlim=(times[0], times[-1]))
        bottom.set_ylim(bottom=0.1)
    bottom.set_xlabel("Time (s)")
    bottom.legend(loc="upper right", ncols=2)
    return finish(figure, show)


def plot_bursts(
    names: list[str],
    muscles: list[Muscle],
    kept: list[np.ndarray],
    tmin: float,
    tmax: float,
    show: bool,
) -> Figure:
    """Draw the rectified bursts as an image, above their median."""
    figure, axes = new_figure(2, len(names), (1 + 4.5 * len(names), 5.5), sharex=True)
    for name, muscle, keep, (top, bottom) in zip(
        names, muscles, kept, axes.T, strict=True
    ):
        trace, onsets = muscle.trace, muscle.detection.bursts[keep, :1]
        top.set(title=plain(f"{name}: {len(onsets)} bursts"), ylabel="Burst")
        bottom.set(xlabel="Time from onset (s)", ylabel="Median rectified EMG")
        if len(onsets):
            lags = np.arange(round(tmin * trace.sfreq), round(tmax * trace.sfreq) + 1)
            rows = onsets + lags
            outside = trace.span_of(rows) != trace.span_of(onsets)
            size = np.ma.array(abs(trace.data.take(rows, mode="clip")), mask=outside)
            top.imshow(
                np.sqrt(size),
                cmap="Reds",
                aspect="auto",
                extent=(tmin, tmax, len(onsets) + 0.5, 0.5),
                interpolation="nearest",
            )
            top.locator_params(axis="y", integer=True)
            bottom.plot(lags / trace.sfreq, np.ma.median(size, axis=0), "k", lw=1)
        for ax in (top, bottom):
            ax.axvline(0, color="C0", lw=1)
    return finish(figure, show)


def plot_components(
    components: mne.io.BaseRaw,
    muscle: Muscle,
    tmin: float | None,
    tmax: float | None,
    show: bool,
) -> Figure:
    """Draw the dynamic component above the diffusive one, for both passes."""
    figure, axes = new_figure(2, 1, (9, 4.5), sharex=True)
    shown = time_slice(components.times, tmin, tmax)
    times, data = components.times[shown], components.get_data()[:, shown]
    onsets = _seconds(muscle, muscle.limits()[:, 0])
    for k, (ax, part) in enumerate(
        zip(axes[:, 0], ("Dynamic", "Diffusive"), strict=True)
    ):
        for series, way in zip(data[k::2], ("Forward", "Backward"), strict=True):
            ax.plot(*_thin(times, series), lw=0.7, alpha=0.8, label=way)
        ax.vlines(onsets, 0, 1, "C3", lw=0.8, transform=ax.get_xaxis_transform())
        ax.set(ylabel=f"{part} component", xlim=(times[0], times[-1]))
    ax.set_xlabel("Time (s)")
    ax.legend(loc="upper right", ncols=2)
    return finish(figure, show)
