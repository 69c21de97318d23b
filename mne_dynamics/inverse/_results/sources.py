"""Focal sources as dipoles, with the regions in which they may lie."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.spatial.distance import cdist

from ..._utils.checks import check_number
from .._inputs.head import Head
from .._response.candidates import PATCH, gaussian_kernel
from .._response.components import ComponentFilter
from .._response.filter import Response
from .selection import Selection

_SAME = 0.95  # the level of the regions by which two posteriors are of one source
# A source that a condition has less of than this many standard errors is not in it.
_MIN_SCORE = 3.0
# A misplaced head moves a source without spoiling its fit, as does a source's lying
# between the grid's points. So places are blurred by this many metres and half a step.
_MISPLACED = 0.005
# An extended source can take several components. They lie within a patch's width, and
# their time courses correlate at this or more.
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
    holds = credible(probabilities, _SAME)[:, probabilities.argmax(axis=1)]
    same = holds & holds.T | tied
    free, groups = np.ones(len(sizes), bool), []
    for leader in np.argsort(-sizes):
        if free[leader]:
            groups.append(np.flatnonzero(free & same[leader]))
            free[groups[-1]] = False
    return groups


def focal_sources(response: Response, weights: np.ndarray) -> list[FocalSource]:
    """List the sources of a weighted sum of the conditions, over its lags."""
    fit = response.filter
    if not isinstance(fit, ComponentFilter):
        raise ValueError(
            "This fit was made by an older release, and has no posterior over the "
            "places of its sources. Fit again."
        )
    foci, n_parts = fit.foci, len(fit.topographies)
    courses = fit.time_courses(np.tensordot(weights, response.scores, 1)).T
    noise = fit.over_lags(fit.time_course_errors(np.eye(n_parts))[1])
    shown = courses**2 > _MIN_SCORE**2 * response.combine(weights, 0.0, noise)
    masses = foci.probabilities.sum(axis=1)
    kept = np.flatnonzero((masses > 0.5) & shown.any(axis=1)[foci.parts])
    if not len(kept):
        return []
    places = foci.probabilities[kept].argmax(axis=1)
    directions = foci.moments[kept, places] / foci.probabilities[kept, places, None]
    moments = directions[..., None] * courses[foci.parts[kept], None]
    powers = np.sum(moments**2, axis=1).max(axis=1)
    points, width = fit.head.points, np.hypot(_MISPLACED, fit.head.spacing / 2)
    each = foci.probabilities[kept] / masses[kept, None]
    each = each @ gaussian_kernel(points, points, width)
    parts = foci.parts[kept]
    tied = cdist(points[places], points[places]) <= 2 * PATCH
    tied &= abs(1 - cdist(courses[parts], courses[parts], "cosine")) >= _ALIKE
    tied &= parts != parts[:, None]  # A mirrored pair stays two sources.
    return [
        FocalSource(
            probabilities=np.average(each[group], axis=0, weights=powers[group]),
            position=points[(powers[group] @ each[group]).argmax()],
            moment=moments[group].sum(axis=0),
        )
        for group in gather(each, powers, tied)
    ]


def dipole_fit(head: Head, place: int, field: np.ndarray) -> float:
    """Get the share of a whitened field that a dipole at one place can explain."""
    gain = head.gain.reshape(len(field), len(head.points), -1)[:, place]
    fitted = gain @ np.linalg.lstsq(gain, field, rcond=None)[0]
    return float(fitted @ fitted / max(field @ field, 1e-300))


@dataclass(frozen=True, kw_only=True)
class SourceList:
    """Some sources, in order of size, with what is needed to hand them out."""

    sources: list[FocalSource]
    fits: list[float]  # the share of the field at each one's peak that it explains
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


def by_size(sources: list[FocalSource]) -> list[FocalSource]:
    """Put the source with the largest peak first."""
    return sorted(sources, key=lambda source: -source.sizes.max())


def list_sources(
    response: Response, weights: np.ndarray, times: np.ndarray
) -> SourceList:
    """List the sources of one recording, whose lags are at ``times``."""
    head, sources = response.filter.head, by_size(focal_sources(response, weights))
    fields = response.at_sensors().reshape(len(weights), len(times), -1)
    fits = [
        dipole_fit(head, s.point, weights @ fields[:, s.sizes.argmax()])
        for s in sources
    ]
    return SourceList(sources=sources, fits=fits, times=times, points=head.points)
