"""A fitted group, and the estimates and the test that follow from it.

The test is of random effects over subjects, corrected over sources and times.
The statistic is the studentised sum of the subjects' vector currents, smoothed by peaks
in time. On a cortex a second one takes the current along each subject's own normals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from ..._data.cortex import source_positions
from ..._stats.permutation import check_permutations
from ..._stats.sign_flips import (
    LOCAL,
    Contrast,
    StudentizedSum,
    linear_contrast,
    studentized_pvalues,
)
from ..._utils.limits import check_size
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
from .._results.statistic import best_peaks, has_current, make_peaks
from .pooling import SharedPrior, pool_locations, pool_prior, visibility
from .subject import Anatomy, Subject

# A subject "makes an effect alone" with over half of it, and this many equal shares.
_SHARES = 3.0
_OTHER_UNITS = 100.0  # times the median subject's noise, which no sound recording has

_MIN_SUBJECTS = 6  # of fewer, the signs have too few patterns to reach p = 0.05


@dataclass(frozen=True, kw_only=True)
class Study:
    """Subjects' responses under one prior, with their conditions in one order."""

    src: mne.SourceSpaces
    conditions: list[str]
    codes: list[int]
    regressors: list[str]
    of_averages: bool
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
        scales = dict.fromkeys(self.regressors, 1.0)
        return condition_weights(condition, *known, scales, self.of_averages)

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
            ratios = np.array(noise) / np.quantile(noise, 0.5, method="lower")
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


def make_contrast(between: Any, n_subjects: int) -> Contrast:
    """Weigh subjects for their mean, or for a regression on a number for each."""
    if n_subjects < _MIN_SUBJECTS:
        raise ValueError(
            f"A test over subjects needs {_MIN_SUBJECTS} or more, got {n_subjects}. "
            "Test each one's trials with KalmanEMInverse.test_response."
        )
    if between is None:
        return linear_contrast(np.ones((n_subjects, 1)), np.ones(1))
    values = np.asarray(between)
    if (
        values.dtype.kind not in "biuf"
        or values.shape != (n_subjects,)
        or not np.isfinite(values).all()
    ):
        raise ValueError(
            f"between must be a finite number for each of the {n_subjects} subjects, "
            f"such as 0 and 1 for two groups, got {between!r}."
        )
    if np.unique_counts(values).counts.max() > n_subjects - 2:
        raise ValueError(
            "between must set at least two subjects apart from the others. Leave it "
            "out to test the group's mean."
        )
    scores = (values - values.mean()) / values.std()
    return linear_contrast(
        np.column_stack([np.ones(n_subjects), scores]), np.array([0.0, 1])
    )


def _read_subjects(
    study: Study, condition: Condition, weights: np.ndarray, smoothing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Get each one's smoothed x, y, z and normal currents, and the effect's size."""
    n_sources, effect = len(study.visibility), np.zeros(1)
    values = np.empty((len(weights), 4, len(smoothing), n_sources), np.float32)
    # In nA·m, whose squares single precision can hold, times the size of the lead
    # field.
    scales = 1e9 * np.sqrt(study.visibility)[:, None, None]
    for k, rows in enumerate(study.rows(condition, "vector", None)):
        vectors = scales * rows.reshape(n_sources, 3, -1)[..., -smoothing.shape[1] :]
        values[k, :3] = np.tensordot(smoothing, vectors, (1, 2)).transpose(2, 0, 1)
        values[k, 3] = np.einsum(
            "ozi,io->zi", values[k, :3], study.anatomies[k].normals
        )
        effect = effect + weights[k] * vectors
    return values, np.linalg.norm(effect, axis=1)


def group_test(
    study: Study, condition: Condition, between: Any, n_permutations: int, rng: Any
) -> np.ndarray:
    """Compute the p-values, shape (n_sources, n_times)."""
    check_permutations(n_permutations)
    contrast = make_contrast(between, len(study.scores))
    tested, n_sources = study.lags >= study.onset, study.locations.shape[1]
    peaks = make_peaks(int(tested.sum()), study.sfreq)
    each = 4.0 * 8 * len(peaks) * n_sources
    check_size(
        "The number of subjects",
        len(study.scores),
        lambda n: n * each,
        remedy="Or use a coarser source space.",
    )
    pooled = study.or_all(condition)
    smoothing = peaks / peaks.sum(axis=1, keepdims=True)
    values, sizes = _read_subjects(study, pooled, contrast.weights, smoothing)
    for part in values.swapaxes(0, 1):
        part[:] = contrast.less_nuisance(part)
    # Between subjects no variance is local: the mean that is removed there would take
    # a small, noisy group's own mean from its squares.
    own = LOCAL if between is None else 0.0
    every = [StudentizedSum(values[:, :3], own)]
    if study.src.kind == "surface":
        every.append(StudentizedSum(values[:, 3:], own))
    observed = [best_peaks(each.whole(contrast.weights), peaks) for each in every]
    found = studentized_pvalues(every, observed, contrast, n_permutations, rng)
    pvalues = np.where(has_current(sizes), np.min(found, axis=0), 1)
    result = np.ones((n_sources, len(study.samples)))
    result[:, np.isin(study.samples, study.lags[tested])] = pvalues
    return result
