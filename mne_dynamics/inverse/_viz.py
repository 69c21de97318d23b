"""Figures of a Kalman-EM fit."""

import numpy as np

from .._shared.figures import Figure, finish, new_figure
from ._transition import REACH, Kernels


def plot_convergence(objective: np.ndarray, show: bool) -> Figure:
    """Draw the objective over the iterations."""
    figure, axes = new_figure()
    ax = axes[0, 0]
    ax.plot(np.arange(1, len(objective) + 1), objective - objective[0], "o-", ms=4)
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel="Iteration",
        ylabel="Gain since the first iteration (nats)",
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
