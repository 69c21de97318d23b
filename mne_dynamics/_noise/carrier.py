"""The model behind an mne.Covariance, for data that it is to describe."""

from collections.abc import Callable, Sequence

import mne
import numpy as np

from .._data.whitening import channel_rows, check_projectors, covariance_matrix
from .structure import Structure


class Structured(mne.Covariance):
    """A covariance that carries a model, which MNE's functions know nothing of."""

    _structure: Structure


def known_channels(cov: Structured) -> list[str]:
    """List the present channels of the model, unless that has become stale."""
    structure = cov._structure
    known = [name for name in cov["names"] if name in structure.names]
    extra = set(cov["names"]) - set(known) - set(cov["bads"])
    rows = channel_rows(structure.names, known)
    change = covariance_matrix(cov, known) - structure.marginal[np.ix_(rows, rows)]
    std = np.sqrt(np.diag(structure.marginal)[rows])
    if extra or np.any(abs(change) > 1e-6 * np.outer(std, std)):
        raise ValueError(
            "The spatial covariance was changed after the temporal model was "
            "fitted, so the two no longer agree. Compute it again, or use "
            "to_covariance() for the spatial part alone."
        )
    return known


def structure_for(cov: Structured, info: mne.Info, names: Sequence[str]) -> Structure:
    """Get the model for some channels of data, if it describes them."""
    known_channels(cov)
    structure = cov._structure.on(names, cov["projs"])
    structure.check_info(info, names)
    check_projectors(structure.model.unmixing, names, info)
    return structure


def temporal_structure(
    cov: mne.Covariance, info: mne.Info, names: Sequence[str]
) -> Structure | None:
    """Get the same for any covariance, or None if it says nothing of time."""
    if not isinstance(cov, Structured):
        return None
    cov._structure.check_info(info, names)
    if cov._structure.settings["model"] in ("diagonal", "spatial"):
        return None
    return structure_for(cov, info, names)


def band_covariances(
    cov: mne.Covariance, info: mne.Info, names: Sequence[str], matrix: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray] | None:
    """Give the covariance of ``matrix @ channels`` in bands, unless white in time.

    The function takes frequencies in cycles a sample, and (n_bands, n_freqs) weights.
    """
    if not isinstance(cov, Structured):
        return None
    structure, model = cov._structure, cov._structure.model
    channel_rows(known_channels(cov), names)
    structure.check_info(info, names)
    if structure.settings["temporal"] == "white":
        return None
    patterns = matrix @ model.mixing[channel_rows(structure.names, names)]

    def covariances(freqs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        spectra = np.array([temporal.spectrum(freqs) for temporal in model.temporal])
        return patterns * (weights @ spectra.T)[:, None, model.groups] @ patterns.T

    return covariances
