"""Figures of autoregressive models."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.figures import Figure, finish, label_signal, new_figure, plain
from ._sample import Signal

_TITLES = dict(
    csd="Cross-spectral density",
    coh="Coherence",
    imcoh="Imaginary coherency",
    pcoh="Partial coherence",
    pdc="Partial directed coherence",
    gpdc="Generalised partial directed coherence",
    dtf="Directed transfer function",
    ffdtf="Full-frequency directed transfer function",
    ddtf="Direct directed transfer function",
    gc="Granger causality (nats)",
)


@dataclass
class Grid:
    """A measure between some channels, as [source, target, frequency, window]."""

    method: str
    names: list[str]
    freqs: np.ndarray
    values: np.ndarray
    power: np.ndarray  # [channel, frequency, window]
    bands: list[np.ndarray]  # the lower and the upper bound, if there are any
    n_channels: int  # of the model, which may have more than are drawn


def _open_grid(
    grid: Grid, cell: tuple[float, float], xlabel: str, at: str = "", note: str = ""
) -> tuple[Figure, Any]:
    """Open a cell of this size in inches for each source and target, and name them."""
    n, (width, height) = len(grid.names), cell
    figure, axes = new_figure(n, n, (2.5 + width * n, 2 + height * n), sharex=True)
    for name, top, left in zip(grid.names, axes[0], axes[:, 0], strict=True):
        # An atlas's names are longer than a cell, which holds 11 letters an inch.
        lines = textwrap.fill(name, int(11 * width))
        space = " " if len(name) < 8 else "\n"
        top.set_title(plain(f"to{space}{lines}"), fontsize="medium")
        label = plain(f"from{space}{lines}")
        left.set_ylabel(label, rotation=0, ha="right", va="center")
    note += f"; {n} of {grid.n_channels} channels" * (n < grid.n_channels)
    figure.suptitle(f"{_TITLES[grid.method]}{at}\n(log power on the diagonal{note})")
    figure.supxlabel(xlabel, fontsize="medium")
    return figure, axes


def _draw_curves(
    axes: Any, x: np.ndarray, power: np.ndarray, curves: np.ndarray, filled: bool
) -> None:
    """Draw power, and [curve, source, target, x] values followed by any bounds."""
    links = np.nan_to_num(curves[:, ~np.eye(len(axes), dtype=bool)])
    limits = 1.15 * links.min(initial=0), 1.15 * links.max(initial=0) or 1
    for (source, target), ax in np.ndenumerate(axes):
        if source == target:
            ax.plot(x, np.log10(power[source]), color="0.4", lw=1)
            ax.set(facecolor="0.95", yticks=[])
            continue
        values, *bounds = curves[:, source, target]
        if bounds or filled:
            ax.fill_between(x, *bounds or [values], alpha=0.35, lw=0)
        ax.plot(x, values, lw=1)
        ax.set_ylim(limits)
        ax.tick_params(labelleft=target == (source == 0))


def plot_grid(grid: Grid, show: bool) -> Figure:
    """Draw the measure of one model over frequency."""
    figure, axes = _open_grid(grid, (1.3, 1.1), "Frequency (Hz)")
    curves = np.array([grid.values[..., 0], *grid.bands])
    _draw_curves(axes, grid.freqs, grid.power[..., 0], curves, filled=True)
    return finish(figure, show)


def plot_time_grid(
    grid: Grid, times: np.ndarray, step: float, found: np.ndarray | None, show: bool
) -> Figure:
    """Draw the measure over time, with a bar where a link is ``found``."""
    at = f" at {grid.freqs[0]:g} Hz" * (len(grid.freqs) == 1)
    note = "; bars mark significant links" * (found is not None)
    figure, axes = _open_grid(grid, (1.9, 1.3), "Time (s)", at, note)
    columns = np.round((times - times[0]) / step).astype(int)
    x, rising = times[0] + step * np.arange(columns[-1] + 1), np.argsort(grid.freqs)

    def with_gaps(data: np.ndarray) -> np.ndarray:
        result = np.full((*data.shape[:-1], len(x)), np.nan)
        result[..., columns] = data[..., rising, :]
        return result

    curves = with_gaps(np.array([grid.values, *grid.bands]))
    power = with_gaps(grid.power)
    if at:
        _draw_curves(axes, x, power[:, 0], curves[..., 0, :], filled=False)
    else:
        _draw_images(axes, x, grid.freqs[rising], power, curves)
    for (source, target), ax in np.ndenumerate(axes):
        if found is not None and source != target:
            bars = [(time - step / 2, step) for time in times[found[source, target]]]
            where = ax.get_xaxis_transform()
            ax.broken_barh(bars, (0.94, 0.06), color="k", lw=0, transform=where)
    return finish(figure, show)


def _draw_images(
    axes: Any, x: np.ndarray, freqs: np.ndarray, power: np.ndarray, curves: np.ndarray
) -> None:
    """Draw the same over frequency too, pale where the bounds hold 0."""
    links = np.nan_to_num(curves[0, ~np.eye(len(axes), dtype=bool)])
    high, figure = abs(links).max(initial=0) or 1, axes[0, 0].figure
    colors = dict(cmap="Reds", vmin=0, vmax=high)
    if links.min(initial=0) < 0:
        colors |= dict(cmap="RdBu_r", vmin=-high)
    for (source, target), ax in np.ndenumerate(axes):
        ax.tick_params(labelleft=not target)
        if source == target:
            ax.pcolormesh(x, freqs, np.log10(power[source]), cmap="Greys")
            continue
        values, *bounds = curves[:, source, target]
        image = ax.pcolormesh(x, freqs, values, **colors)
        if bounds:
            image.set_alpha(np.where((bounds[0] > 0) | (bounds[1] < 0), 1, 0.25))
    figure.supylabel("Frequency (Hz)", fontsize="medium")
    if len(axes) > 1:
        figure.colorbar(axes[0, 1].collections[0], ax=axes, shrink=0.6, alpha=1)


def plot_order(criteria: dict[str, np.ndarray], order: int, show: bool) -> Figure:
    """Draw each criterion over its own minimum."""
    figure, axes = new_figure()
    ax = axes[0, 0]
    for name, curve in criteria.items():
        label = "log FPE" if name == "fpe" else name.upper()
        ax.plot(range(1, len(curve)), curve[1:] - curve[1:].min(), ".-", label=label)
    ax.axvline(order, color="k", lw=0.8, label="Order of the model")
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set(xlabel="Order", ylabel="Criterion over its minimum", ylim=(-1e-3, None))
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return finish(figure, show)


def plot_synchronization(
    times: np.ndarray, values: Any, step: float, signal: Signal, kind: str, show: bool
) -> Figure:
    """Draw log determinants above a signal, with gaps where windows are missing."""
    figure, axes = new_figure(2, 1, (7, 4.5), sharex=True)
    top, bottom = axes[:, 0]
    gaps = np.flatnonzero(np.diff(times) > 1.5 * step) + 1
    top.plot(*np.insert([times, values], gaps, np.nan, axis=1), ".-", ms=3)
    top.set_ylabel("Log det of residuals")
    bottom.plot(signal.times, signal.data, "k", lw=0.8)
    bottom.set_xlabel("Time (s)")
    label_signal(bottom, signal.channel, kind)
    for ax in (top, bottom) if signal.times[0] < 0 else ():
        ax.axvline(0, color="0.6", lw=0.8)
    return finish(figure, show)
