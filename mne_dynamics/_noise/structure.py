"""A noise model on named channels, and the mne.Covariance that holds it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from .._ar.temporal import Temporal
from .._data.subspace import make_projector, numerical_rank, sorted_eigh
from .._data.whitening import (
    channel_rows,
    check_compensation,
    check_projectors,
    check_sfreq,
    covariance_matrix,
)
from .model import NoiseModel, from_unmixing, seen_through


@dataclass
class Structure:
    """A noise model on named channels."""

    model: NoiseModel
    names: list[str]
    marginal: np.ndarray  # the spatial covariance with which the model was fitted
    scales: np.ndarray  # (n_channels,), which make the sensor types comparable
    centered: bool  # whether it describes only differences between samples
    sfreq: float | None  # None if it is white in time
    window: tuple[float, float] | None
    settings: dict[str, Any]
    compensation: int | None = None
    selection: list[dict[str, Any]] = field(default_factory=list)  # the candidates

    def check_info(self, info: mne.Info, names: Sequence[str]) -> None:
        """Refuse data at another sampling rate or compensation grade."""
        check_compensation(info, names, self.compensation)
        if self.sfreq is not None and self.settings["temporal"] != "white":
            check_sfreq(info, self.sfreq)

    def on(self, names: Sequence[str], projs: Sequence[dict] = ()) -> "Structure":
        """Reorder the channels, or keep some of them.

        As in MNE's whitening, ``projs`` then act anew on the channels that are left.
        """
        rows, model = channel_rows(self.names, names), self.model
        scales = self.scales[rows]
        if len(rows) == len(self.names):
            unmixing, mixing = model.unmixing[:, rows], model.mixing[rows]
            model = replace(model, unmixing=unmixing, mixing=mixing)
        else:
            projector = make_projector(projs, names)
            mixing = projector @ model.mixing[rows]
            model = from_patterns(mixing, scales, model.groups, model.temporal)
            model.unmixing = model.unmixing @ projector
        marginal = self.marginal[np.ix_(rows, rows)]
        return replace(
            self, model=model, names=list(names), marginal=marginal, scales=scales
        )


def embed(
    model: NoiseModel, to_axes: np.ndarray, axes: np.ndarray, scales: np.ndarray
) -> NoiseModel:
    """Carry a model from orthonormal axes of the scaled sensors to the channels."""
    mixing = axes @ model.mixing
    signs = np.sign(mixing[abs(mixing).argmax(axis=0), np.arange(mixing.shape[1])])
    return replace(
        model,
        unmixing=signs[:, None] * (model.unmixing @ to_axes),
        mixing=scales[:, None] * mixing * signs,
        log_volume=float(model.log_volume + np.sum(axes**2, axis=1) @ np.log(scales)),
    )


def one_pair(matrix: np.ndarray, scales: np.ndarray, temporal: Temporal) -> NoiseModel:
    """Make the Kronecker product of a spatial and a temporal covariance."""
    values, axes = sorted_eigh(matrix / np.outer(scales, scales))
    rank = numerical_rank(values)
    unmixing = np.diag(values[:rank] ** -0.5)
    model = from_unmixing(unmixing, np.zeros(rank, int), [temporal])
    return embed(model, axes[:, :rank].T / scales, axes[:, :rank], scales)


def from_patterns(
    patterns: np.ndarray,
    scales: np.ndarray,
    groups: np.ndarray,
    temporal: list[Temporal],
) -> NoiseModel:
    """Model components whose patterns may outnumber the dimensions that they span."""
    if len(temporal) == 1:
        return one_pair(patterns @ patterns.T, scales, temporal[0])
    axes, sizes, seen = np.linalg.svd(patterns / scales[:, None], full_matrices=False)
    rank = numerical_rank(sizes**2)
    unmixing, groups, temporal = seen_through(seen[:rank], groups, temporal)
    model = from_unmixing(unmixing / sizes[:rank], groups, temporal)
    model = embed(model, axes[:, :rank].T / scales, axes[:, :rank], scales)
    order = np.argsort(-np.linalg.norm(model.mixing / scales[:, None], axis=0))
    model.unmixing, model.mixing = model.unmixing[order], model.mixing[:, order]
    return replace(model, groups=groups[order])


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
