"""Models with several pairs: one spatial basis, and any grouping of its components."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from .._ar.burg import Autoregressions, burg
from .._ar.temporal import Temporal, TemporalFilter, full_matrix
from .._noise.model import NoiseModel, from_unmixing, group_likelihood
from ._autoregression import ComponentSeries, max_order, products_for_fit
from ._basis import cluster, independent_basis, orthogonal_basis
from ._trials import Candidate, NoiseTrials

# With fewer series than this for each sample, a full matrix flatters its members.
_AMPLE_SERIES = 10


class Components:
    """The basis that some candidates share, from which any of them can be fitted."""

    def __init__(self, noise: NoiseTrials, candidates: list[Candidate]) -> None:
        independent = candidates[0].model == "independent"
        self.unmixing = (
            independent_basis(noise)
            if independent
            else orthogonal_basis(noise.covariance)
        )
        self.x, self.centered = noise.unmixed(self.unmixing), noise.centered
        n, n_trials, n_times = self.x.shape
        self.n_values = n_times - self.centered
        self.series = ComponentSeries(self.x, self.centered)
        self.products = products_for_fit(self.x, self.series.products, self.centered)
        # A common shape in time weighs the components better than their variance.
        common = burg(self.products.combined(np.ones((1, n))), np.array([n * n_trials]))
        self.weights = 1 / self._variances(common, np.zeros((n, 1), int))[:, 0]
        counts = {c.n_components for c in candidates if c.grouping == "clusters"}
        self.clusters = cluster(noise, self.unmixing, self.x, counts)

    def _labels(self, candidate: Candidate) -> np.ndarray:
        """Label each component with its group."""
        count, n = candidate.n_components, len(self.x)
        if candidate.grouping == "strongest" or count >= n:
            return np.minimum(np.arange(n), count)
        return self.clusters[count]

    def _variances(self, fits: Autoregressions, which: np.ndarray) -> np.ndarray:
        """Get each component's variance under its (n, n_tries) given fits.

        A window's first samples cannot be predicted, so they show how a component's
        hum and slow waves differ from its group's. Those drift, and are left out of
        the variance unless the window is too short to do without them.
        """
        n_times = self.x.shape[2]
        if 2 * max_order(n_times) > n_times:
            return self.series.distances(fits, which) / self.n_values
        taps = fits.taps[which]
        return np.vecdot(taps @ self._error_forms, taps)

    @cached_property
    def _error_forms(self) -> np.ndarray:
        return self.products.error_forms()

    def _autoregressions(
        self, groups: list[np.ndarray], shrinkage: float
    ) -> Autoregressions:
        """Fit each group's mean products, blended with those of all components."""
        sizes, members = np.array([len(g) for g in groups]), np.concatenate(groups)
        shares = (1 - shrinkage) * self.weights[members] / np.repeat(sizes, sizes)
        layout = shares, members, np.r_[0, sizes.cumsum()]
        own = self.products.combined(sparse.csr_array(layout))
        pooled = self.products.combined(shrinkage * self.weights[None] / len(self.x))
        own.lags += pooled.lags
        own.edges += pooled.edges
        # A weighted mean is as precise as 1 / Σ weight² series, which sets its order.
        squares = (1 - shrinkage) ** 2 / sizes + shrinkage * (2 - shrinkage) / len(
            self.x
        )
        return burg(own, self.x.shape[1] / squares)

    def _scatter(self, members: np.ndarray) -> np.ndarray:
        """Get the mean over some components of their scatter matrix in time."""
        flat = self.x[members] * np.sqrt(self.weights[members])[:, None, None]
        flat = flat.reshape(-1, flat.shape[2])
        return flat.T @ flat / len(members)

    @cached_property
    def _pooled_scatter(self) -> np.ndarray:
        return self._scatter(np.arange(len(self.x)))

    def _full(
        self, members: np.ndarray, scatter: np.ndarray, shrinkage: float
    ) -> tuple[np.ndarray, TemporalFilter, np.ndarray]:
        """Give a group's full matrix, its filter, and the members' variances."""
        _, n_trials, n_times = self.x.shape
        scatter = scatter + shrinkage * (self._pooled_scatter - scatter)
        matrix = full_matrix(scatter, self.centered)
        group = TemporalFilter(
            Temporal(np.empty(0), matrix).root(n_times), self.centered
        )
        if len(members) * n_trials > _AMPLE_SERIES * n_times:
            white = group.whiten(self.x[members]).reshape(len(members), -1)
            return matrix, group, np.vecdot(white, white) / n_trials / group.rank
        power = np.trace(scatter) / n_trials / n_times
        return matrix, group, power / self.weights[members]

    def model(self, candidate: Candidate) -> NoiseModel:
        """Fit all groups of a candidate."""
        labels = self._labels(candidate)
        groups, shrinkage = _members(labels), candidate.shrinkage
        fits = self._autoregressions(groups, shrinkage)
        models, variances = fits.models(), self._variances(fits, labels[:, None])[:, 0]
        if candidate.temporal == "full":
            for members, model in zip(groups, models, strict=True):
                fit = self._full(members, self._scatter(members), shrinkage)
                model.matrix, _, variances[members] = fit
        unmixing = self.unmixing / np.sqrt(variances)[:, None]
        return from_unmixing(unmixing, labels, models)

    def scores(self, candidates: list[Candidate], held: NoiseTrials) -> Iterator[float]:
        """Get each candidate's mean log-likelihood of other trials."""
        test = ComponentSeries(held.unmixed(self.unmixing), self.centered)
        log_scale = np.linalg.slogdet(self.unmixing)[1] * self.n_values
        for (temporal, shrinkage), alike in groupby(
            candidates, lambda c: (c.temporal, c.shrinkage)
        ):
            # Groupings have many groups in common, and each is fitted just once.
            groups, which = _distinct([self._labels(each) for each in alike])
            score = self._score_full if temporal == "full" else self._score_stationary
            yield from log_scale + score(groups, which, shrinkage, test)

    def _score_stationary(
        self,
        groups: list[np.ndarray],
        which: np.ndarray,
        weight: float,
        test: ComponentSeries,
    ) -> np.ndarray:
        fits = self._autoregressions(groups, weight)
        variances = self._variances(fits, which)
        misfit = test.distances(fits, which) / variances + test.log_dets(fits)[which]
        return -np.sum(misfit + self.n_values * np.log(2 * np.pi * variances), 0) / 2

    def _score_full(
        self,
        groups: list[np.ndarray],
        which: np.ndarray,
        weight: float,
        test: ComponentSeries,
    ) -> np.ndarray:
        shares = np.empty(len(groups))
        for index, members in enumerate(groups):
            _, group, variances = self._full(members, self._scatter(members), weight)
            std = np.sqrt(variances)
            fit = group_likelihood(test.x[members] / std[:, None, None], group)
            shares[index] = (fit - group.rank * np.log(std).sum()) / len(members)
        return shares[which].sum(axis=0)


def _members(labels: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


def _distinct(labelings: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """List all groups, and each component's in each grouping, (n, n_groupings)."""
    index: dict[tuple, int] = {}
    which = np.empty((len(labelings[0]), len(labelings)), int)
    for column, labels in enumerate(labelings):
        for members in _members(labels):
            which[members, column] = index.setdefault(tuple(members), len(index))
    return [np.array(members) for members in index], which
