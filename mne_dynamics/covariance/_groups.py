"""Models with several pairs: a spatial basis, and any grouping of its components."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import groupby

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, ward
from scipy.fft import dct
from sklearn.covariance import shrunk_covariance

from .._ar.burg import MAX_ORDER, Autoregressions, burg
from .._ar.lags import LagProducts
from .._ar.temporal import FLOOR, Temporal, TemporalFilter, full_matrix
from .._data.subspace import sorted_eigh
from .._noise.decorrelation import joint_diagonalizer, split_bands
from .._noise.model import NoiseModel, from_unmixing, group_likelihood

# With fewer samples than this for each dimension, a covariance is unreliable.
MIN_SAMPLES = 3

_FILTER_ORDER = 32  # what it takes to follow the edge of a filter


@dataclass(frozen=True)
class NoiseTrials:
    """Trials in orthonormal coordinates of the span of the scaled sensors."""

    x: np.ndarray  # (rank, n_trials, n_times)
    axes: np.ndarray  # (n_channels, rank)
    centered: bool

    def take(self, trials: np.ndarray) -> "NoiseTrials":
        """Keep some of the trials."""
        return NoiseTrials(self.x.take(trials, axis=1), self.axes, self.centered)

    def unmixed(self, unmixing: np.ndarray) -> np.ndarray:
        """Get components, shape (n_components, n_trials, n_times)."""
        flat = unmixing @ self.x.reshape(len(self.x), -1)
        return flat.reshape(-1, *self.x.shape[1:])

    @cached_property
    def bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The scatter matrix of each frequency band, and its number of values."""
        spectra = dct(self.x, norm="ortho")[..., int(self.centered) :]
        parts = (part.reshape(len(part), -1) for part in split_bands(spectra))
        scatters, counts = zip(*((p @ p.T, p.shape[1]) for p in parts), strict=True)
        return np.array(scatters), np.array(counts)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of one sample."""
        return spatial_covariance(self.x, self.centered)


def spatial_covariance(x: np.ndarray, centered: bool) -> np.ndarray:
    """Estimate the covariance of one sample, shrunk if there are too few."""
    n, n_trials, n_times = x.shape
    count, flat = n_trials * (n_times - centered), x.reshape(n, -1)
    matrix = flat @ flat.T / count
    return shrunk_covariance(matrix) if count < MIN_SAMPLES * n else matrix


def orthogonal_basis(covariance: np.ndarray) -> np.ndarray:
    """Unmix into principal components of unit variance, the strongest first."""
    values, vectors = sorted_eigh(covariance)
    return (vectors / np.sqrt(np.maximum(values, 1e-14 * values[0]))).T


def independent_basis(noise: NoiseTrials) -> np.ndarray:
    """Unmix into components that are uncorrelated in every frequency band.

    Gaussian noise has no other mark of independence.
    """
    covariance, (scatters, counts) = noise.covariance, noise.bands
    white, n = orthogonal_basis(covariance), len(covariance)
    weights, matrices = counts / counts.sum(), white @ scatters @ white.T
    # Each band is drawn toward a common shape, as if by n more observations.
    levels = np.einsum("bii->b", matrices) / counts / n
    scales = 1 / (levels + 1e-12 * levels.max())
    common = np.tensordot(scales, matrices, 1) / counts.sum()
    target = common + 1e-3 * np.eye(n)
    matrices += (n * levels + 1e-9 * counts)[:, None, None] * target
    # Start from what best tells the slow bands from the fast.
    start = np.linalg.eigh(common)[1].T
    # Far less than chance alone gains over all n² entries.
    tol = 1e-3 * n**2 / counts.sum()
    unmixing = joint_diagonalizer(matrices, weights, start, tol) @ white
    unmixing /= np.sqrt(np.sum(unmixing @ covariance * unmixing, axis=1))[:, None]
    return unmixing[np.argsort(-np.linalg.norm(np.linalg.inv(unmixing), axis=0))]


def cluster_tree(noise: NoiseTrials, unmixing: np.ndarray) -> np.ndarray:
    """Join components of similar spectra, by Ward's linkage on their log power."""
    scatters, sizes = noise.bands
    power = np.log(np.vecdot(unmixing @ scatters, unmixing).T / sizes + FLOOR)
    power -= np.average(power, axis=1, weights=sizes)[:, None]
    return ward(power * np.sqrt(sizes))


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


def max_order(n_times: int) -> int:
    """Allow half the window, or for a short one nearly all of it."""
    return min(max(n_times // 2, _FILTER_ORDER), MAX_ORDER, n_times - 2)


class ComponentSeries:
    """(n, n_trials, n_times) components, to fit and to score autoregressions."""

    def __init__(self, x: np.ndarray, centered: bool) -> None:
        self.x, self.centered = x, centered
        self._exact = LagProducts.of_series(x, max_order(x.shape[2]))

    @cached_property
    def products(self) -> LagProducts:
        """The products for a fit, with a lost mean as strong as the slowest cosine.

        A model would otherwise take slow noise to be rare.
        """
        n_times = self.x.shape[2]
        slowest = np.cos(np.pi * (np.arange(n_times) + 0.5) / n_times) / n_times
        power = 2 * np.mean((self.x @ slowest) ** 2, axis=1)
        return self._exact.with_level(self.centered * power)

    def pooled(self) -> Autoregressions:
        """Fit one autoregression to all."""
        n, n_trials, _ = self.x.shape
        return burg(self.products.combined(np.ones((1, n))), np.array([n * n_trials]))

    @cached_property
    def _forms(self) -> np.ndarray:
        return self._exact.quadratic_forms()

    @cached_property
    def _error_forms(self) -> np.ndarray:
        return self.products.error_forms()

    def distances(self, fits: Autoregressions, which: np.ndarray) -> np.ndarray:
        """Get the mean x' Σ⁻¹ x of each component under the (n, n_tries) given fits.

        An unknown level takes away (1' Σ⁻¹ x)² / 1' Σ⁻¹ 1.
        """
        taps = fits.taps[which]
        distances = np.vecdot(taps @ self._forms, taps)
        if self.centered:
            weights = fits.level_weights(self.x.shape[2])
            levels = weights[which] @ self.x.mT
            distances -= np.mean(levels**2, axis=2) / weights.sum(axis=1)[which]
        return distances

    def log_dets(self, fits: Autoregressions) -> np.ndarray:
        """Get the log determinant of each fit, within the span of the series."""
        n_times = self.x.shape[2]
        log_dets = fits.log_dets(n_times)
        if self.centered:
            log_dets += np.log(fits.level_weights(n_times).mean(axis=1))
        return log_dets

    def variances(self, fits: Autoregressions, which: np.ndarray) -> np.ndarray:
        """Get each component's variance under its (n, n_tries) given fits.

        A window's first samples cannot be predicted, so they show how a component's
        line noise and slow waves differ from its group's. Those drift, and are left
        out of the variance unless the window is too short to do without them.
        """
        n_times, taps = self.x.shape[2], fits.taps[which]
        if 2 * max_order(n_times) > n_times:
            return self.distances(fits, which) / (n_times - self.centered)
        return np.vecdot(taps @ self._error_forms, taps)


class Components:
    """The basis that some candidates share, from which any of them can be fitted."""

    def __init__(self, noise: NoiseTrials, model: str) -> None:
        if model == "independent":
            self.unmixing = independent_basis(noise)
        else:
            self.unmixing = orthogonal_basis(noise.covariance)
        self.x, self.centered = noise.unmixed(self.unmixing), noise.centered
        self.series = series = ComponentSeries(self.x, self.centered)
        # A common shape in time weighs the components better than their variance.
        common = np.zeros((len(self.x), 1), int)
        self.weights = 1 / series.variances(series.pooled(), common)[:, 0]
        self._tree = cache(partial(cluster_tree, noise, self.unmixing))

    def _labels(self, candidate: Candidate) -> np.ndarray:
        """Label each component with its group."""
        count, n = candidate.n_components, len(self.x)
        if candidate.grouping == "strongest" or count >= n:
            return np.minimum(np.arange(n), count)
        return fcluster(self._tree(), count, "maxclust") - 1

    def _autoregressions(
        self, groups: list[np.ndarray], shrinkage: float
    ) -> Autoregressions:
        """Fit each group's mean products, blended with those of all components."""
        sizes, members = np.array([len(g) for g in groups]), np.concatenate(groups)
        shares = (1 - shrinkage) * self.weights[members] / np.repeat(sizes, sizes)
        layout = shares, members, np.r_[0, sizes.cumsum()]
        products, n = self.series.products, len(self.x)
        own = products.combined(sparse.csr_array(layout))
        pooled = products.combined(shrinkage * self.weights[None] / n)
        own.lags += pooled.lags
        own.edges += pooled.edges
        # A weighted mean is as precise as 1 / Σ weight² series, which sets its order.
        squares = (1 - shrinkage) ** 2 / sizes + shrinkage * (2 - shrinkage) / n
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
        self, members: np.ndarray, shrinkage: float
    ) -> tuple[np.ndarray, TemporalFilter, np.ndarray]:
        """Give a group's full matrix, its filter, and the members' variances."""
        _, n_trials, n_times = self.x.shape
        scatter = self._scatter(members)
        scatter += shrinkage * (self._pooled_scatter - scatter)
        matrix = full_matrix(scatter, self.centered)
        root = Temporal(np.empty(0), matrix).root(n_times)
        group = TemporalFilter(root, self.centered)
        power = np.trace(scatter) / n_trials / n_times
        return matrix, group, power / self.weights[members]

    def model(self, candidate: Candidate) -> NoiseModel:
        """Fit all groups of a candidate."""
        labels = self._labels(candidate)
        groups, shrinkage = _members(labels), candidate.shrinkage
        fits = self._autoregressions(groups, shrinkage)
        models = fits.models()
        variances = self.series.variances(fits, labels[:, None])[:, 0]
        if candidate.temporal == "full":
            for members, model in zip(groups, models, strict=True):
                model.matrix, _, variances[members] = self._full(members, shrinkage)
        unmixing = self.unmixing / np.sqrt(variances)[:, None]
        return from_unmixing(unmixing, labels, models)

    def scores(self, candidates: list[Candidate], held: NoiseTrials) -> Iterator[float]:
        """Get each candidate's mean log-likelihood of other trials."""
        test = ComponentSeries(held.unmixed(self.unmixing), self.centered)
        n_values = self.x.shape[2] - self.centered
        log_scale = np.linalg.slogdet(self.unmixing)[1] * n_values
        for (temporal, weight), alike in groupby(
            candidates, lambda c: (c.temporal, c.shrinkage)
        ):
            # Groupings have many groups in common, and each is fitted just once.
            groups, which = _distinct([self._labels(each) for each in alike])
            if temporal == "full":
                shares = np.array([self._share(g, weight, test) for g in groups])[which]
            else:
                fits = self._autoregressions(groups, weight)
                variances = self.series.variances(fits, which)
                misfit = test.distances(fits, which) / variances
                misfit += test.log_dets(fits)[which]
                shares = -(misfit + n_values * np.log(2 * np.pi * variances)) / 2
            yield from log_scale + shares.sum(axis=0)

    def _share(
        self, members: np.ndarray, weight: float, test: ComponentSeries
    ) -> float:
        """Get a group's log-likelihood under a full matrix, for each member."""
        _, group, variances = self._full(members, weight)
        std = np.sqrt(variances)
        fit = group_likelihood(test.x[members] / std[:, None, None], group)
        return (fit - group.rank * np.log(std).sum()) / len(members)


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
