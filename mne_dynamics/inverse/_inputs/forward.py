"""From a forward solution to the model's arrays."""

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from ..._data.cortex import source_positions
from ..._data.montage import lead_field
from ..._data.subspace import sorted_eigh
from ..._data.whitening import Whitener
from ..._utils.checks import check_number, check_option
from .averages import sensor_mixing
from .head import Head

# Looser than MNE's 0.2, as a patch between grid points has another normal than they.
_AUTO_LOOSE = 0.6
_DEPTH_LIMIT = 100.0  # the range of power that depth weighting makes up for


def _is_fixed(forward: mne.Forward) -> bool:
    return bool(forward["source_ori"] == FIFF.FIFFV_MNE_FIXED_ORI)


def normals(forward: mne.Forward) -> np.ndarray:
    """Get each source's normal, averaged over its cortical patch as MNE does."""
    if _is_fixed(forward):
        return forward["source_nn"].astype(float)
    if forward["surf_ori"]:
        return forward["source_nn"][2::3].astype(float)
    # MNE's conversion would copy the whole forward solution for these.
    return np.vstack([source_normals(part) for part in forward["src"]])


def source_normals(part: dict) -> np.ndarray:
    """Get the normals of one part of a source space. Those of a volume point up."""
    if part["type"] == "vol":
        return np.tile([0.0, 0, 1], (len(part["vertno"]), 1))
    axes = part["nn"][part["vertno"]].astype(float)
    if part.get("patch_inds") is not None:
        for axis, patch in zip(axes, part["patch_inds"], strict=False):
            axis[:] = part["nn"][part["pinfo"][patch]].sum(axis=0)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True).clip(1e-30)


def source_gain(forward: mne.Forward, whitener: Whitener) -> np.ndarray:
    """Whiten the lead field, as (n_sources, 1 or x, y and z, n_components)."""
    gain = whitener.matrix @ lead_field(forward, whitener.names)
    gain = gain.T.reshape(forward["nsource"], -1, len(gain))
    return (
        gain if _is_fixed(forward) else forward["source_nn"].reshape(-1, 3, 3).mT @ gain
    )


def _looseness(forward: mne.Forward, loose: float | str | dict) -> np.ndarray:
    """Give each source its tangential over its normal variance."""
    src = forward["src"]
    oriented: tuple[str, ...]
    if isinstance(loose, dict):
        kind = "discrete" if src.kind == "discrete" else "surface"
        if any(value != 1 for key, value in loose.items() if key != kind):
            raise ValueError(f"loose must be 1 for all but {kind!r}, got {loose}.")
        loose = loose.get(kind, 1.0)
    if isinstance(loose, str):
        check_option("loose", loose, ("auto",))
        oriented, value = ("surf",), 0 if _is_fixed(forward) else _AUTO_LOOSE
    else:
        oriented = ("surf", "discrete") if src.kind == "discrete" else ("surf",)
        value = check_number("loose", loose, 0, 1)
        if src.kind == "volume" and value < 1:
            raise ValueError(
                f"A volume has no normals, so loose must be 1 or 'auto', got {loose}."
            )
    if _is_fixed(forward):
        if value:
            raise ValueError(
                f"loose={loose} needs free orientations, but the forward solution's "
                "are fixed. Use loose=0, or the forward solution as it was computed."
            )
        return np.zeros(forward["nsource"])
    values = [value if part["type"] in oriented else 1.0 for part in src]
    return np.repeat(values, [len(part["vertno"]) for part in src])


def source_spacing(src: mne.SourceSpaces) -> float:
    """Measure the typical distance from a source to the ring of its neighbours."""
    points = source_positions(src)
    if len(points) < 2:
        return 1.0
    nearest = KDTree(points).query(points, min(5, len(points)))[0][:, 1:]
    return float(np.median(nearest)) or 1.0


def make_head(
    forward: mne.Forward,
    info: mne.Info,
    whitener: Whitener,
    loose: float | str | dict,
    depth: float | None,
) -> tuple[Head, Whitener]:
    """Build the fixed part of the model, on the components that suit it.

    Free sources have Cartesian states, so that coupling joins like directions.
    """
    looseness = _looseness(forward, loose)
    exponent = 0 if depth is None else check_number("depth", depth, 0, 1)
    n_sources = len(looseness)
    gain = source_gain(forward, whitener)
    if not np.isfinite(gain).all() or not gain.any():
        raise ValueError(
            "The forward solution is zero or holds NaN. Check that the sources lie "
            "inside the head model, and compute it again."
        )
    power = np.sum(gain**2, axis=(1, 2))
    weights = np.maximum(power / np.median(power[power > 0]), _DEPTH_LIMIT**-0.5)
    weights **= -exponent
    frames = np.tile(np.eye(gain.shape[1]), (n_sources, 1, 1))
    if not _is_fixed(forward):
        if not looseness.any():
            gain, frames = normals(forward)[:, None] @ gain, frames[:, :1, :1]
        elif looseness.min() < 1:
            axes, root = normals(forward), np.sqrt(looseness)[:, None, None]
            frames = root * frames + (1 - root) * axes[:, :, None] * axes[:, None]
    head = Head(
        gain=gain.reshape(-1, gain.shape[2]).T,
        frames=frames,
        depth=weights / weights.mean(),
        points=source_positions(forward["src"]),
        spacing=source_spacing(forward["src"]),
    )
    # Sources show most in the first components: over the noise, or at the sensors,
    # where whitening may have played their broadest patterns down.
    values, rotation = sorted_eigh(head.sensor_cov(head.depth))
    at_sensors = values * np.sum(
        (sensor_mixing(whitener, info) @ rotation) ** 2, axis=0
    )
    shares = values / values.sum() + at_sensors / at_sensors.sum()
    rotation = rotation[:, np.argsort(-shares, kind="stable")]
    head.gain = (head.gain.T @ rotation).T
    return head, whitener.rotated(rotation)
