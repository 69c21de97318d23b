"""The net moment of a region, and its standard error.

The moment is the sum of the region's currents, so it is linear in a contrast. A focal
source with the time course b adds b² Var(the part of its moment that lies in the
region) to the variance, from its posterior over locations. That allows for a source on
either side of the border, and for the head model's error.
"""

from typing import Any

import mne
import numpy as np

from ..._utils.linalg import invert
from .._inputs.head import source_traces
from .._response.components import ComponentFilter
from .._response.filter import Response
from .._response.sensors import WEAKEST
from .fitted import Fitted
from .selection import Selection
from .sources import MIN_SCORE

# The error along a direction that the sensors hardly see, as the radial one in MEG,
# over the moment's RMS length. It was set on simulations.
_BLIND_ERROR = 1.5
# Likewise along every axis, for what the posteriors of older files leave out.
_ERROR_V2, _ERROR_V3 = 0.5, 0.2


def _of_foci(response: Response, weights: np.ndarray, rows: Selection) -> np.ndarray:
    """Get the variance from uncertain locations and time courses, (3, n_lags)."""
    fit = response.filter
    assert isinstance(fit, ComponentFilter)
    means, squares = (
        x[:, rows.sources].sum(axis=1) for x in (fit.foci.moments, fit.foci.squares)
    )
    b = fit.time_courses(np.tensordot(weights, response.scores, 1))[:, fit.foci.parts]
    patterns = rows.total(rows(fit.currents.T))
    missed = fit.over_lags(fit.time_course_errors(patterns)[0])
    spread = (squares - means**2).clip(0).T @ b.T**2
    return spread + response.combine(weights, missed, 0.0)


def _hidden(response: Response, weights: np.ndarray, rows: Selection) -> np.ndarray:
    """Get the variance of a dipole fitted here, since one so weak may be missed."""
    fit = response.filter
    gain = fit.head.fields(fit.m)[rows.sources]
    traces = np.array([np.median(source_traces(gain, p)) for p in invert(fit.noise)])
    return response.combine(weights, 0.0, fit.over_lags(1 / traces[fit.frame.bands]))


def _blindness(response: Response, rows: Selection) -> np.ndarray:
    """Get the shares of x, y and z that the sensors do not see in a region."""
    fit = response.filter
    gain = rows(fit.head.gain[: fit.m].T).reshape(-1, 3, fit.m)
    powers, axes = np.linalg.eigh(gain @ gain.mT)
    seen = (powers / (WEAKEST * powers[:, -1:] + 1e-300)) ** 2
    return np.matvec(axes**2, 1 / (1 + seen)).mean(axis=0)


def region_moment(
    fitted: Fitted, rows: Selection, weights: np.ndarray, name: Any
) -> tuple[mne.Evoked, mne.Evoked]:
    """Get the moment of a weighted sum of the conditions, and its standard error."""
    locked, response = fitted.stimulated(), fitted.filtered("get_moment")
    fit, mean = response.filter, rows.total(response.mean(weights, rows))
    variance = response.combine(weights, 0.0, fit.over_lags(fit.summed_noise(rows)))
    error, floor = _ERROR_V2, _hidden(response, weights, rows)
    if isinstance(fit, ComponentFilter):
        error = _ERROR_V3
        variance = variance + _of_foci(response, weights, rows)
        if not fit.foci.on_grid:  # A dipole is found only from MIN_SCORE on.
            error, floor = 0.0, MIN_SCORE**2 * floor
    shares = error**2 + _BLIND_ERROR**2 * _blindness(response, rows)
    variance += np.outer(shares, np.sum(mean**2 + variance, axis=0))
    std = np.sqrt(np.maximum(variance, floor))

    info = mne.create_info(list("xyz"), fitted.timing.sfreq, "dipole")
    nave = locked.nave(weights)

    def wrap(data: np.ndarray, kind: str) -> mne.Evoked:
        data = fitted.on_locked_samples(data)
        evoked = mne.EvokedArray(data, info.copy(), 0, name or "", nave, kind)
        return evoked.shift_time(locked.tmin)

    return wrap(mean, "average"), wrap(std, "standard_error")
