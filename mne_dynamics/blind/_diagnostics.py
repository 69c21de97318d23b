"""Diagnostics of the conditions under which paths can be identified."""

import numpy as np
from scipy.signal import oaconvolve

from .._ar.late import LATEST, MOST_VALUES, find_late_link, late_advice
from .._data.subspace import numerical_rank, sorted_eigh
from .._utils.checks import list_names
from .._utils.log import warn
from ._correlations import MAX_SIZE, Correlations
from ._paths import FREQS
from ._realization import Innovations, radius

_MAX_CORRELATION, _MAX_SPREAD = 0.1, 0.3


def check_rank(samples: np.ndarray, names: list[str]) -> None:
    """Refuse (n_samples, n_sites) signals of which one follows from the others."""
    rank = numerical_rank(sorted_eigh(np.corrcoef(samples.T))[0])
    if rank < len(names):
        raise ValueError(
            f"The sites {list_names(names)} have only rank {rank}, as after an average "
            "reference. Pick fewer."
        )


def check_horizon(
    model: Innovations,
    segments: list[np.ndarray],
    horizon: int,
    names: list[str],
    sfreq: float,
) -> None:
    """Warn if the innovations of two sites are related at a long lag."""
    taps, n = model.whitening(2 * horizon)[:, :, :, None], len(names)
    errors, left = [], MOST_VALUES // n
    for x in segments:
        if left > 0 and len(x) > len(taps):
            x = x[: left + len(taps), : -(-left // len(x))].swapaxes(1, 2)
            each = [oaconvolve(x, taps[:, k], "valid", axes=0).sum(1) for k in range(n)]
            errors.append(np.dstack(each))
            left -= each[0].size
    last = max(round(LATEST * sfreq), 3 * horizon)
    if link := find_late_link(errors, horizon // 2 + 1, last, horizon):
        reach = MAX_SIZE // n // 2  # with room to spare
        warn(f"{late_advice(link, names, sfreq, reach)}: a path is missing.")


def path_sizes(model: Innovations, less: Innovations | None = None) -> np.ndarray:
    """Get the RMS gain of each path over the whole band, or that of a difference."""
    values = model.responses(FREQS) - (less.responses(FREQS) if less else 0)
    return np.sqrt(np.mean(abs(values) ** 2, axis=-1)) * (1 - np.eye(len(values)))


def assess(
    model: Innovations,
    others: list[Innovations],
    correlations: Correlations,
    names: list[str],
) -> tuple[float, float, float]:
    """Warn, and give the innovations' correlation, the zeros' radius and the spread."""
    std = np.sqrt(np.diag(model.cov))
    alike = np.triu(model.cov / np.outer(std, std), 1)
    worst = np.unravel_index(abs(alike).argmax(), alike.shape)
    if abs(alike[worst]) > max(_MAX_CORRELATION, 4 / np.sqrt(correlations.count)):
        warn(
            f"The innovations of {list_names([names[k] for k in worst])} are "
            f"correlated at {alike[worst]:.2f}, so the paths are biased. That is "
            "zero-lag mixing or a common input: pick sites further apart, or use "
            "source time courses."
        )
    zeros = radius(model.A - model.B @ model.C)
    # A zero on the unit circle is seen as one whose effect outlasts the horizon.
    if correlations.truncated and zeros > 0.9 and zeros**correlations.horizon > 0.02:
        warn(
            f"The model is barely minimum phase: a zero has modulus {zeros:.3f}. "
            "Filters put zeros there, and so does a delay near the "
            f"{correlations.horizon} samples that the model reaches. Use unfiltered "
            "data, or resample to a lower rate."
        )
    if model.stabilized:
        warn("A pole was drawn into the unit circle. Remove drifts and pure sinusoids.")
    unstable = [name for k, name in enumerate(names) if radius(model.open_loop(k)) >= 1]
    if unstable:
        warn(
            f"The open-loop paths into {list_names(unstable)} are unstable, so their "
            "impulse responses grow. Try another order, or remove drifts."
        )
    largest = path_sizes(model).max()
    changes = [path_sizes(other, model).max() for other in others]
    # Paths that are absent cannot be stable relative to their own size.
    spread = float(np.median(changes or [0]) / max(largest, 0.05))
    if spread > _MAX_SPREAD and spread * largest > 0.02:
        warn(
            f"The paths are not stable across orders: they change by {spread:.0%}. See "
            "plot_bode, and use a longer or steadier recording."
        )
    return float(alike[worst]), zeros, spread
