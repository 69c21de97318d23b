"""Focal sources in the coordinates and the terms that a paper prints."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._data.cortex import source_positions
from ..._utils.checks import check_option, check_type
from ..._utils.limits import MAX_COUNT
from .selection import in_region, label_list
from .sources import CREDIBLE, SourceList


def in_mri_frame(
    src: mne.SourceSpaces, forward: mne.Forward
) -> tuple[mne.SourceSpaces, mne.Transform]:
    """Take a source space to its MRI's frame, and give the transform from the head."""
    trans = mne.transforms.invert_transform(forward["mri_head_t"])
    if src[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        return src, trans
    parts = [
        part
        | dict(rr=mne.transforms.apply_trans(trans, part["rr"]))
        | dict(nn=mne.transforms.apply_trans(trans, part["nn"], move=False))
        for part in src
    ]
    return mne.SourceSpaces(parts, src.info), trans


def mri_positions(
    found: SourceList, src: mne.SourceSpaces, trans: mne.Transform
) -> np.ndarray:
    """Get the sources' (n_found, 3) positions in a source space in the MRI's frame."""
    points = [source.point for source in found.sources]
    offsets = _head_positions(found) - found.points[points]
    turned = mne.transforms.apply_trans(trans, offsets, move=False)
    return source_positions(src)[points] + turned


def _head_positions(found: SourceList) -> np.ndarray:
    return np.reshape([source.position for source in found.sources], (-1, 3))


def radii(found: SourceList, level: float) -> np.ndarray:
    """Get the distance from each position that holds ``level`` of its posterior."""
    return np.array(
        [
            np.quantile(
                np.linalg.norm(found.points - source.position, axis=1),
                level,
                weights=source.probabilities,
                method="inverted_cdf",
            )
            for source in found.sources
        ]
    )


def read_pvalues(name: str, p: Any, src: mne.SourceSpaces, times: Any) -> np.ndarray:
    """Get a result of test_response at some times, and 1 outside its own."""
    kinds = mne.SourceEstimate, mne.VolSourceEstimate, mne.MixedSourceEstimate
    check_type(name, p, kinds, "a result of test_response")
    same = np.array_equal(
        np.concatenate(p.vertices), np.concatenate([part["vertno"] for part in src])
    )
    same &= np.isclose(p.tstep, times[1] - times[0])
    if not same or not np.all((p.data * (MAX_COUNT + 2) > 1) & (p.data <= 1)):
        raise ValueError(
            f"{name} must hold a p-value for every source and sample of this fit. Pass "
            "the result of its test_response as it is."
        )
    columns = np.round((times - p.tmin) / p.tstep).astype(int)
    inside = (columns >= 0) & (columns < len(p.times))
    return np.where(inside, p.data.take(columns, axis=1, mode="clip"), 1)


def source_pvalues(found: SourceList, pvalues: np.ndarray) -> np.ndarray:
    """Get each source's least p-value at each time, where it most probably lies.

    That is down to half its peak. A whole credible region can hold other sources.
    """
    each = (source.probabilities for source in found.sources)
    result = [pvalues[p >= p.max() / 2].min(axis=0) for p in each]
    return np.reshape(result, (-1, len(found.times)))


def _in_mni(points: np.ndarray, subject: Any, subjects_dir: Any) -> np.ndarray:
    if subject is None:
        raise ValueError(
            "frame='mni' needs the source space of a FreeSurfer subject. Use 'mri'."
        )
    if subject.rstrip("3456") == "fsaverage":  # whose MRI's frame is MNI305
        return points
    return mne.transforms.apply_trans(mne.read_talxfm(subject, subjects_dir), points)


def describe_sources(
    found: SourceList,
    src: mne.SourceSpaces,
    forward: mne.Forward,
    labels: Any,
    p: Any,
    frame: str,
    subjects_dir: Any,
) -> Any:
    """Make the table. ``forward`` has the transform to the frame of ``src``."""
    import pandas as pd

    check_option("frame", frame, ("head", "mri", "mni"))
    sources, points = found.sources, _head_positions(found)
    if frame != "head":
        points = mri_positions(found, *in_mri_frame(src, forward))
    if frame == "mni":
        points = _in_mni(points, src[0].get("subject_his_id"), subjects_dir)
    sizes = np.reshape([source.sizes for source in sources], (-1, len(found.times)))
    parcels, least = np.full(len(sources), None), np.full(len(sources), np.nan)
    if labels is not None:
        away = np.linalg.norm(_head_positions(found)[:, None] - found.points, axis=2)
        for label, name in reversed(list(zip(*label_list(labels), strict=True))):
            parcels[in_region(src, label)[away.argmin(axis=1)]] = name
    if p is not None:
        each = source_pvalues(found, read_pvalues("p", p, src, found.times))
        active = sizes >= sizes.max(axis=1, keepdims=True) / 2
        least = each.min(axis=1, where=active, initial=1)
    return pd.DataFrame(
        dict(
            time=found.times[sizes.argmax(axis=1)],
            amplitude=sizes.max(axis=1),
            **dict(zip("xyz", points.T, strict=True)),
            frame=frame,
            region_size=np.count_nonzero(found.regions(CREDIBLE), axis=1),
            region_radius=radii(found, CREDIBLE),
            label=parcels,
            p=least,
        )
    )
