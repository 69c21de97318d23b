"""The evoked response as a stationary process, for the filter of single trials.

The background's prior would shrink a response that is weak in one trial. So each of its
components becomes a process of its own, with its currents J, its topography F and a
spectrum h: that of its time course while it lasts, times the number of trials. A trial
then passes with about the gain that the average had, whatever its timing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import irfft, rfft

from ..._utils.linalg import quadratic
from .._inputs.head import Head, Rows
from .._response.components import ComponentFilter
from .._response.search import MAX_COMPONENTS
from .parameters import Rhythms

# The width of the Gaussian lag window, in s. Detail in a spectrum would make the filter
# ring, and the power of short trials change toward their edges.
_MEMORY = 0.05


@dataclass(frozen=True)
class EvokedProcess:
    """Patterns of currents with a spectrum each."""

    currents: np.ndarray  # (n_states, n_patterns), J
    topographies: np.ndarray  # (n_patterns, m), F
    spectra: np.ndarray  # (n_patterns, n_bins), h


def _components(
    head: Head, response: Any, n_conditions: int, m: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give J, F and the time courses, shape (n_conditions, n_lags, n_patterns)."""
    prior = getattr(response, "filter", None)
    if isinstance(prior, ComponentFilter):
        topographies = prior.currents @ head.gain[:m].T
        topographies[:, : prior.m] = prior.topographies
        return prior.currents.T, topographies, prior.time_courses(response.scores)
    # The priors of older files have no components, so take the principal ones.
    at_sensors = response.at_sensors()[:, :m]
    basis = np.linalg.svd(at_sensors, full_matrices=False)[0][:, :MAX_COMPONENTS]
    courses = basis.reshape(n_conditions, -1, basis.shape[1])
    each = zip(np.eye(n_conditions), courses, strict=True)
    currents = np.sum([response.mean(w, Rows(head)) @ b for w, b in each], axis=0)
    return currents, basis.T @ at_sensors, courses


def evoked_process(
    head: Head, rhythms: Rhythms, response: Any, counts: np.ndarray, sfreq: float
) -> EvokedProcess:
    """Describe a fitted response, whose conditions have ``counts`` trials."""
    currents, topographies, courses = _components(
        head, response, len(counts), rhythms.m
    )
    n_lags = courses.shape[1]
    periodograms = np.tensordot(counts, abs(rfft(courses, 2 * n_lags, axis=1)) ** 2, 1)
    lags = np.arange(n_lags)
    window = np.where(lags, 2, 1) * np.exp(-0.5 * (lags / (_MEMORY * sfreq)) ** 2)
    products = window * irfft(periodograms.T)[:, :n_lags]
    # A time course b lasts for (Σ b²)² / Σ b⁴ samples.
    squares = np.tensordot(counts, courses**2, 1)
    rates = np.sum(squares**2, axis=0) / (squares.sum(axis=0) ** 2).clip(1e-300)
    spectra = rates[:, None] * products @ rhythms.cosines(lags) / rhythms.widths()
    # One that is nowhere above the noise of the average would only add that noise.
    ratios = spectra * quadratic(topographies, rhythms.precisions).T
    kept = ratios.max(axis=1) > 1
    return EvokedProcess(currents[:, kept], topographies[kept], spectra[kept].clip(0))
