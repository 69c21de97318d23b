"""Figures of a structured covariance."""

from typing import Any

import mne
import numpy as np

from .._noise.model import NoiseModel
from .._utils.figures import Figure, finish, has_positions, new_figure


def plot_components(
    model: NoiseModel, info: mne.Info, sfreq: float, chosen: list[int], show: bool
) -> Figure:
    """Draw patterns above spectra; without sensor positions, patterns are bars."""
    types = np.array(info.get_channel_types())
    kinds = sorted(set(types) - {"grad"} or {"grad"}, key=lambda k: -np.sum(types == k))
    rows = np.flatnonzero(types == kinds[0])
    info = mne.pick_info(info, rows)
    placed = has_positions(info)
    figure, axes = new_figure(2, len(chosen), (0.8 + 2 * len(chosen), 4), sharey="row")
    freqs = np.linspace(0, 0.5, 513)[1:]
    for component, (top, bottom) in zip(chosen, axes.T, strict=True):
        pattern, group = model.mixing[rows, component], model.groups[component]
        if placed:
            mne.viz.plot_topomap(pattern, info, axes=top, cmap="RdBu_r", show=False)
        else:
            top.bar(np.arange(len(rows)), pattern / abs(pattern).max())
            top.set_xlabel("Channel")
        top.set_title(f"{component} (group {group})")
        bottom.loglog(freqs * sfreq, model.temporal[group].spectrum(freqs))
        bottom.set_xlabel("Frequency (Hz)")
    if not placed:
        axes[0, 0].set_ylabel("Relative weight")
    axes[1, 0].set_ylabel("Relative power")
    return finish(figure, show)


def plot_whiteness(
    before: np.ndarray, after: np.ndarray, sfreq: float, show: bool
) -> Figure:
    """Draw the spatial eigenvalues and the spectrum of whitened components."""
    figure, axes = new_figure(1, 2, (8, 3.4))
    space, time = axes[0]
    n_trials, rank, n_times = after.shape
    values = np.linalg.eigvalsh(sum(x @ x.T for x in after) / n_trials / n_times)
    space.plot(np.arange(1, rank + 1), values[::-1], ".-")
    spread = np.sqrt(min(rank / n_trials / n_times, 1))
    space.axhspan((1 - spread) ** 2, (1 + spread) ** 2, color="0.9", label="Chance")
    space.set(xlabel="Dimension", ylabel="Variance", title="In space", ylim=(0, None))
    freqs, taper = np.fft.rfftfreq(n_times, 1 / sfreq), np.hanning(n_times + 2)[1:-1]
    for x, label in ((before, "Spatial whitening alone"), (after, "Space and time")):
        power = np.mean(abs(np.fft.rfft(x * taper)) ** 2, axis=(0, 1)) / (taper @ taper)
        time.semilogy(freqs[1:], power[1:], label=label)
    time.axhline(1, color="0.6", lw=0.8, zorder=0)
    time.set(xlabel="Frequency (Hz)", ylabel="Power", title="In time")
    time.yaxis.set_major_formatter("{x:g}")
    if np.ptp(np.log10(time.get_ylim())) < 1:  # too few powers of ten to read it by
        time.yaxis.set_minor_formatter("{x:g}")
    for ax in (space, time):
        ax.legend()
    return finish(figure, show)


def plot_selection(selection: list[dict[str, Any]], show: bool) -> Figure:
    """Draw each family's best held-out score for each number of groups."""
    curves: dict[str, dict[int, float]] = {}
    for row in selection:
        several = row["model"] in ("orthogonal", "independent")
        label = f"{row['model']}, {row['grouping']}" if several else row["model"]
        curve, cost = curves.setdefault(label, {}), row["n_groups"]
        curve[cost] = max(row["score"], curve.get(cost, -np.inf))
    figure, axes = new_figure(size=(7, 4))
    ax = axes[0, 0]
    for label, curve in curves.items():
        ax.semilogx(*zip(*sorted(curve.items()), strict=True), "o-", ms=4, label=label)
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set_ylim(top=0.002)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.set(
        xlabel="Number of groups",
        ylabel="Held-out log-likelihood per value,\nrelative to the best",
    )
    ax.legend(fontsize="small")
    return finish(figure, show)
