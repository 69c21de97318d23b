"""The net moment of a region, and its standard error.

The moment is the sum of the region's currents, so it is linear in a contrast. A focal
source with the course b adds b² Var(the part of its moment that lies in the region) to
the variance, from its posterior over places. That allows for a source on either side
of the border, and for a direction that the sensors hardly see.
"""

from typing import Any

import mne
import numpy as np

from ..._utils.linalg import invert
from .._data.head import source_traces
from .._response.components import ComponentFilter
from .._response.filter import Response
from .fitted import Fitted
from .selection import Selection

# A further error along each axis, as a share of the moment's length, which was set on
# simulations for a coverage of 95%. A filter of format version 2 has no posterior over
# places, and needs the larger one.
_ERROR, _ERROR_WITHOUT_PLACES = 0.2, 0.5


def _of_places(response: Response, weights: np.ndarray, rows: Selection) -> np.ndarray:
    """Get the variance that the doubt about places and courses gives, (3, n_lags)."""
    fit = response.filter
    assert isinstance(fit, ComponentFilter)
    means, squares = (
        x[:, rows.sources].sum(axis=1) for x in (fit.foci.moments, fit.foci.squares)
    )
    courses = fit.courses(np.tensordot(weights, response.pulls, 1))[:, fit.foci.parts]
    missed = fit.over_lags(fit.course_errors(rows.total(rows(fit.currents.T)))[0])
    spread = (squares - means**2).clip(0).T @ courses.T**2
    return spread + response.combine(weights, missed, 0.0)


def _hidden(response: Response, weights: np.ndarray, rows: Selection) -> np.ndarray:
    """Get the variance of a dipole fitted here, since one so weak may be missed."""
    fit = response.filter
    fields = fit.head.fields(fit.m)[rows.sources]
    traces = np.array([np.median(source_traces(fields, p)) for p in invert(fit.noise)])
    return response.combine(weights, 0.0, fit.over_lags(1 / traces[fit.frame.bands]))


def region_moment(
    fitted: Fitted, rows: Selection, weights: np.ndarray, name: Any
) -> tuple[mne.Evoked, mne.Evoked]:
    """Get the moment of a weighted sum of the conditions, and its standard error."""
    locked, response = fitted.stimulated(), fitted.filtered("get_moment")
    fit, mean = response.filter, rows.total(response.mean(weights, rows))
    variance = response.combine(weights, 0.0, fit.over_lags(fit.summed_noise(rows)))
    error = _ERROR_WITHOUT_PLACES
    if isinstance(fit, ComponentFilter):
        error, variance = _ERROR, variance + _of_places(response, weights, rows)
    variance += error**2 * np.sum(mean**2, axis=0)
    std = np.sqrt(np.maximum(variance, _hidden(response, weights, rows)))

    info = mne.create_info(list("xyz"), fitted.timing.sfreq, "dipole")
    nave = locked.nave(weights)

    def wrap(data: np.ndarray, kind: str) -> mne.Evoked:
        data = fitted.on_locked_samples(data)
        evoked = mne.EvokedArray(data, info.copy(), 0, name or "", nave, kind)
        return evoked.shift_time(locked.tmin)

    return wrap(mean, "average"), wrap(std, "standard_error")
