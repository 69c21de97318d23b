"""A noise model on named channels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from .._ar.temporal import Temporal
from .._data.subspace import make_projector, numerical_rank, sorted_eigh
from .._data.whitening import channel_rows, check_compensation, check_sfreq
from .model import NoiseModel, from_unmixing
from .subset import seen_through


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
        if self.compensation is not None:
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
            model = replace(
                model, unmixing=model.unmixing[:, rows], mixing=model.mixing[rows]
            )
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
    model = from_unmixing(
        np.diag(values[:rank] ** -0.5), np.zeros(rank, int), [temporal]
    )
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
    return replace(
        model,
        unmixing=model.unmixing[order],
        mixing=model.mixing[:, order],
        groups=groups[order],
    )
