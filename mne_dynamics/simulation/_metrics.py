"""How well a source estimate matches the truth."""

from typing import Any

import mne
import numpy as np
from scipy.spatial.distance import cdist

from .._data.cortex import source_positions
from ._evoked import EvokedSimulation


def score_localization(
    stc: Any, forward: mne.Forward, simulation: EvokedSimulation
) -> dict[str, float]:
    """Compare a source estimate with the simulated truth.

    Parameters
    ----------
    stc : mne.SourceEstimate | mne.VectorSourceEstimate
        The estimate, on the times of the simulated epochs. It may be sparse.
    forward : mne.Forward
        The forward solution that gave the estimate.
    simulation : EvokedSimulation
        The truth.

    Returns
    -------
    scores : dict
        ``"peak_error"`` is the distance in metres from a patch's centre to the
        strongest source that lies nearest to it, averaged over patches.
        ``"worst_error"`` is the largest such distance, with each patch judged
        while it is above half its own peak.
        ``"dispersion"`` is the energy-weighted RMS distance in metres from the
        sources to the nearest centre. ``"roc_area"`` says how well energy picks
        out the sources within 15 mm of a centre. ``"correlation"`` compares the
        magnitude of a patch's current with that of its strongest source.

    Notes
    -----
    Energy is summed over the samples at which some patch is above half its
    peak. Where an estimate is zero all around a patch, every source there ties
    for the peak, and the error is their mean distance.
    """
    from sklearn.metrics import roc_auc_score

    truth = np.abs(simulation.time_courses)
    if not truth.any():
        raise ValueError("The simulation holds no response to score: use snr > 0.")
    src = forward["src"]
    data = stc.copy().expand([part["vertno"] for part in src]).data
    size = np.linalg.norm(data, axis=1) if data.ndim == 3 else np.abs(data)
    active = truth > truth.max(axis=1, keepdims=True) / 2
    energy = np.sum(size[:, active.any(axis=0)] ** 2, axis=1)
    distances = cdist(source_positions(src), simulation.centers)
    nearest, distance = distances.argmin(axis=1), distances.min(axis=1)
    errors, own_errors, correlations = [], [], []
    for patch, current in enumerate(truth):
        cell = np.flatnonzero(nearest == patch)
        peaks = cell[energy[cell] == energy[cell].max()]
        errors.append(distance[peaks].mean())
        own = np.sum(size[np.ix_(cell, active[patch])] ** 2, axis=1)
        own_errors.append(distance[cell[own == own.max()]].mean())
        found = size[peaks[0]]
        correlations.append(np.corrcoef(found, current)[0, 1] if np.ptp(found) else 0)
    weights = energy if energy.any() else None
    return dict(
        peak_error=float(np.mean(errors)),
        dispersion=float(np.sqrt(np.average(distance**2, weights=weights))),
        roc_area=float(roc_auc_score(distance <= max(0.015, distance.min()), energy)),
        correlation=float(np.mean(correlations)),
        worst_error=float(np.max(own_errors)),
    )
