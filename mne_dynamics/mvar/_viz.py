"""Figures of autoregressive models."""

from typing import Any

import numpy as np

from .._utils.figures import Figure, finish, new_figure, plain
from .._utils.units import label_signal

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


def plot_grid(
    freqs: np.ndarray,
    values: np.ndarray,
    power: np.ndarray,
    bands: list[np.ndarray],
    names: list[str],
    method: str,
    show: bool,
) -> Figure:
    """Draw [source, target, frequency] values and bands, and the spectra."""
    n, values = len(names), abs(values) if np.iscomplexobj(values) else values
    figure, axes = new_figure(n, n, (2 + 1.3 * n, 1.5 + 1.1 * n), sharex=True)
    links = np.array([values, *bands])[:, ~np.eye(n, dtype=bool)]
    limits = 1.05 * links.min(initial=0), 1.05 * links.max(initial=0) or 1
    for (source, target), ax in np.ndenumerate(axes):
        if source == target:
            ax.plot(freqs, np.log10(power[source]), color="0.4", lw=1)
            ax.set(facecolor="0.95", yticks=[])
        else:
            edges = [each[source, target] for each in bands or [values]]
            ax.fill_between(freqs, *edges, alpha=0.35 if bands else 0.7, lw=0)
            if bands:
                ax.plot(freqs, values[source, target], lw=1)
            ax.set_ylim(limits)
            ax.tick_params(labelleft=target == (source == 0))
        _name_cell(ax, names, source, target)
    figure.suptitle(f"{_TITLES[method]}\n(log power on the diagonal)")
    figure.supxlabel("Frequency (Hz)", fontsize="medium")
    return finish(figure, show)


def plot_time_grid(
    times: np.ndarray,
    step: float,
    freqs: np.ndarray,
    values: np.ndarray,
    power: np.ndarray,
    bands: list[np.ndarray],
    found: np.ndarray | None,
    names: list[str],
    method: str,
    show: bool,
) -> Figure:
    """Draw [source, target, frequency, window] values, with a bar where links are."""
    n, values = len(names), abs(values) if np.iscomplexobj(values) else values
    figure, axes = new_figure(n, n, (3 + 1.9 * n, 2 + 1.3 * n), sharex=True)
    # Windows that are missing become gaps.
    places = np.round((times - times[0]) / step).astype(int)
    grid = times[0] + step * np.arange(places[-1] + 1)
    rising = np.argsort(freqs)

    def spaced(data: np.ndarray) -> np.ndarray:
        result = np.full((len(data), len(grid)), np.nan)
        result[:, places] = data[rising] if len(data) > 1 else data
        return result

    links = np.array([values, *bands * (len(freqs) == 1)])[:, ~np.eye(n, dtype=bool)]
    low, high = links.min(initial=0), links.max(initial=0) or 1
    colors = dict(cmap="Reds", vmin=0, vmax=high)
    if low < 0:
        colors = dict(cmap="RdBu_r", vmin=-max(high, -low), vmax=max(high, -low))
    for (source, target), ax in np.ndenumerate(axes):
        own = source == target
        data = spaced(np.log10(power[source]) if own else values[source, target])
        edges = [] if own else [spaced(each[source, target]) for each in bands]
        if len(freqs) > 1:
            options = dict(cmap="Greys") if own else colors
            image = ax.pcolormesh(
                grid, freqs[rising], data, shading="nearest", **options
            )
            if edges:
                image.set_alpha(np.where((edges[0] > 0) | (edges[1] < 0), 1, 0.25))
            ax.tick_params(labelleft=not target)
        elif own:
            ax.plot(grid, data[0], color="0.4", lw=1)
            ax.set(facecolor="0.95", yticks=[])
        else:
            ax.plot(grid, data[0], lw=1)
            if edges:
                ax.fill_between(grid, edges[0][0], edges[1][0], alpha=0.35, lw=0)
            ax.set_ylim(1.15 * low, 1.15 * high)
            ax.tick_params(labelleft=target == (source == 0))
        if found is not None and not own:
            bars = [(time - step / 2, step) for time in times[found[source, target]]]
            where = ax.get_xaxis_transform()
            ax.broken_barh(bars, (0.94, 0.06), color="k", lw=0, transform=where)
        _name_cell(ax, names, source, target)
    if len(freqs) > 1:
        figure.supylabel("Frequency (Hz)", fontsize="medium")
        if n > 1:
            figure.colorbar(axes[0, 1].collections[0], ax=axes, shrink=0.6, alpha=1)
    at = f" at {freqs[0]:g} Hz" * (len(freqs) == 1)
    bars_mean = "; bars mark significant links" * (found is not None)
    figure.suptitle(f"{_TITLES[method]}{at}\n(log power on the diagonal{bars_mean})")
    figure.supxlabel("Time (s)", fontsize="medium")
    return finish(figure, show)


def _name_cell(ax: Any, names: list[str], source: int, target: int) -> None:
    if not source:
        ax.set_title(plain(f"to {names[target]}"), fontsize="medium")
    if not target:
        ax.set_ylabel(plain(f"from {names[source]}"))


def plot_order(criteria: dict[str, np.ndarray], order: int, show: bool) -> Figure:
    """Draw each criterion over its own minimum."""
    figure, axes = new_figure()
    ax = axes[0, 0]
    for name, curve in criteria.items():
        label = "log FPE" if name == "fpe" else name.upper()
        ax.plot(
            np.arange(1, len(curve)), curve[1:] - curve[1:].min(), ".-", label=label
        )
    ax.axvline(order, color="k", lw=0.8, label="Order of the model")
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set(xlabel="Order", ylabel="Criterion over its minimum", ylim=(-1e-3, None))
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return finish(figure, show)


def plot_synchronization(
    times: np.ndarray,
    values: np.ndarray,
    step: float,
    field_times: np.ndarray,
    field: np.ndarray,
    name: str,
    channel_type: str,
    show: bool,
) -> Figure:
    """Draw s above a field, with gaps where windows are missing."""
    figure, axes = new_figure(2, 1, (7, 4.5), sharex=True)
    top, bottom = axes[:, 0]
    gaps = np.flatnonzero(np.diff(times) > 1.5 * step) + 1
    top.plot(
        np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan), ".-", ms=3
    )
    top.set_ylabel("Log det of residuals")
    bottom.plot(field_times, field, "k", lw=0.8)
    bottom.set_xlabel("Time (s)")
    label_signal(bottom, name, channel_type)
    for ax in (top, bottom) if field_times[0] < 0 else ():
        ax.axvline(0, color="0.6", lw=0.8)
    return finish(figure, show)
