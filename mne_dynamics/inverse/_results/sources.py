"""Focal sources as dipoles, with the regions in which they may lie, and their table.

The table has the coordinates and the terms that a paper prints.
"""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.distance import cdist

from ..._data.cortex import source_positions
from ..._utils.checks import check_number, check_option, check_type
from ..._utils.limits import MAX_COUNT
from .._inputs.head import Head
from .._response.candidates import EXTENT, RESOLUTION, gaussian_kernel
from .._response.filter import ComponentFilter, Response
from .selection import Selection, in_region, label_list

CREDIBLE = 0.95  # the level of the regions that tables list, and that join two sources
# A source that a condition has less of than this many standard errors is not in it.
MIN_SCORE = 3.0
# Nor is one with less than this share of the power while it is active. It may be an
# error of the others' calibration, however far it stands above the noise.
_MIN_SHARE = 0.003
# A curved patch can take several components: neighbours that correlate this much.
_ALIKE = 0.8


@dataclass(frozen=True, kw_only=True)
class FocalSource:
    """Where a source may lie, and its moment over time."""

    probabilities: np.ndarray  # (n_sources,), of sum 1
    position: np.ndarray  # (3,), in m in the head frame, not bound to the grid
    moment: np.ndarray  # (3, n_times), in A·m

    @property
    def point(self) -> int:
        """The most probable point."""
        return int(self.probabilities.argmax())

    @property
    def sizes(self) -> np.ndarray:
        """The length of the moment at each time."""
        return np.linalg.norm(self.moment, axis=0)


def credible(probabilities: np.ndarray, level: float) -> np.ndarray:
    """Mark the fewest points that hold ``level`` of each row's probability."""
    ordered = -np.sort(-probabilities, axis=-1)
    short = ordered.cumsum(axis=-1) < level * ordered.sum(axis=-1, keepdims=True)
    last = short[..., :-1].sum(axis=-1, keepdims=True)
    return probabilities >= np.take_along_axis(ordered, last, -1)


def gather(
    probabilities: np.ndarray, sizes: np.ndarray, tied: np.ndarray | bool = False
) -> list[np.ndarray]:
    """Group the posteriors that are of one source, the largest first.

    A smaller one joins a larger if each has its peak in the other's region, or if
    the two are ``tied``.
    """
    holds = credible(probabilities, CREDIBLE)[:, probabilities.argmax(axis=1)]
    same = holds & holds.T | tied
    free, groups = np.ones(len(sizes), bool), []
    for leader in np.argsort(-sizes):
        if free[leader]:
            groups.append(np.flatnonzero(free & same[leader]))
            free[groups[-1]] = False
    return groups


def _around(points: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Mark the neighbourhoods of some points, which hold one mode of a posterior."""
    return gaussian_kernel(points[peaks], points, EXTENT).toarray() > 0


def mean_position(points: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Get the mean of a posterior's main mode."""
    mode = _around(points, probabilities.argmax(0, keepdims=True))[0]
    return np.average(points, axis=0, weights=mode * probabilities)


def focal_sources(response: Response, weights: np.ndarray) -> list[FocalSource]:
    """List the sources of a weighted sum of the conditions, over its lags."""
    fit = response.filter
    if not isinstance(fit, ComponentFilter):
        raise ValueError(
            "This fit was made by an older release, and has no posterior over the "
            "locations of its sources. Fit again."
        )
    foci, n_parts = fit.foci, len(fit.topographies)
    b = fit.time_courses(np.tensordot(weights, response.scores, 1)).T
    noise = fit.over_lags(fit.time_course_errors(np.eye(n_parts))[1])
    shown = b**2 > MIN_SCORE**2 * response.combine(weights, 0.0, noise)
    power = b**2 * np.sum(fit.topographies**2, axis=1, keepdims=True)
    large = np.vecdot(power, power) > _MIN_SHARE * power @ power.sum(axis=0)
    masses = foci.probabilities.sum(axis=1)
    kept = np.flatnonzero((masses > 0.5) & (large & shown.any(axis=1))[foci.parts])
    if not len(kept):
        return []
    points, step = fit.head.points, fit.head.spacing / 2
    raw, parts = foci.probabilities[kept], foci.parts[kept]
    # A misplaced head moves a source without spoiling its fit, so regions are blurred.
    width = np.hypot(RESOLUTION, step) if foci.on_grid else max(RESOLUTION, step)
    each = raw / masses[kept, None] @ gaussian_kernel(points, points, width)
    # The position and the moment are the means of the posterior's main mode.
    peaks = (raw if foci.on_grid else each).argmax(axis=1)
    mode = _around(points, peaks)
    alike = abs(1 - cdist(b[parts], b[parts], "cosine")) >= _ALIKE
    tied = mode[:, peaks] & alike & (parts != parts[:, None])  # A pair stays two.
    if foci.on_grid:
        mode = peaks[:, None] == np.arange(len(points))
    mass = np.sum(mode * raw, axis=1, keepdims=True)
    positions = mode * raw @ points / mass
    moments = (np.vecmat(mode, foci.moments[kept]) / mass)[..., None] * b[parts, None]
    powers, sources = np.sum(moments**2, axis=1).max(axis=1), []
    for group in gather(each, powers, tied):
        weights = powers[group] / powers[group].sum()
        p, moment = weights @ each[group], moments[group].sum(axis=0)
        position = points[p.argmax()] if foci.on_grid else weights @ positions[group]
        sources.append(FocalSource(probabilities=p, position=position, moment=moment))
    return sources


def dipole_fit(head: Head, point: int, data: np.ndarray) -> float:
    """Get the share of a whitened topography that a dipole at one point explains."""
    gain = head.gain.reshape(len(data), len(head.points), -1)[:, point]
    fitted = gain @ np.linalg.lstsq(gain, data, rcond=None)[0]
    return float(fitted @ fitted / max(data @ data, 1e-300))


@dataclass(frozen=True, kw_only=True)
class SourceList:
    """Some sources, in order of size, with what is needed to hand them out."""

    sources: list[FocalSource]
    fits: list[float]  # the share of the data at each one's peak that it explains
    times: np.ndarray
    points: np.ndarray  # (n_sources, 3)
    subjects: np.ndarray | None = None  # a group's (n_subjects, n_found, 3, n_times)

    def regions(self, level: float) -> np.ndarray:
        """Get the probabilities within each credible region, (n_found, n_sources)."""
        if not 0 < check_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does: {level}.")
        each = np.reshape(
            [s.probabilities for s in self.sources], (-1, len(self.points))
        )
        return each * credible(each, level)

    def between(self, first: float, last: float) -> list[int]:
        """List the sources that reach half of their peak between two times."""
        inside = (self.times >= first) & (self.times <= last)
        shares = [s.sizes[inside].max(initial=0) / s.sizes.max() for s in self.sources]
        return [k for k, share in enumerate(shares) if share > 0.5]

    def to_mne(self, selection: Selection, level: float) -> tuple[Any, Any]:
        """Make the dipoles and their regions."""
        regions = self.regions(level)
        if not self.sources:
            return None, None
        peaks = [int(source.sizes.argmax()) for source in self.sources]
        moments = np.array(
            [s.moment[:, t] for s, t in zip(self.sources, peaks, strict=True)]
        )
        sizes = np.linalg.norm(moments, axis=1)
        dipoles = mne.Dipole(
            times=self.times[peaks],
            pos=np.array([source.position for source in self.sources]),
            amplitude=sizes,
            ori=moments / sizes[:, None],
            gof=100 * np.array(self.fits),
        )
        return dipoles, selection.wrap(regions.T, 0.0, 1.0)


def list_sources(
    response: Response, weights: np.ndarray, times: np.ndarray
) -> SourceList:
    """List the sources of one recording, whose lags are at ``times``."""
    head, sources = response.filter.head, focal_sources(response, weights)
    sources.sort(key=lambda source: -source.sizes.max())
    data = response.at_sensors().reshape(len(weights), len(times), -1)
    fits = [
        dipole_fit(head, s.point, weights @ data[:, s.sizes.argmax()]) for s in sources
    ]
    return SourceList(sources=sources, fits=fits, times=times, points=head.points)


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
