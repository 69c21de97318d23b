"""Fitting each member of the family."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from ._basis import cluster, independent_basis, orthogonal_basis, spatial_covariance
from ._model import NoiseModel, from_unmixing, group_likelihood
from ._temporal import Filter, Temporal, fit_autoregressions, full_matrix, lag_moments

MULTI_PAIR = ("orthogonal", "independent")


@dataclass(frozen=True)
class Candidate:
    """One member of the family."""

    model: str
    temporal: str = "white"
    shrinkage: float = 0.0
    grouping: str = "strongest"
    n_components: int = 0

    def n_groups(self, rank: int) -> int:
        """Count the temporal matrices, which set the cost of every operation."""
        return min(self.n_components + (self.grouping == "strongest"), rank)


@dataclass
class Noise:
    """Trials in orthonormal coordinates of the span of the scaled sensors."""

    trials: np.ndarray  # (n_trials, rank, n_times)
    axes: np.ndarray  # (n_channels, rank)
    centered: bool


class _Components:
    """Components of unit variance, from which any groups can be fitted."""

    def __init__(self, unmixing: np.ndarray, noise: Noise) -> None:
        self.unmixing, self.centered = unmixing, noise.centered
        self.x = np.ascontiguousarray((unmixing @ noise.trials).swapaxes(0, 1))
        self.moments = lag_moments(self.x, self.centered)
        self.labels: dict[int, np.ndarray] = {}
        # A common shape in time weighs the components better than their variance.
        taps = self._autoregressions([np.arange(len(self.x))], 0, np.ones(len(self.x)))[
            1
        ]
        self.weights = 1 / (self.moments @ taps[0] @ taps[0])
        self._pooled_scatter: np.ndarray | None = None

    def groups(self, candidate: Candidate) -> np.ndarray:
        """Label each component with its group."""
        count, n = candidate.n_components, len(self.x)
        if candidate.grouping == "strongest" or count >= n:
            return np.minimum(np.arange(n), count)
        return self.labels[count]

    def find_clusters(self, candidates: list[Candidate]) -> None:
        """Cluster the components for every candidate that needs it."""
        counts = sorted(
            {c.n_components for c in candidates if c.grouping == "clusters"}
        )
        if counts := [count for count in counts if count < len(self.x)]:
            labels = cluster(self.x, counts, self.centered)
            self.labels = dict(zip(counts, labels, strict=True))

    def _autoregressions(
        self, groups: list[np.ndarray], shrinkage: float, weights: np.ndarray
    ) -> tuple[list[Temporal], np.ndarray]:
        pooled = np.tensordot(weights, self.moments, 1) / len(weights)
        moments = [
            _shrink(
                np.tensordot(weights[g], self.moments[g], 1), pooled, len(g), shrinkage
            )
            for g in groups
        ]
        counts = np.array([len(g) for g in groups]) * self.x[0].size
        return fit_autoregressions(np.array(moments), counts)

    def _scatter(self, members: np.ndarray) -> np.ndarray:
        flat = self.x[members] * np.sqrt(self.weights[members])[:, None, None]
        flat = flat.reshape(-1, flat.shape[2])
        return flat.T @ flat

    def fit(
        self, groups: list[np.ndarray], temporal: str, shrinkage: float
    ) -> Iterator[tuple[Temporal, Filter, np.ndarray]]:
        """Give each group's model and filter, and its members' standard deviations."""
        _, n_trials, n_times = self.x.shape
        models, taps = self._autoregressions(groups, shrinkage, self.weights)
        if temporal == "full" and self._pooled_scatter is None:
            self._pooled_scatter = self._scatter(np.arange(len(self.x))) / len(self.x)
        for members, model, row in zip(groups, models, taps, strict=True):
            variances = self.moments[members] @ row @ row
            if self._pooled_scatter is not None and temporal == "full":
                scatter, size = self._scatter(members), len(members)
                scatter = _shrink(scatter, self._pooled_scatter, size, shrinkage)
                model.matrix = full_matrix(scatter, self.centered)
                # A member's own fit would flatter it, if the group is small.
                power = np.trace(scatter) / n_trials / n_times
                variances = power / self.weights[members]
            group = Filter(model.root(n_times), self.centered)
            if temporal == "full" and len(members) * n_trials > 10 * n_times:
                white = group.whiten(self.x[members])
                variances = np.sum(white**2, axis=(1, 2)) / n_trials / group.rank
            yield model, group, np.sqrt(variances)

    def model(self, candidate: Candidate) -> NoiseModel:
        """Fit all groups of a candidate."""
        labels, unmixing = self.groups(candidate), self.unmixing.copy()
        groups, models = _members(labels), []
        fits = self.fit(groups, candidate.temporal, candidate.shrinkage)
        for members, (model, _, std) in zip(groups, fits, strict=True):
            unmixing[members] /= std[:, None]
            models.append(model)
        return from_unmixing(unmixing, labels, models)

    def scores(
        self, candidates: list[Candidate], trials: np.ndarray
    ) -> Iterator[float]:
        """Score candidates on other trials, fitting each distinct group just once."""
        x = np.ascontiguousarray((self.unmixing @ trials).swapaxes(0, 1))
        log_scale = np.linalg.slogdet(self.unmixing)[1] * (x.shape[2] - self.centered)
        for key, alike in groupby(candidates, lambda c: (c.temporal, c.shrinkage)):
            splits = [[tuple(m) for m in _members(self.groups(c))] for c in alike]
            distinct = sorted(set().union(*splits))
            groups, score = [np.array(members) for members in distinct], {}
            for members, (_, group, std) in zip(
                groups, self.fit(groups, *key), strict=True
            ):
                fit = group_likelihood(x[members] / std[:, None, None], group)
                score[tuple(members)] = fit - group.rank * np.log(std).sum()
            for split in splits:
                yield log_scale + sum(score[members] for members in split)


def _members(labels: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


def _shrink(
    total: np.ndarray, pooled: np.ndarray, size: int, weight: float
) -> np.ndarray:
    """Blend the mean of a group, given as its sum, with that of all components."""
    return (1 - weight) * total / size + weight * pooled


def _kronecker(noise: Noise, candidate: Candidate) -> NoiseModel:
    """Alternate between the best spatial and the best temporal factor."""
    trials, centered = noise.trials, noise.centered
    n_trials, n, n_times = trials.shape
    unmixing = orthogonal_basis(covariance := spatial_covariance(trials, centered))
    for _ in range(100):
        x = (unmixing @ trials).reshape(1, -1, n_times)
        if candidate.temporal == "full":
            matrix = full_matrix(x[0].T @ x[0], centered)
            matrix += candidate.shrinkage * (np.eye(n_times) - matrix)
            temporal = Temporal(np.empty(0), matrix)
        else:
            temporal = fit_autoregressions(
                lag_moments(x, centered), np.array([x.size])
            )[0][0]
        white = Filter(temporal.root(n_times), centered).whiten(trials)
        covariance = spatial_covariance(white, centered)
        change = unmixing @ covariance @ unmixing.T - np.eye(n)
        unmixing = orthogonal_basis(covariance)
        # Chance alone moves each entry by the inverse root of the count.
        if np.sqrt(np.mean(change**2) * n_trials * n_times) < 0.01:
            break
    if candidate.temporal == "full":
        stationary = fit_autoregressions(lag_moments(x, centered), np.array([x.size]))[
            0
        ][0]
        temporal = replace(stationary, matrix=temporal.matrix)
    return from_unmixing(unmixing, np.zeros(n, int), [temporal])


def find_components(noise: Noise, candidates: list[Candidate]) -> _Components:
    """Find the basis that some multi-pair candidates share."""
    if candidates[0].model == "independent":
        unmixing = independent_basis(noise.trials, noise.centered)
    else:
        unmixing = orthogonal_basis(spatial_covariance(noise.trials, noise.centered))
    components = _Components(unmixing, noise)
    components.find_clusters(candidates)
    return components


def fit_candidate(noise: Noise, candidate: Candidate) -> NoiseModel:
    """Fit one member of the family."""
    if candidate.model in MULTI_PAIR:
        return find_components(noise, [candidate]).model(candidate)
    if candidate.model == "kronecker":
        return _kronecker(noise, candidate)
    covariance = spatial_covariance(noise.trials, noise.centered)
    if candidate.model == "diagonal":
        variances = np.sum(noise.axes @ covariance * noise.axes, axis=1)
        covariance = noise.axes.T * variances @ noise.axes
    groups = np.zeros(len(covariance), int)
    return from_unmixing(orthogonal_basis(covariance), groups, [Temporal(np.empty(0))])
