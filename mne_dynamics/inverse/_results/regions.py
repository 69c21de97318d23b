"""One signed signal for each region, by an instantaneous filter.

The currents are estimated from the present sample alone, W y with W = S C' Σ⁻¹, under
the model's covariances over all frequencies. A region's signal is their first principal
component under the same model, so it does not depend on the data that are filtered.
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
from .._inputs.head import Rows
from .fitted import Fitted
from .selection import label_list, region_mask

# A region is hardly seen if its best source has less than this share of the power that
# the best of all has at the sensors. In whole-head MEG the deepest parcel has 0.04.
_UNSEEN = 0.005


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
