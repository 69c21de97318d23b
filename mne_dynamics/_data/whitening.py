"""Matching a recording with a noise covariance, and whitening it in space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_not_flat, check_option, list_names
from .picks import DATA_TYPES
from .subspace import (
    make_projector,
    numerical_rank,
    resolved_rank,
    scales_by_type,
    sorted_eigh,
)

Rank = str | dict[str, int] | None


@dataclass
class Whitener:
    """A map from channels to white components, projectors included."""

    names: list[str]
    matrix: np.ndarray  # (n_components, n_channels)
    colorer: np.ndarray  # (n_channels, n_components), a right inverse of matrix

    def rotated(self, rotation: np.ndarray) -> "Whitener":
        """Use the orthonormal columns of ``rotation`` as the components."""
        return Whitener(self.names, rotation.T @ self.matrix, self.colorer @ rotation)


def removes_reference(projs: Sequence[dict], names: list[str]) -> bool:
    """Tell whether projectors remove what all of some electrodes have in common."""
    return bool(np.abs(make_projector(projs, names).sum(axis=1)).max() < 1e-4)


def find_reference(
    flat: np.ndarray, names: Sequence[str], info: mne.Info
) -> np.ndarray:
    """Mark the one flat electrode, if an average reference will give it a signal."""
    eeg = np.equal(info.get_channel_types(channel_rows(info["ch_names"], names)), "eeg")
    waiting = [proj for proj in info["projs"] if not proj["active"]]
    if np.sum(flat & eeg) == 1:
        if removes_reference(waiting, np.array(names)[eeg].tolist()):
            return flat & eeg
    return np.zeros(len(names), bool)


def check_live(
    spread: np.ndarray,
    names: Sequence[str],
    info: mne.Info,
    allow_reference: bool = True,
) -> None:
    """Refuse channels whose ``spread`` is zero, but for the recording's reference."""
    if not spread.all():
        good = [name for name in info["ch_names"] if name not in info["bads"]]
        flat = [name for name, size in zip(names, spread, strict=True) if not size]
        checked_projector(info["projs"], good, flat)
    reference = allow_reference and find_reference(spread == 0, names, info)
    check_not_flat(spread + reference, names)


def checked_projector(
    projs: Sequence[dict], names: Sequence[str], needed: Sequence[str] | None = None
) -> np.ndarray:
    """Build a projector that must leave something of the ``needed`` channels."""
    projector = make_projector(projs, names)
    emptied = np.isclose(np.diag(projector), 0) & np.isin(names, needed or names)
    if emptied.any():
        raise ValueError(
            f"The projectors {list_names([proj['desc'] for proj in projs])} leave "
            f"nothing of {list_names(names, emptied)}, as they were made for more "
            "channels. Call apply_proj before picking channels, or del_proj."
        )
    return projector


def channel_rows(available: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """Find each of ``names`` among the ``available`` ones."""
    index = {name: position for position, name in enumerate(available)}
    if missing := [name for name in names if name not in index]:
        raise ValueError(
            f"The data lack the channels {list_names(missing)}, which the model "
            "uses. Fit again on the channels that both have."
        )
    return np.array([index[name] for name in names], int)


def fitted_rows(info: mne.Info, names: Sequence[str]) -> np.ndarray:
    """Find the channels of a fit in new data, where they must be good."""
    if bad := [name for name in names if name in info["bads"]]:
        raise ValueError(
            f"The channels {list_names(bad)} are bad here, but the model uses them. "
            "Interpolate them, or fit again with them marked bad."
        )
    return channel_rows(info["ch_names"], names)


def compensation_grade(info: mne.Info, names: Sequence[str]) -> int:
    """Read the CTF compensation grade, which is the upper half of a coil type."""
    used = set(names)
    coils = [ch["coil_type"] for ch in info["chs"] if ch["ch_name"] in used]
    return max((int(coil) >> 16 for coil in coils), default=0)


def check_compensation(
    info: mne.Info, names: Sequence[str], expected: int | None, owner: str = "the fit"
) -> None:
    """Refuse data at another compensation grade than a model's, if that is known."""
    meg = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    if not {info["ch_names"][row] for row in meg}.intersection(names):
        return
    if expected not in (None, grade := compensation_grade(info, names)):
        raise ValueError(
            f"The data have compensation grade {grade}, but {owner} has {expected}. "
            "Use apply_gradient_compensation, or compute it again."
        )


def check_same_compensation(info: mne.Info, fitted: mne.Info) -> None:
    """Refuse data at another compensation grade than the info of a fit."""
    names = fitted["ch_names"]
    check_compensation(info, names, compensation_grade(fitted, names))


def check_sfreq(info: mne.Info, sfreq: float) -> None:
    """Refuse data at another sampling rate than a fit's."""
    if not np.isclose(info["sfreq"], sfreq, rtol=1e-6):
        raise ValueError(
            f"The model was fitted at {sfreq:g} Hz, but the data have "
            f"{info['sfreq']:g} Hz. Resample them, or fit again."
        )


def check_projectors(matrix: np.ndarray, names: Sequence[str], info: mne.Info) -> None:
    """Refuse data whose projectors remove what the rows of a fitted matrix see."""
    change = matrix @ make_projector(info["projs"], names) - matrix
    if np.any(np.linalg.norm(change, axis=0) > 1e-3 * np.linalg.norm(matrix, axis=0)):
        raise ValueError(
            "The data have projectors that the fitted recording lacked. Fit again "
            "with the same projectors."
        )


def covariance_matrix(
    cov: mne.Covariance, names: Sequence[str], info: mne.Info | None = None
) -> np.ndarray:
    """Get the full matrix for some channels, of which ``info`` may name a reference."""
    rows = channel_rows(cov["names"], names)
    matrix = (np.diag(cov.data) if cov.data.ndim == 1 else cov.data)[np.ix_(rows, rows)]
    broken = ~(np.diag(matrix) > 0) | ~np.isfinite(matrix).all(axis=1)
    if info is not None:
        broken &= ~find_reference(np.diag(matrix) == 0, names, info)
    if broken.any():
        raise ValueError(
            f"The noise covariance is zero or NaN for {list_names(names, broken)}. "
            "Mark flat or broken channels bad and compute it again."
        )
    return matrix.astype(float)


def make_whitener(
    cov: mne.Covariance, info: mne.Info, names: list[str], rank: Rank = None
) -> Whitener:
    """Whiten all sensor types jointly.

    MNE's whitener treats MEG and EEG apart, which leaves them correlated.
    """
    projector = checked_projector([*info["projs"], *cov["projs"]], names)
    rows = channel_rows(info["ch_names"], names)
    types = np.array(info.get_channel_types())[rows]
    matrix = projector @ covariance_matrix(cov, names, info) @ projector.T
    scales = scales_by_type(np.diag(matrix), types.tolist())
    matrix /= np.outer(scales, scales)
    basis = signal_basis(
        matrix, types, requested_ranks(rank, info, names), rank != "full"
    )
    values, vectors = sorted_eigh(basis.T @ matrix @ basis)
    count = numerical_rank(values)
    basis, std = basis @ vectors[:, :count], np.sqrt(values[:count])
    whitener = (basis / std).T / scales @ projector
    return Whitener(names, whitener, scales[:, None] * basis * std)


def requested_ranks(rank: Rank, info: mne.Info, names: list[str]) -> dict[str, int]:
    """Turn MNE's ``rank`` argument into upper limits by sensor type."""
    if rank is None or rank == "full":
        return {}
    if isinstance(rank, dict):
        if not all(isinstance(n, int | np.integer) and n > 0 for n in rank.values()):
            raise ValueError(f"rank must hold positive integers, got {rank!r}.")
        for key in rank:
            check_option("A key of rank", key, ("meg", *DATA_TYPES))
        return rank
    if rank != "info":
        raise ValueError(f"rank must be None, 'info', 'full' or a dict, got {rank!r}.")
    blank: Any = mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    picked = blank.pick(names, verbose="error").info
    identity = mne.Covariance(np.eye(len(names)), names, [], [], 1, verbose=False)
    return mne.compute_rank(identity, "info", info=picked, verbose=False)


def signal_basis(
    matrix: np.ndarray, types: np.ndarray, limits: dict[str, int], resolved: bool
) -> np.ndarray:
    """Span a scaled covariance with orthonormal columns, one modality at a time.

    With ``resolved``, directions that hold only rounding error are left out.
    """
    if not {"mag", "grad"} & set(limits):
        types = np.where(np.isin(types, ["mag", "grad"]), "meg", types)
    blocks = []
    for kind in np.unique(types):
        rows = np.flatnonzero(types == kind)
        values, vectors = sorted_eigh(matrix[np.ix_(rows, rows)])
        count = resolved_rank(values) if resolved else numerical_rank(values)
        count = min(count, limits.get(kind, count))
        blocks.append(np.zeros((len(matrix), count)))
        blocks[-1][rows] = vectors[:, :count]
    return np.hstack(blocks)
