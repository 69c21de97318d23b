"""The sources and orientations that a user asks for, as MNE's source estimates."""

import os
from collections.abc import Callable
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_option
from .._inputs.head import Head, Rows

_CLASSES = dict(
    surface=(mne.SourceEstimate, mne.VectorSourceEstimate),
    volume=(mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    discrete=(mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    mixed=(mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
)


class Selection(Rows):
    """Rows that make a source estimate."""

    def __init__(
        self,
        src: mne.SourceSpaces,
        normals: np.ndarray,
        head: Head,
        pick_ori: str | None,
        label: Any,
    ) -> None:
        check_option("pick_ori", pick_ori, (None, "normal", "vector"))
        n_ori = head.frames.shape[1]
        self.vector, self.subject = pick_ori == "vector", _subject(src)
        self.vertices, kind = [part["vertno"] for part in src], src.kind
        sources: Any = slice(None)
        if label is not None:
            inside = region_mask(src, label)
            masks = np.split(inside, np.cumsum([len(v) for v in self.vertices])[:-1])
            self.vertices = [v[m] for v, m in zip(self.vertices, masks, strict=True)]
            sources = np.flatnonzero(inside)
            if isinstance(label, mne.Label | mne.BiHemiLabel):
                self.vertices, kind = self.vertices[:2], "surface"
        if pick_ori == "normal" and n_ori == 3 and kind != "surface":
            raise ValueError(
                f"pick_ori='normal' needs a surface source space, got a {kind} one. "
                "Use None or 'vector'."
            )
        self.cls = _CLASSES[kind][self.vector]
        self.n_sources = sum(map(len, self.vertices))
        directions = None
        if pick_ori == "normal" and n_ori == 3:
            directions = normals[sources, None]
        elif self.vector and n_ori == 1:
            directions = normals[sources, :, None]
        super().__init__(head, sources, directions)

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


def for_labels(function: Callable[[Any], Any], label: Any) -> Any:
    """Call a function on a label, or on each of a list of them.

    Vertex numbers, a mask and a pair (atlas, name) are one label, even as a list.
    """
    if not isinstance(label, list | tuple) or _is_atlas(label):
        return function(label)
    if not len(label):
        raise ValueError("label is an empty list: give one label or more.")
    if all(isinstance(each, int | np.integer | np.bool_) for each in label):
        return function(label)
    return [function(each) for each in label]


def _is_atlas(label: Any) -> bool:
    first = label[0] if len(label) == 2 else None
    return isinstance(first, os.PathLike) or (isinstance(first, str) and "." in first)


def _subject(src: mne.SourceSpaces) -> str | None:
    return src[0].get("subject_his_id")


def region_mask(src: mne.SourceSpaces, label: Any) -> np.ndarray:
    """Tell which sources lie in a region, which must hold some."""
    if not (inside := in_region(src, label)).any():
        name = repr(label.name) if hasattr(label, "name") else "the label"
        raise ValueError(f"No source lies in {name}: use a larger label.")
    return inside


def in_region(src: mne.SourceSpaces, label: Any) -> np.ndarray:
    """Tell which sources lie in a region."""
    if isinstance(label, mne.Label | mne.BiHemiLabel):
        return _on_surface(src, label)
    if isinstance(label, str | tuple | list | np.ndarray):
        return _in_volume(src, label)
    raise TypeError(
        "label must be an mne.Label or, in a volume, a name, a pair (atlas, "
        f"name), vertex numbers or a mask, got {type(label).__name__}."
    )


def label_list(labels: Any) -> tuple[list, list[str]]:
    """Give one label or several as a list, with their names or else their numbers."""
    found: list = []
    for_labels(found.append, labels)
    names = (
        getattr(one, "name", one[1] if isinstance(one, tuple) else one) for one in found
    )
    return found, [
        n if isinstance(n, str) and n else str(k) for k, n in enumerate(names)
    ]


def _on_surface(src: mne.SourceSpaces, label: Any) -> np.ndarray:
    if src.kind not in ("surface", "mixed"):
        raise ValueError(f"label needs a surface source space, got a {src.kind}.")
    if None not in (label.subject, _subject(src)) and label.subject != _subject(src):
        raise ValueError(
            f"The label is of {label.subject!r} but the sources are of "
            f"{_subject(src)!r}. Morph the label first."
        )
    halves = [label.lh, label.rh] if label.hemi == "both" else [label]
    inside = {("lh", "rh").index(half.hemi): half.vertices for half in halves}
    return np.concatenate(
        [np.isin(part["vertno"], inside.get(k, [])) for k, part in enumerate(src)]
    )


def _in_volume(src: mne.SourceSpaces, label: Any) -> np.ndarray:
    vertices = [part["vertno"] for part in src]
    sizes, numbers = [len(each) for each in vertices], np.concatenate(vertices)
    in_volume = np.repeat([part["type"] != "surf" for part in src], sizes)
    if not in_volume.any():
        raise TypeError(
            f"On a surface, label must be an mne.Label, got {type(label).__name__}."
        )
    if isinstance(label, str):
        names = [part.get("seg_name") for part in src]
        check_option("label", label, [name for name in names if name])
        return np.repeat([name == label for name in names], sizes)
    if _is_atlas(label):
        if src.kind != "volume":
            raise ValueError(f"An atlas needs a volume source space, got a {src.kind}.")
        order = np.arange(len(numbers), dtype=float)[:, None]
        every = mne.VolSourceEstimate(order, vertices, 0, 1, _subject(src))
        return np.isin(order, every.in_label(label[1], label[0], src).data)[:, 0]
    values = np.asarray(label)
    if values.dtype == bool and values.shape == numbers.shape:
        return values
    if values.dtype.kind not in "iu" or not np.isin(values, numbers[in_volume]).all():
        raise ValueError(
            f"label must be a mask of the {len(numbers)} sources, or vertex numbers "
            "of the volume, as in stc.vertices."
        )
    return in_volume & np.isin(numbers, values)
