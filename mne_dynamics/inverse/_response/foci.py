"""From a component's topography to its currents: their mean over the source's location.

The error of the head model is the same at all times, so no average lessens it. It is
added to the noise of the measured topography, as a share of that at each sensor.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from .locations import SHARES, LocationPosterior, Measurement
from .search import PENALTY, ComponentSearch

# The error of the head model, as a share of a topography's size at the sensors. The
# likelihood of a location counts for 1 / TEMPERATURE, which stands for the errors that
# are not independent at the sensors. Both were chosen for the replication of real EEG.
HEAD_ERROR, TEMPERATURE = 0.45, 3.0


@dataclass(frozen=True, kw_only=True)
class Foci:
    """The posteriors of focal sources. A mirrored pair is two of them."""

    parts: np.ndarray  # (n,), the component of each
    probabilities: np.ndarray  # (n, n_sources), which sum to that of a focal source
    moments: np.ndarray  # (n, n_sources, 3), those times the mean moment, for b = 1
    squares: np.ndarray  # (n, n_sources, 3), and times its mean square
    on_grid: bool = False  # in fits of format version 3, which had no midpoints


def _locate(
    search: ComponentSearch, measured: Measurement, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the mean currents, their mean squares, and a row or two of ``Foci``."""
    candidates, sensors = search.candidates, search.sensors
    y, own, metric = measured.topography, sensors.own_covariance, sensors.metric
    error = shared + HEAD_ERROR**2 * (y @ metric @ y) / np.vdot(own, metric) * own
    measured, every = replace(measured, error=error), slice(None)
    found = LocationPosterior(candidates, sensors, measured, every, SHARES, TEMPERATURE)
    probabilities, (first, second) = found.weights.sum(axis=0), found.moments()
    # A pair has a row for each side. In a single row, each side has half of it.
    split = probabilities @ candidates.paired > probabilities.sum() / 2
    each = np.where(candidates.paired & ~split, 0.5, 1) * probabilities
    means, squares = candidates.dipoles(first, second)
    rows = np.column_stack([candidates.on_grid(each, each), means, squares])[None]
    if split:
        rows = rows * np.array([candidates.right, ~candidates.right])[..., None]
    # The errors alone may have made the topography.
    rows *= expit(found.log_odds - PENALTY)
    return candidates.states(first), squares.sum(axis=1), rows


def locate(search: ComponentSearch) -> tuple[np.ndarray, np.ndarray, Foci]:
    """Give the components' currents, the mean square of each source's, and the foci.

    If a stronger component's time course has the regression coefficient β on this
    one's, then β times its error is in this one's topography too.
    """
    head, sensors, n = search.candidates.head, search.sensors, len(search.components)
    measured = [component.posterior.measured for component in search.components]
    topographies, gram = search.topographies(), search.gram(search.time_courses())
    energies = np.diag(gram) * np.vecdot(topographies @ sensors.metric, topographies)
    betas = gram / np.diag(gram)[:, None] * (energies > energies[:, None])
    errors = np.array([each.error for each in measured])
    currents, powers = np.zeros((n, len(head.gain.T))), np.zeros((n, len(head.points)))
    parts, rows = list[int](), np.zeros((0, len(head.points), 7))
    for k in range(n):
        shared = np.tensordot(betas[k] ** 2, errors, 1)
        focal, squares, own = _locate(search, measured[k], shared)
        # The mean over locations is blurred, and falls short of the data.
        short = topographies[k] - head.gain[: sensors.m] @ focal.ravel()
        diffuse = sensors.least_currents(head, short)
        currents[k] = np.ravel(focal + diffuse)
        powers[k] = squares + np.sum(diffuse**2, axis=1)
        parts, rows = parts + [k] * len(own), np.vstack([rows, own])
    foci = Foci(
        parts=np.array(parts, int),
        probabilities=rows[..., 0],
        moments=rows[..., 1:4],
        squares=rows[..., 4:],
    )
    return currents, powers, foci
