"""Figures of a Kalman-EM fit."""

from typing import Any

import mne
import numpy as np

from .._utils.figures import Figure, finish, new_figure
from ._coupled.transition import REACH, Kernels


def plot_convergence(objective: np.ndarray, show: bool) -> Figure:
    """Draw the objective over the iterations."""
    figure, axes = new_figure()
    ax = axes[0, 0]
    ax.plot(np.arange(1, len(objective) + 1), objective - objective[0], "o-", ms=4)
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel="Iteration",
        ylabel="Log-likelihood gained since the first iteration",
        title="Convergence of EM",
    )
    return finish(figure, show)


def plot_coupling(kernels: Kernels, alpha: np.ndarray, show: bool) -> Figure:
    """Draw the transition weight against distance, over the distances that occur."""
    figure, axes = new_figure()
    ax = axes[0, 0]
    ax.axhline(0, color="0.7", lw=0.8)
    if kernels.distances.nnz:
        distances = kernels.distances.data
        line = np.linspace(distances.min(), REACH * kernels.scales.max(), 200)
        ax.plot(1e3 * line, kernels.profile(alpha, line))
        counts = ax.twinx()
        counts.hist(1e3 * distances, 40, color="0.5", alpha=0.2)
        counts.set_ylabel("Pairs of sources", color="0.4")
    else:
        ax.text(0.5, 0.7, "No spatial coupling", ha="center", transform=ax.transAxes)
    ax.set(
        xlabel="Distance (mm)",
        ylabel="Weight of a neighbour's last step",
        title=f"Spatial coupling (a source's own weight is {alpha[0]:.3f})",
    )
    return finish(figure, show)


def plot_fit(data: Any, residual: Any, noise: np.ndarray, show: bool) -> Figure:
    """Draw data, fitted field and residual for each sensor type, above their sizes.

    ``noise`` is the standard deviation of each channel's noise.
    """
    types = np.array(data.get_channel_types())
    kinds, times = list(dict.fromkeys(types)), data.times
    figure, axes = new_figure(len(kinds), 4, (13, 0.6 + 2.4 * len(kinds)), sharex=True)
    whole, left = data.get_data(), residual.get_data()
    parts = {"Data": whole, "Fitted": whole - left, "Residual": left}
    row: Any
    for kind, row in zip(kinds, axes, strict=True):
        scale, unit = (
            mne.defaults.DEFAULTS[key][kind] for key in ("scalings", "units")
        )
        rows = types == kind
        for index, (name, values) in enumerate(parts.items()):
            values = scale * values[rows]
            row[index].plot(times, values.T, color=f"C{index}", lw=0.5, alpha=0.6)
            row[index].sharey(row[0])
            row[index].set_title(name)
            rms = np.sqrt(np.mean(values**2, axis=0))
            row[3].plot(times, rms, color=f"C{index}", lw=1.2, label=name)
        level = scale * np.sqrt(np.mean(noise[rows] ** 2))
        row[3].axhline(level, color="0.3", ls="--", lw=1, label="Noise covariance")
        row[3].set(title="Root mean square", ylim=(0, None))
        row[0].set_ylabel(f"{mne.defaults.DEFAULTS['titles'][kind]} ({unit})")
    axes[0, 3].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    for ax in axes[-1]:
        ax.set_xlabel("Time (s)")
    return finish(figure, show)
