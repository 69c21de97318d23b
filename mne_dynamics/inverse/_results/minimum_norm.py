"""The learned prior as MNE's own inverse operator.

MNE's kernel is S C' (C S C' + λ² R)⁻¹. It gets the noise R that was learned in a band,
and S = λ² times the learned variances, so that λ² = 1/9 gives the model's own gain.
"""

from typing import Any

import mne
import numpy as np

from ..._data.subspace import numerical_rank, scales_by_type
from ..._data.whitening import channel_rows
from ..._utils.linalg import invert
from .fitted import Fitted

_LAMBDA2 = 1 / 9  # MNE's default, for an SNR of 3


def _info(fitted: Fitted) -> mne.Info:
    """Describe the channels in use, from the forward solution's record of them."""
    known = fitted.forward["info"]
    rows = channel_rows(known["ch_names"], fitted.channels)
    types = [mne.channel_type(known, row) for row in rows]
    info = mne.create_info(fitted.channels, fitted.timing.sfreq, types)
    for channel, row in zip(info["chs"], rows, strict=True):
        channel.update(known["chs"][row])
    blank = mne.EvokedArray(np.zeros((len(rows), 1)), info)
    return (blank.set_eeg_reference(projection=True) if "eeg" in types else blank).info


def _noise(fitted: Fitted, widths: np.ndarray, info: mne.Info) -> tuple[Any, dict]:
    """Get the covariance of the sensors' noise in a band, and its rank."""
    rhythms, levels = fitted.stationary.rhythms, fitted.parameters.noise
    m, variances = rhythms.m, rhythms.spectra @ widths @ rhythms.q
    seen = np.tensordot(widths, invert(rhythms.precisions), 1)
    seen -= fitted.head.sensor_cov(variances)[:m, :m]
    # The components in which no source shows have the spectrum of the last that does.
    noise = np.diag(levels * seen[-1, -1] / levels[m - 1])
    noise[:m, :m] = seen
    colorer = fitted.whitener.colorer[
        channel_rows(fitted.whitener.names, info.ch_names)
    ]
    cov = mne.Covariance(
        colorer @ noise @ colorer.T, info.ch_names, [], info["projs"], 1
    )
    types = info.get_channel_types()
    scaled = colorer / scales_by_type(np.sum(colorer**2, axis=1), types)[:, None]
    kinds = np.where(np.equal(types, "eeg"), "eeg", "meg")
    return cov, {
        str(kind): numerical_rank(np.linalg.svdvals(scaled[kinds == kind]) ** 2)
        for kind in np.unique(kinds)
    }


def make_operator(fitted: Fitted, widths: np.ndarray) -> Any:
    """Make the operator for bins of some ``widths``."""
    head, model, info = fitted.head, fitted.stationary, _info(fitted)
    cov, rank = _noise(fitted, widths, info)
    fixed, sizes = head.frames.shape[1] == 1, np.sum(head.frames**2, axis=(1, 2))
    evoked = model.evoked.currents**2 @ model.evoked.spectra @ widths
    variances = model.rhythms.spectra @ widths @ model.rhythms.q
    variances += evoked.reshape(len(sizes), -1).sum(axis=1) / sizes
    # The variance along the normal is 1, and the rest of a source's is tangential.
    loose = 0.0 if fixed else float(np.clip((sizes.min() - 1) / 2, 0, 1))
    forward = fitted.forward.copy()
    if forward["nsource"] < forward["sol"]["ncol"]:
        mne.convert_forward_solution(forward, fixed or loose < 1, fixed, copy=False)

    # MNE has no argument for a prior, so it is moved into the lead field and back.
    relative = np.repeat(variances / variances.mean(), head.frames.shape[1])
    forward["sol"]["data"] = forward["sol"]["data"] * np.sqrt(relative)
    kinds = dict(surf="surface", vol="volume", discrete="discrete")
    looseness = {kinds[part["type"]]: 1.0 for part in forward["src"]}
    looseness["discrete" if forward["src"].kind == "discrete" else "surface"] = loose
    looseness = {
        kinds[part["type"]]: looseness[kinds[part["type"]]] for part in forward["src"]
    }
    operator = mne.minimum_norm.make_inverse_operator(
        info, forward, cov, loose=looseness, depth=None, rank=rank
    )
    scale = _LAMBDA2 * variances.mean() / operator["source_cov"]["data"].max()
    operator["source_cov"]["data"] *= scale * relative
    operator["sing"] *= np.sqrt(scale)
    return operator
