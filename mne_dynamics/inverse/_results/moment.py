"""The net moment of a region, and its standard error.

The focal currents are cut into clusters. The main component of each is one pattern
times one time course, and takes its moment from the patches that could have made that
pattern. All other currents in the region are summed as they are. The patterns come
from all conditions together, so the result is linear in a contrast.
"""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np

from ..._utils.linalg import invert
from .._data.forward import normals, source_gain
from .._data.head import Rows, sensor_covariances, source_traces
from .._response.filter import Response
from .fitted import Fitted
from .patches import RADII, REACH, Patches, in_volume, on_surface, posterior
from .selection import region_mask

_CLUSTER = 0.03  # m around a peak, which holds all that one patch is estimated as
# Clusters are matched to patches down to this share of the power of the region's own
# currents, and up to a count that bounds the time.
_MIN_SHARE, _MAX_CLUSTERS = 0.01, 8
# Errors along each axis, as shares of a moment's length, set on simulations for a
# coverage of 95%. A matched patch has a fixed one, and one in proportion to the error
# of its field. Where the sensors are blind it rests on anatomy, which a misplaced head
# shifts. Of currents that are just summed, the radial part is unknown.
_FIXED_ERROR, _FIELD_ERROR, _BLIND_ERROR, _SUMMED_ERROR = 0.14, 0.3, 0.35, 0.5
_BLIND = 0.35  # of the best orientation's gain, below which one is hardly seen


class _Moment:
    """A moment and its variance over the lags, built up cluster by cluster."""

    def __init__(
        self,
        fitted: Fitted,
        forward: mne.Forward,
        inside: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        response = fitted.stimulated().response
        if not isinstance(response, Response):
            raise ValueError(
                "get_moment needs the prior of the response as it is learned now. Fit "
                "again, with input_effect='prior'."
            )
        self.response, self.fit, self.head = response, response.filter, fitted.head
        self.src, self.inside, self.weights = forward["src"], inside, weights
        self.normals, m = normals(forward), self.fit.m
        self.gain = source_gain(forward, fitted.whitener)[..., :m]
        fixed = self.head.frames.shape[1] == 1
        self.rows = Rows(
            self.head, directions=self.normals[..., None] if fixed else None
        )
        # The covariance of each source's moment with the data, and its own fields.
        self.seen = self.rows.covariances(m).reshape(len(inside), 3, m)
        self.fields = self.head.fields(m)
        # The focal courses of each condition, at the noise of one trial, and of the
        # contrast.
        each = np.diag(np.sqrt(response.counts))
        self.pooled = np.array([response.courses(w)[:-1] for w in each])
        self.courses = response.courses(weights)

    def clusters(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give the peak and the sources of each cluster near the region."""
        focal = np.flatnonzero(self.fit.variances.any(axis=0))
        points, g = self.head.points[focal], self.fit.variances[:, focal]
        fields, power = self.fields[focal], np.zeros(len(focal))
        grams = fields @ fields.mT
        for courses in self.pooled:
            states = np.einsum("rs,som,rtm->sot", g, fields, courses, optimize=True)
            power += np.sum(states * (grams @ states), axis=(1, 2))
        region, free = self.head.points[self.inside], np.ones(len(focal), bool)
        least, count = _MIN_SHARE * power[self.inside[focal]].sum(), 0
        while free.any() and count < _MAX_CLUSTERS:
            peak = points[np.argmax(power * free)]
            members = free & (np.linalg.norm(points - peak, axis=1) < _CLUSTER)
            if not power[members].sum() > 0:
                return
            free &= ~members
            near = np.linalg.norm(region - peak, axis=1).min() < REACH + RADII[0]
            if near and power[members].sum() >= least:
                count += 1
                yield peak, focal[members]

    def _patches(self, peak: np.ndarray) -> Patches:
        found, start = [], 0
        for part in self.src:
            own = slice(start, start := start + len(part["vertno"]))
            if np.any(np.linalg.norm(self.head.points[own] - peak, axis=1) < REACH):
                make = on_surface if part["type"] == "surf" else in_volume
                given = self.gain[own], self.normals[own], self.inside[own]
                found.append(make(part, *given, peak))
        return Patches(
            np.vstack([p.fields for p in found]), np.vstack([p.moments for p in found])
        )

    def _blind(self, sources: np.ndarray) -> np.ndarray:
        """Tell how blind the sensors are to x, y and z at some sources, from 0 to 1."""
        if self.gain.shape[1] == 1:
            return np.ones(3)
        axes, gains, _ = np.linalg.svd(self.gain[sources], full_matrices=False)
        seen = (gains / (_BLIND * gains[:, :1] + 1e-300)) ** 4
        return 1 - np.matvec(axes**2, seen / (1 + seen)).mean(axis=0)

    def summed(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum the currents of (n_parts + 1, n_sources) variances, with their noise."""
        seen = np.tensordot(variances, self.seen, 1)
        own = variances @ self.rows.variances().reshape(-1, 3)
        noise = self.response.combine(self.weights, 0, self.fit.errors(seen, own)[1])
        return np.sum(seen @ self.courses.mT, axis=0), noise

    def _main(self, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factor a cluster's field into a course for each condition, and a pattern."""
        fields = np.sum(self.pooled @ parts, axis=1)
        left, sizes, right = np.linalg.svd(np.vstack(fields), full_matrices=False)
        return left[:, 0].reshape(len(fields), -1), sizes[0] * right[0]

    def _residual(self, main: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Project what the focal parts leave on some courses, with its covariance."""
        fit, members = self.fit, self.fit.frame.members
        atoms = fit.frame.analyze(main[..., None])
        scaled = atoms * np.sqrt(self.response.counts)[:, None, None]
        left = fit.frame.weights @ np.sum(scaled * self.response.left(), axis=0)
        shares = members @ (np.sum(atoms**2, axis=(0, 2)) * fit.levels)
        return left, np.tensordot(shares, fit.noise, 1)

    def matched(
        self, peak: np.ndarray, sources: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Get the moment of a cluster, and its variance."""
        fit = self.fit
        parts = sensor_covariances(self.fields[sources], fit.variances[:, sources])
        main, pattern = self._main(parts)
        # The prior has shrunk and bent the pattern, which the residual undoes.
        left, noise = self._residual(main)
        mean, variance, error = posterior(self._patches(peak), pattern + left, noise)

        # The pattern's course in the contrast, and the variance of that.
        dual = pattern / (pattern @ pattern)
        course = np.matvec(self.courses[:-1], parts @ dual).sum(axis=0)
        seen = np.pad(parts @ dual, ((0, 1), (0, 0)))[:, None]
        unsure = self.response.combine(self.weights, *fit.errors(seen, seen @ dual))

        # The cluster's currents in the region, less their main component.
        counted = fit.variances[:, sources] * self.inside[sources]
        moments = np.tensordot(counted, self.seen[sources], 1)
        summed = np.matvec(moments, np.einsum("crtm,ct->rm", self.pooled, main)).sum(0)
        rest = np.sum(moments @ self.courses[:-1].mT, axis=0) - np.outer(summed, course)

        shares = _FIXED_ERROR**2 + (_FIELD_ERROR * error) ** 2
        shares = shares + _BLIND_ERROR**2 * self._blind(sources)
        variance = variance + shares * (mean @ mean)
        variance = (
            np.outer(variance, course**2) + (mean**2 + variance)[:, None] * unsure
        )
        return np.outer(mean, course) + rest, variance + _error_of(rest)

    def hidden(self) -> np.ndarray:
        """Get the variance of a dipole fitted here, since one so weak may be missed."""
        fit, fields = self.fit, self.fields[self.inside]
        traces = [np.median(source_traces(fields, p)) for p in invert(fit.noise)]
        noise = (fit.levels / np.array(traces)[fit.frame.bands]) @ fit.frame.shares()
        return self.response.combine(self.weights, 0, noise)


def _error_of(summed: np.ndarray) -> np.ndarray:
    return _SUMMED_ERROR**2 * np.sum(summed**2, axis=0)


def region_moment(
    fitted: Fitted, forward: mne.Forward, label: Any, weights: np.ndarray
) -> tuple[mne.Evoked, mne.Evoked]:
    """Get the moment of a weighted sum of the conditions, and its standard error."""
    inside = region_mask(forward["src"], label)
    moment = _Moment(fitted, forward, inside, weights)
    terms, others = [], moment.fit.all_variances() * inside
    for peak, sources in moment.clusters():
        terms.append(moment.matched(peak, sources))
        others[:-1, sources] = 0
    summed, noise = moment.summed(others)
    mean, variance = np.sum([*terms, (summed, noise + _error_of(summed))], axis=0)
    std = np.sqrt(np.maximum(variance, moment.hidden()))

    locked = fitted.stimulated()
    info = mne.create_info(list("xyz"), fitted.timing.sfreq, "dipole")
    nave = max(round(1 / np.sum(weights**2 / np.maximum(locked.counts, 1e-12))), 1)

    def wrap(data: np.ndarray, kind: str) -> mne.Evoked:
        data, name = fitted.on_locked_samples(data), getattr(label, "name", None)
        evoked = mne.EvokedArray(data, info.copy(), 0, name or "", nave, kind)
        return evoked.shift_time(locked.tmin)

    return wrap(mean, "average"), wrap(std, "standard_error")
