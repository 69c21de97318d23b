"""Figures of identified paths. Values are [order, source, target, ...]."""

from typing import Any

import numpy as np

from .._utils.figures import Figure, finish, label_signal, new_figure, plain

Links = dict[str, tuple[int, int]]


def _overlay(
    ax: Any, x: np.ndarray, curves: np.ndarray, index: int, label: str
) -> None:
    ax.plot(x, curves[0], color=f"C{index}", lw=1.8, label=plain(label))
    for curve in curves[1:]:
        ax.plot(x, curve, color=f"C{index}", lw=0.6, alpha=0.5)


def plot_bode(
    freqs: np.ndarray, values: np.ndarray, links: Links, show: bool
) -> Figure:
    """Draw gain above phase."""
    figure, axes = new_figure(2, 1, (7, 5), sharex=True)
    top, bottom = axes[:, 0]
    for index, (label, link) in enumerate(links.items()):
        curves = values[:, *link]
        phases = np.unwrap(np.angle(curves, deg=True), period=360)
        phases -= 360 * np.round(
            np.median(phases - phases[0], axis=1, keepdims=True) / 360
        )
        _overlay(top, freqs, 20 * np.ma.log10(abs(curves)), index, label)
        _overlay(bottom, freqs, phases, index, label)
    top.set_ylabel("Gain (dB)")
    top.legend(fontsize="small")
    bottom.set(xlabel="Frequency (Hz)", ylabel="Phase (degrees)")
    return finish(figure, show)


def plot_impulses(
    times: np.ndarray, values: np.ndarray, links: Links, show: bool
) -> Figure:
    """Draw the impulse responses."""
    figure, axes = new_figure()
    ax = axes[0, 0]
    ax.axhline(0, color="0.7", lw=0.8)
    for index, (label, link) in enumerate(links.items()):
        _overlay(ax, 1e3 * times, values[:, *link], index, label)
    ax.set(xlabel="Lag (ms)", ylabel="Weight")
    ax.legend(fontsize="small")
    return finish(figure, show)


def plot_predictions(
    times: np.ndarray,
    data: np.ndarray,
    predicted: np.ndarray,
    errors: np.ndarray,
    types: list[str],
    links: Links,
    show: bool,
) -> Figure:
    """Draw each target's average and its prediction."""
    figure, axes = new_figure(len(links), 1, (7, 0.6 + 2 * len(links)), sharex=True)
    for index, (ax, (label, link)) in enumerate(
        zip(axes[:, 0], links.items(), strict=True)
    ):
        ax.plot(times, data[link[1]], "k", lw=1, label="Average")
        ax.plot(times, predicted[link], "--", color=f"C{index}", label="Prediction")
        ax.set_title(plain(f"{label}: error {errors[link]:.2f}"), fontsize="medium")
        label_signal(ax, "Target", types[link[1]])
        ax.legend(fontsize="small")
    ax.set_xlabel("Time (s)")
    return finish(figure, show)


def plot_singular_values(values: np.ndarray, order: int, show: bool) -> Figure:
    """Draw the singular values, with those of the states marked."""
    figure, axes = new_figure()
    ax, numbers = axes[0, 0], np.arange(1, len(values) + 1)
    ax.semilogy(numbers[:order], values[:order], "o", label="States")
    ax.semilogy(numbers[order:], values[order:], ".", color="0.5", label="Left out")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Number", ylabel="Canonical correlation of past and future")
    ax.legend()
    return finish(figure, show)
