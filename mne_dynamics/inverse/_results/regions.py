"""The time course of a region: one signed signal, or its net moment with an error.

The signal comes from an instantaneous filter.
The currents are estimated from the present sample alone, W y with W = S C' Σ⁻¹, under
the model's covariances over all frequencies. A region's signal is their first principal
component under the same model, so it does not depend on the data that are filtered.

The moment is the sum of the region's currents, so it is linear in a contrast. A focal
source with the time course b adds b² Var(the part of its moment that lies in the
region) to the variance, from its posterior over locations. That allows for a source on
either side of the border, and for the head model's error.
"""

from typing import Any

import mne
import numpy as np

from ..._data.instances import with_currents
from ..._data.segments import Segments
from ..._data.spans import chunk_spans
from ..._data.whitening import fitted_rows
from ..._utils.checks import list_names
from ..._utils.linalg import invert
from ..._utils.log import warn
from .._inputs.continuous import BLOCK
from .._inputs.head import Rows, source_traces
from .._response.candidates import WEAKEST
from .._response.filter import ComponentFilter, Response
from .fitted import Fitted
from .selection import Selection, label_list, region_mask
from .sources import MIN_SCORE

# A region is hardly seen if its best source has less than this share of the power that
# the best of all has at the sensors. In whole-head MEG the deepest parcel has 0.04.
_UNSEEN = 0.005

# The error along a direction that the sensors hardly see, as the radial one in MEG,
# over the moment's RMS length. It was set on simulations.
_BLIND_ERROR = 1.5
# Likewise along every axis, for what the posteriors of older files leave out.
_ERROR_V2, _ERROR_V3 = 0.5, 0.2


def region_filters(fitted: Fitted, masks: list[np.ndarray]) -> np.ndarray:
    """Make the (n_regions, m) filters for the whitened data."""
    model, head = fitted.stationary, fitted.head
    rhythms, evoked, widths = model.rhythms, model.evoked, model.rhythms.widths()
    variances = rhythms.spectra @ widths @ rhythms.q
    precision = invert(np.tensordot(widths, invert(model.precisions), 1))
    root, filters = np.linalg.cholesky(precision), []
    for mask in masks:
        rows, normals = Rows(head, mask), fitted.normals[mask]
        cross = variances[rows.owners, None] * rows.covariances(model.m)
        evoked_cross = (evoked.spectra @ widths)[:, None] * evoked.topographies
        cross += rows(evoked.currents) @ evoked_cross
        pattern = np.linalg.svd(cross @ root, full_matrices=False)[0][:, 0]
        weights = pattern @ cross @ precision / np.sqrt(len(normals))
        # A current along the normals is positive, with those that oppose the main one
        # flipped as in MNE. Anatomy alone decides that, so subjects agree.
        flips = np.sign(normals @ np.linalg.svd(normals, full_matrices=False)[2][0])
        currents = np.copysign(1, flips.sum() + flips[0] / 2) * flips[:, None]
        currents = currents * normals if rows.n_ori == 3 else currents
        gain = weights @ rows(head.gain[: model.m].T).T @ currents.ravel()
        filters.append(np.copysign(1, gain) * weights)
    return np.array(filters)


def _check_names(names: list[str], kept: list[str], inst: Any) -> None:
    if missing := [name for name in kept if name not in inst.ch_names]:
        raise ValueError(f"keep names {list_names(missing)}, which the data lack.")
    every = names + kept
    if twice := sorted({name for name in every if every.count(name) > 1}):
        raise ValueError(
            f"{list_names(twice)} would name several channels. Give each label a name "
            "of its own."
        )


def _filtered(segments: Segments, filters: np.ndarray) -> np.ndarray:
    """Get (n_trials, n_regions, n_times) signals. BAD spans may hold missing values."""
    parts = [(span, segments.get) for span in chunk_spans(segments.spans, BLOCK)]
    parts += [(span, segments.unchecked) for span in chunk_spans(segments.bad, BLOCK)]
    with np.errstate(invalid="ignore"):
        return np.concatenate(
            [filters @ read(*span) for span, read in sorted(parts)], 2
        )


def extract_label_data(fitted: Fitted, inst: Any, labels: Any, keep: Any) -> Any:
    """Make a recording of the regions' signals, and of the channels to keep."""
    fitted.check_info(inst.info)
    labels, names = label_list(labels)
    kept = [keep] if isinstance(keep, str) else [] if keep is None else list(keep)
    _check_names(names, kept, inst)
    masks = [region_mask(fitted.forward["src"], label) for label in labels]
    powers = np.sum(fitted.head.fields(len(fitted.head.gain)) ** 2, axis=(1, 2))
    if any(unseen := [powers[mask].max() < _UNSEEN * powers.max() for mask in masks]):
        warn(
            f"The sensors hardly see {list_names(names, np.array(unseen))}, so those "
            "signals are leakage from other regions. Leave them out."
        )
    filters, whitener = region_filters(fitted, masks), fitted.whitener
    fitted_rows(inst.info, whitener.names)
    segments = Segments(inst, whitener.names, real=False)
    data = _filtered(segments, filters @ whitener.matrix[: filters.shape[1]])
    with mne.use_log_level("error"):  # MNE would warn of projectors that lose channels.
        return with_currents(segments.inst, names, data, kept)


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
