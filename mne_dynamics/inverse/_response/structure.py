"""What a structured noise covariance says of each band."""

import mne
import numpy as np

from ..._data.whitening import Whitener, channel_rows
from ...covariance import StructuredNoiseCovariance
from .noise import Structure


def band_covariances(
    cov: mne.Covariance, whitener: Whitener, info: mne.Info
) -> Structure | None:
    """Give the covariance of the components in bands, unless cov is white in time."""
    if not isinstance(cov, StructuredNoiseCovariance):
        return None
    structure = cov._structure
    channel_rows(cov._known(), whitener.names)
    structure.check_info(info, whitener.names)
    if structure.settings["temporal"] == "white":
        return None
    model = structure.model
    patterns = (
        whitener.matrix @ model.mixing[channel_rows(structure.names, whitener.names)]
    )

    def covariances(freqs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        spectra = np.array([temporal.spectrum(freqs) for temporal in model.temporal])
        return patterns * (weights @ spectra.T)[:, None, model.groups] @ patterns.T

    return covariances
