"""A fitted group, and the estimates that follow from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from ..._data.cortex import source_positions
from ..._utils.log import progress, warn
from .._response.candidates import gaussian_kernel
from .._response.filter import Response
from .._results.conditions import Condition, condition_weights, recorded
from .._results.estimate import on_samples
from .._results.selection import Selection
from .._results.sources import (
    CREDIBLE,
    FocalSource,
    SourceList,
    credible,
    dipole_fit,
    mean_position,
)
from .pooling import SharedPrior, pool_locations, pool_prior, visibility
from .subject import Anatomy, Subject

# A subject "makes an effect alone" with over half of it, and this many equal shares.
_SHARES = 3.0
_OTHER_UNITS = 100.0  # times the median subject's noise, which no sound recording has


@dataclass(frozen=True, kw_only=True)
class Study:
    """Subjects' responses under one prior, with their conditions in one order."""

    src: mne.SourceSpaces
    conditions: list[str]
    codes: list[int]
    regressors: list[str]
    tmin: float
    sfreq: float
    samples: np.ndarray  # from the stimulus
    lags: np.ndarray  # those of the response
    onset: int  # the first that a test covers
    prior: SharedPrior
    locations: np.ndarray  # (n_found, n_sources), of the shared sources
    anatomies: list[Anatomy]
    scores: list[np.ndarray]  # each (n_conditions + n_regressors, n_atoms, m)
    counts: np.ndarray  # (n_subjects, n_conditions + n_regressors)

    @property
    def times(self) -> np.ndarray:
        """The times of the lags."""
        return self.tmin + (self.lags - self.samples[0]) / self.sfreq

    @cached_property
    def visibility(self) -> np.ndarray:
        """The power of each source's lead field, over the mean source's."""
        return visibility(self.anatomies)

    @cached_property
    def having(self) -> np.ndarray:
        """The number of subjects who have each source, or else 1."""
        return np.sum([anatomy.present for anatomy in self.anatomies], axis=0).clip(1)

    def response(self, k: int) -> Response:
        """Get one subject's responses."""
        fit = self.prior.filter_for(self.anatomies[k])
        return Response(filter=fit, scores=self.scores[k], counts=self.counts[k])

    def weights(self, condition: Condition, k: int) -> np.ndarray:
        """Weigh the conditions of one subject."""
        known = self.conditions, self.codes, self.counts[k]
        return condition_weights(condition, *known, dict.fromkeys(self.regressors, 1.0))

    def or_all(self, condition: Condition) -> Condition:
        """Take None for the trials of all conditions."""
        return recorded(self.conditions) if condition is None else condition

    def select(self, pick_ori: str | None, label: Any, k: int = 0) -> Selection:
        """Choose rows on the template, along one subject's normals."""
        anatomy = self.anatomies[k]
        return Selection(self.src, anatomy.normals, anatomy.head, pick_ori, label)

    def rows(
        self, condition: Condition, pick_ori: str | None, label: Any
    ) -> Iterator[np.ndarray]:
        """Give each subject's currents, shape (n_rows, n_lags)."""
        for k in progress(range(len(self.scores)), "Subjects"):
            rows = self.select(pick_ori, label, k)
            yield self.response(k).mean(self.weights(condition, k), rows)

    def mean_rows(
        self, condition: Condition, pick_ori: str | None, label: Any
    ) -> np.ndarray:
        """Average the currents over the subjects who have each source.

        The whole brain also tells whether one subject makes most of the mean.
        """
        owners = self.select(pick_ori, label).owners
        total, largest, whose = np.zeros(1), np.zeros(1), 0
        for k, rows in enumerate(self.rows(condition, pick_ori, label)):
            total = total + rows
            if np.linalg.norm(rows) > np.linalg.norm(largest):
                largest, whose = rows, k
        share = np.sum(largest * total) / (np.sum(total**2) or 1)
        if label is None and share > max(0.5, _SHARES / len(self.scores)):
            warn(
                f"Subject {whose} alone makes {share:.0%} of the group's mean of "
                f"{condition or self.conditions[0]!r}. Look for drift or artefacts in "
                "those data, or leave them out. See describe_subjects."
            )
        return total / self.having[owners, None]

    def fit_of(self, condition: Condition, k: int) -> tuple[float, float]:
        """Give one subject's noise, as a dipole's moment, and the variance explained.

        The noise is what the shared sources leave of the whitened average.
        """
        response, weights = self.response(k), self.weights(condition, k)
        fit, shape = response.filter, (len(weights), len(self.lags), -1)
        left, focal, whole = (
            np.tensordot(weights, part, 1)
            for part in (
                fit.frame.synthesize(response.left()),
                fit.parts_at_sensors(response.scores),
                response.at_sensors().reshape(shape),
            )
        )
        data = left + focal
        explained = 1 - np.sum((data - whole) ** 2) / np.sum(data**2)
        return np.sqrt(np.mean(left**2) / self.anatomies[k].sensitivity), explained

    def check_subjects(self) -> None:
        """Name the subjects who are in other units, or who outweigh the rest."""
        pooled, sound = self.or_all(None), True
        for effect in pooled, *self.regressors:
            noise = [self.fit_of(effect, k)[0] for k in range(len(self.scores))]
            ratios = noise / np.quantile(noise, 0.5, method="lower")
            for k in np.flatnonzero(np.maximum(ratios, 1 / ratios) > _OTHER_UNITS):
                sound = False
                warn(
                    f"Subject {k} has {ratios[k]:.3g} times the median subject's noise "
                    f"in {effect!r}, so it seems to be in other units. Give all data "
                    "in volts and teslas, and a regressor in one unit."
                )
        if sound:
            self.mean_rows(pooled, "vector", None)

    def wrap(self, rows: np.ndarray, selection: Selection) -> Any:
        """Make the source estimate of (n_rows, n_lags) rows."""
        data = selection.combine(on_samples(rows, self.lags, self.samples))
        return selection.wrap(data, self.tmin, self.sfreq)

    def sources(self, condition: Condition, vectors: np.ndarray) -> SourceList:
        """Share out the group's vector currents among the sources, by their regions."""
        vectors = vectors.reshape(self.locations.shape[1], 3, -1)
        mine = credible(self.locations, CREDIBLE) & (
            self.locations >= self.locations.max(axis=0, initial=0)
        )
        points = np.sum([anatomy.head.points for anatomy in self.anatomies], axis=0)
        points /= self.having[:, None]
        sizes = np.linalg.norm(np.tensordot(mine, vectors, 1), axis=1).max(axis=1)
        order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
        found = [
            FocalSource(
                probabilities=p,
                position=mean_position(points, p),
                moment=vectors[inside].sum(axis=0),
            )
            for p, inside in zip(self.locations[order], mine[order], strict=True)
        ]
        fits, each = np.zeros(len(found)), []
        for k, rows in enumerate(self.rows(condition, "vector", None)):
            response, weights = self.response(k), self.weights(condition, k)
            fields = response.at_sensors().reshape(len(weights), len(self.lags), -1)
            field, head = np.tensordot(weights, fields, 1), response.filter.head
            fits += [dipole_fit(head, s.point, field[s.sizes.argmax()]) for s in found]
            shares = mine[order] / self.having
            each.append(np.tensordot(shares, rows.reshape(vectors.shape), 1))
        return SourceList(
            sources=found,
            fits=list(fits / len(self.scores)),
            times=self.times,
            points=points,
            subjects=len(each) * np.array(each),
        )

    def moments(self, label: Any, window: slice) -> np.ndarray:
        """Get a region's mean net current, shape (*counts.shape, 3)."""
        result = np.empty((*self.counts.shape, 3))
        for k, subject in enumerate(result):
            response, rows = self.response(k), self.select("vector", label, k)
            for weights, moment in zip(np.eye(len(subject)), subject, strict=True):
                moment[:] = rows.total(response.mean(weights, rows))[:, window].mean(1)
        return result


def make_study(
    subjects: Sequence[Subject], src: mne.SourceSpaces, scatter: float, **known: Any
) -> Study:
    """Pool subjects' posteriors, and estimate each one's responses under the result."""
    first, points = subjects[0], source_positions(src)
    # One subject's source lies this far from another's.
    blur = gaussian_kernel(points, points, max(np.sqrt(2) * scatter, 1e-6))
    prior, scores, counts = pool_prior(subjects, blur), [], []
    for subject in progress(subjects, "Applying the shared prior"):
        order = list(range(len(subject.counts)))
        if len(first.conditions) > 1:
            order[: len(first.codes)] = map(subject.conditions.index, first.conditions)
        coefficients = prior.frame.analyze(subject.means[order])
        scores.append(prior.filter_for(subject.anatomy).score(coefficients))
        counts.append(subject.counts[order])
    return Study(
        src=src,
        conditions=first.conditions,
        codes=first.codes,
        lags=first.lags,
        prior=prior,
        locations=pool_locations(subjects, blur),
        anatomies=[subject.anatomy for subject in subjects],
        scores=scores,
        counts=np.array(counts),
        **known,
    )
