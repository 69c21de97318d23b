"""From a forward solution to the model's arrays, and back to source estimates."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._shared.checks import check_number, check_option, check_type
from .._shared.cortex import source_distances, source_positions, source_spacing
from .._shared.subspace import sorted_eigh
from .._shared.whitening import Whitener, channel_rows
from ._model import Head
from ._transition import REACH, make_kernels

# Looser than MNE's 0.2, as a patch between grid points has another normal than they.
_AUTO_LOOSE = 0.6
_AUTO_SCALES = (0.4, 0.8)  # times the spacing of the sources
_DEPTH_LIMIT = 100.0  # the range of power that depth weighting makes up for

_CLASSES = dict(
    surface=(mne.SourceEstimate, mne.VectorSourceEstimate),
    volume=(mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    discrete=(mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    mixed=(mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
)


def _is_fixed(forward: mne.Forward) -> bool:
    return bool(forward["source_ori"] == FIFF.FIFFV_MNE_FIXED_ORI)


def _normals(forward: mne.Forward) -> np.ndarray:
    """Get each source's normal, averaged over its cortical patch as MNE does."""
    if _is_fixed(forward):
        return forward["source_nn"].astype(float)
    if not forward["surf_ori"]:
        forward = mne.convert_forward_solution(forward, surf_ori=True, verbose=False)
    return forward["source_nn"][2::3].astype(float)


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


def _length_scales(scales: Any, spacing: float) -> np.ndarray:
    if isinstance(scales, str):
        check_option("length_scales", scales, ("auto",))
        return spacing * np.array(_AUTO_SCALES)
    return np.array(
        [
            check_number("length_scales (in metres)", scale, 0, 0.1, strict=True)
            for scale in np.ravel(scales).tolist()
        ]
    )


def make_head(
    forward: mne.Forward,
    whitener: Whitener,
    loose: float | str | dict,
    depth: float | None,
    length_scales: Any,
) -> tuple[Head, Whitener]:
    """Build the fixed part of the model, on the components that suit it.

    Free sources have Cartesian states, so that coupling joins like directions.
    """
    looseness = _looseness(forward, loose)
    exponent = 0 if depth is None else check_number("depth", depth, 0, 1)
    n_sources = len(looseness)
    rows = channel_rows(forward["sol"]["row_names"], whitener.names)
    gain = whitener.matrix @ forward["sol"]["data"][rows]
    if not np.isfinite(gain).all() or not gain.any():
        raise ValueError(
            "The forward solution is zero or holds NaN. Check that the sources lie "
            "inside the head model, and compute it again."
        )
    gain = gain.T.reshape(n_sources, -1, len(gain))
    power = np.sum(gain**2, axis=(1, 2))
    weights = np.maximum(power / np.median(power[power > 0]), _DEPTH_LIMIT**-0.5)
    weights **= -exponent
    frames = np.tile(np.eye(gain.shape[1]), (n_sources, 1, 1))
    if not _is_fixed(forward):
        gain = forward["source_nn"].reshape(-1, 3, 3).swapaxes(1, 2) @ gain
        if not looseness.any():
            gain, frames = _normals(forward)[:, None] @ gain, frames[:, :1, :1]
        elif looseness.min() < 1:
            normals, root = _normals(forward), np.sqrt(looseness)[:, None, None]
            frames = root * frames + (1 - root) * normals[:, :, None] * normals[:, None]
    spacing = source_spacing(forward["src"])
    scales = _length_scales(length_scales, spacing)
    distances = source_distances(forward["src"], REACH * scales.max(initial=0))
    head = Head(
        gain.reshape(-1, gain.shape[2]).T,
        frames,
        weights / weights.mean(),
        make_kernels(distances, scales),
        source_positions(forward["src"]),
        spacing,
    )
    rotation = sorted_eigh(head.sensor_cov(head.depth))[1]
    head.gain = (head.gain.T @ rotation).T
    return head, whitener.rotated(rotation)


class Selection:
    """The sources and orientations that a user asks for."""

    def __init__(
        self, forward: mne.Forward, head: Head, pick_ori: str | None, label: Any
    ) -> None:
        check_option("pick_ori", pick_ori, (None, "normal", "vector"))
        src, self.n_ori = forward["src"], head.frames.shape[1]
        self.vector = pick_ori == "vector"
        self.subject = src[0].get("subject_his_id")
        self.vertices = [part["vertno"] for part in src]
        self.sources: Any = slice(None)
        kind = src.kind
        if label is not None:
            self._restrict(src, label)
            kind = "surface"
        if pick_ori == "normal" and self.n_ori == 3 and kind != "surface":
            raise ValueError(
                f"pick_ori='normal' needs a surface source space, got a {kind} one. "
                "Use None or 'vector'."
            )
        self.cls = _CLASSES[kind][self.vector]
        self.n_sources = sum(map(len, self.vertices))
        self.directions = None
        if pick_ori == "normal" and self.n_ori == 3:
            self.directions = _normals(forward)[self.sources, None]
        elif self.vector and self.n_ori == 1:
            self.directions = _normals(forward)[self.sources, :, None]

    def _restrict(self, src: mne.SourceSpaces, label: Any) -> None:
        check_type("label", label, (mne.Label, mne.BiHemiLabel), "an mne.Label")
        if src.kind not in ("surface", "mixed"):
            raise ValueError(f"label needs a surface source space, got a {src.kind}.")
        if None not in (label.subject, self.subject) and label.subject != self.subject:
            raise ValueError(
                f"The label is of {label.subject!r} but the sources are of "
                f"{self.subject!r}. Morph the label first."
            )
        parts = [label.lh, label.rh] if label.hemi == "both" else [label]
        inside = {part.hemi: part.vertices for part in parts}
        masks = [
            np.isin(vertices, inside.get(hemi, []))
            for vertices, hemi in zip(self.vertices, ("lh", "rh"), strict=False)
        ]
        self.sources = np.flatnonzero(np.concatenate(masks))
        self.vertices = [v[m] for v, m in zip(self.vertices, masks, strict=False)]
        if not len(self.sources):
            raise ValueError(f"No source lies in {label.name!r}: use a larger label.")

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Select from (n_states, n) states the rows of the result."""
        n_columns = states.shape[1]
        states = states.reshape(-1, self.n_ori, n_columns)[self.sources]
        if self.directions is not None:
            states = self.directions @ states
        return states.reshape(-1, n_columns)

    def pool(self, variances: np.ndarray) -> np.ndarray:
        """Give each row the summed variance of its source."""
        pooled = variances.reshape(self.n_sources, -1).sum(axis=1)
        return np.repeat(pooled, len(variances) // self.n_sources)

    def shape(self, n_times: int) -> tuple[int, ...]:
        """Give the shape of an estimate's data."""
        return (self.n_sources, *[3] * self.vector, n_times)

    def combine(self, rows: np.ndarray) -> np.ndarray:
        """Turn (n_rows, n_times) rows into an estimate's data."""
        rows = rows.reshape(self.n_sources, -1, rows.shape[1])
        if self.vector:
            return rows
        if rows.shape[1] == 1:
            return rows[:, 0]
        return np.sqrt(np.einsum("sot,sot->st", rows, rows))

    def wrap(self, data: np.ndarray, tmin: float, sfreq: float) -> Any:
        """Make the source estimate."""
        vertices = [part.copy() for part in self.vertices]
        return self.cls(data, vertices, tmin, 1 / sfreq, self.subject)
