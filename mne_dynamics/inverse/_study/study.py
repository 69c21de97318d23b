"""A fitted group, and the estimates that follow from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from ..._data.cortex import source_positions
from ..._utils.log import progress
from .._response.candidates import gaussian_kernel
from .._response.filter import Response
from .._results.conditions import Condition, condition_weights
from .._results.estimate import on_samples
from .._results.selection import Selection
from .._results.sources import FocalSource, SourceList, by_size, credible, dipole_fit
from .person import Anatomy, Person
from .pooling import SharedPrior, pool_locations, pool_prior, visibility

_REGION = 0.95  # the level of the region whose currents are a source's moment


@dataclass(frozen=True, kw_only=True)
class Study:
    """People's responses under one prior, with their conditions in one order."""

    src: mne.SourceSpaces
    conditions: list[str]
    codes: list[int]
    tmin: float
    sfreq: float
    samples: np.ndarray  # from the stimulus
    lags: np.ndarray  # those of the response
    onset: int  # the first that a test covers
    prior: SharedPrior
    locations: np.ndarray  # (n_found, n_sources), where people have the shared sources
    anatomies: list[Anatomy]
    scores: list[np.ndarray]  # each (n_conditions, n_atoms, m)
    counts: np.ndarray  # (n_people, n_conditions)

    @property
    def times(self) -> np.ndarray:
        """The times of the lags."""
        return self.tmin + (self.lags - self.samples[0]) / self.sfreq

    @cached_property
    def visibility(self) -> np.ndarray:
        """The power of each source's field, over the mean source's."""
        return visibility(self.anatomies)

    def response(self, k: int) -> Response:
        """Get one person's responses."""
        fit = self.prior.filter_for(self.anatomies[k])
        return Response(filter=fit, scores=self.scores[k], counts=self.counts[k])

    def weights(self, condition: Condition, k: int) -> np.ndarray:
        """Weigh the conditions of one person."""
        return condition_weights(condition, self.conditions, self.codes, self.counts[k])

    def select(self, pick_ori: str | None, label: Any, k: int = 0) -> Selection:
        """Choose rows on the template, along one person's normals."""
        anatomy = self.anatomies[k]
        return Selection(self.src, anatomy.normals, anatomy.head, pick_ori, label)

    def rows(
        self, condition: Condition, pick_ori: str | None, label: Any
    ) -> Iterator[np.ndarray]:
        """Give each person's currents, shape (n_rows, n_lags)."""
        for k in progress(range(len(self.scores)), "People"):
            rows = self.select(pick_ori, label, k)
            yield self.response(k).mean(self.weights(condition, k), rows)

    def mean_rows(
        self, condition: Condition, pick_ori: str | None, label: Any
    ) -> np.ndarray:
        """Average the currents over the people who have each source."""
        having = np.sum([anatomy.present for anatomy in self.anatomies], axis=0).clip(1)
        total = sum(self.rows(condition, pick_ori, label))
        return total / having[self.select(pick_ori, label).owners, None]

    def wrap(self, rows: np.ndarray, selection: Selection) -> Any:
        """Make the source estimate of (n_rows, n_lags) rows."""
        data = selection.combine(on_samples(rows, self.lags, self.samples))
        return selection.wrap(data, self.tmin, self.sfreq)

    def sources(self, condition: Condition, vectors: np.ndarray) -> SourceList:
        """Share out the group's vector currents among the sources, by their regions."""
        vectors = vectors.reshape(self.locations.shape[1], 3, -1)
        mine = credible(self.locations, _REGION) & (
            self.locations >= self.locations.max(axis=0, initial=0)
        )
        having = np.sum([anatomy.present for anatomy in self.anatomies], axis=0).clip(1)
        points = np.sum([anatomy.head.points for anatomy in self.anatomies], axis=0)
        points /= having[:, None]
        found = by_size(
            [
                FocalSource(
                    probabilities=p,
                    position=points[p.argmax()],
                    moment=vectors[inside].sum(axis=0),
                )
                for p, inside in zip(self.locations, mine, strict=True)
                if vectors[inside].any()
            ]
        )
        fits = np.zeros(len(found))
        for k in range(len(self.scores)):
            response = self.response(k)
            fields = response.at_sensors().reshape(
                len(self.conditions), len(self.lags), -1
            )
            field = np.tensordot(self.weights(condition, k), fields, 1)
            head = response.filter.head
            fits += [dipole_fit(head, s.point, field[s.sizes.argmax()]) for s in found]
        return SourceList(
            sources=found,
            fits=list(fits / len(self.scores)),
            times=self.times,
            points=points,
        )

    def moments(self, label: Any, window: slice) -> np.ndarray:
        """Get a region's mean net current, shape (n_people, n_conditions, 3)."""
        result = np.empty((*self.counts.shape, 3))
        for k, person in enumerate(result):
            response, rows = self.response(k), self.select("vector", label, k)
            for weights, moment in zip(np.eye(len(person)), person, strict=True):
                moment[:] = rows.total(response.mean(weights, rows))[:, window].mean(
                    axis=1
                )
        return result


def make_study(
    people: Sequence[Person], src: mne.SourceSpaces, scatter: float, **timing: Any
) -> Study:
    """Pool people's posteriors, and estimate each one's responses under the result."""
    first, points = people[0], source_positions(src)
    # One person's source lies this far from another's.
    blur = gaussian_kernel(points, points, max(np.sqrt(2) * scatter, 1e-6))
    prior, scores, counts = pool_prior(people, blur), [], []
    for person in progress(people, "Applying the shared prior"):
        order = [person.conditions.index(name) for name in first.conditions]
        coefficients = prior.frame.analyze(person.means[order])
        scores.append(prior.filter_for(person.anatomy).score(coefficients))
        counts.append(person.counts[order])
    return Study(
        src=src,
        conditions=first.conditions,
        codes=first.codes,
        lags=first.lags,
        prior=prior,
        locations=pool_locations(people, blur),
        anatomies=[person.anatomy for person in people],
        scores=scores,
        counts=np.array(counts),
        **timing,
    )
