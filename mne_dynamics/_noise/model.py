"""All models as one: spatial components, in groups that share a covariance in time.

When channels are lost, some dimensions are lost with them. Combinations within a group
that avoid the lost dimensions keep the group's covariance in time, exactly. The others
mix groups. They are made as nearly uncorrelated in every band as they can be, and each
gets the covariance in time of its mixture. Only what correlation is left between them
is neglected.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from .._ar.burg import MAX_ORDER, burg
from .._ar.lags import LagProducts
from .._ar.temporal import Temporal, TemporalFilter, full_matrix
from .decorrelation import joint_diagonalizer, split_bands

_FREQS = (np.arange(512) + 0.5) / 1024  # in cycles a sample
_TOL = 1e-4  # of the log-likelihood of one value
_COUNT = 100_000  # a mixture gets the order that this many samples of it would support


@dataclass
class NoiseModel:
    """The covariance Σ_l (a_l a_l') ⊗ T_g(l), for data of shape (..., n, n_times)."""

    unmixing: np.ndarray  # (n_components, n)
    mixing: np.ndarray  # (n, n_components), with the columns a_l
    groups: np.ndarray  # (n_components,), g(l)
    temporal: list[Temporal]
    log_volume: float  # the log determinant of mixing, within its span

    def filter(self, group: int, n_times: int, centered: bool) -> TemporalFilter:
        """Get the filter of a group."""
        return TemporalFilter(self.temporal[group].root(n_times), centered)

    def filters(
        self, n_times: int, centered: bool
    ) -> Iterator[tuple[np.ndarray, TemporalFilter]]:
        """Give the components and the filter of each group."""
        for group in range(len(self.temporal)):
            members = np.flatnonzero(self.groups == group)
            yield members, self.filter(group, n_times, centered)

    def filters_at(
        self, samples: np.ndarray, centered: bool, fitted_centered: bool
    ) -> Iterator[TemporalFilter]:
        """Give the filter of each group for increasing samples, which may have gaps."""
        lags = abs(samples[:, None] - samples)
        for temporal in self.temporal:
            if lags.max() >= len(samples):
                matrix = temporal.autocovariance(lags.max() + 1)[lags]
                temporal = replace(temporal, matrix=full_matrix(matrix, False))
            elif fitted_centered and not centered:
                temporal = replace(temporal, matrix=None)
            yield TemporalFilter(temporal.root(len(samples)), centered)

    def _in_time(self, method: Callable, x: np.ndarray, centered: bool) -> np.ndarray:
        for members, group in self.filters(x.shape[-1], centered):
            x[..., members, :] = method(group, x[..., members, :])
        return x

    def whiten(self, data: np.ndarray, centered: bool) -> np.ndarray:
        """Get the components, white in space and time."""
        return self._in_time(TemporalFilter.whiten, self.unmixing @ data, centered)

    def solve(self, data: np.ndarray, centered: bool) -> np.ndarray:
        """Apply the precision."""
        x = self._in_time(TemporalFilter.solve, self.unmixing @ data, centered)
        return self.unmixing.T @ x

    def color(self, white: np.ndarray, centered: bool) -> np.ndarray:
        """Turn white components into noise."""
        return self.mixing @ self._in_time(TemporalFilter.color, white.copy(), centered)

    def log_det(self, n_times: int, centered: bool) -> float:
        """Get the log determinant, within the span of the data."""
        in_time = sum(len(m) * f.log_det for m, f in self.filters(n_times, centered))
        return float(in_time + 2 * (n_times - centered) * self.log_volume)

    def log_likelihood(self, data: np.ndarray, centered: bool) -> float:
        """Get the mean log-likelihood of (n_trials, n, n_times) trials."""
        x, n_times = (self.unmixing @ data).swapaxes(0, 1), data.shape[-1]
        filters = self.filters(n_times, centered)
        in_time = sum(group_likelihood(x[members], group) for members, group in filters)
        return float(in_time - (n_times - centered) * self.log_volume)


def group_likelihood(x: np.ndarray, group: TemporalFilter) -> float:
    """Get the mean log-likelihood of a trial of (n_members, n_trials, n_times)."""
    white = group.whiten(x)
    constant = len(x) * (group.log_det + group.rank * np.log(2 * np.pi))
    return -0.5 * float(constant + np.vdot(white, white) / x.shape[1])


def from_unmixing(
    unmixing: np.ndarray, groups: np.ndarray, temporal: list[Temporal]
) -> NoiseModel:
    """Complete a model whose unmixing matrix is square."""
    log_volume = -float(np.linalg.slogdet(unmixing)[1])
    return NoiseModel(unmixing, np.linalg.inv(unmixing), groups, temporal, log_volume)


def seen_through(
    seen: np.ndarray, groups: np.ndarray, temporal: list[Temporal]
) -> tuple[np.ndarray, np.ndarray, list[Temporal]]:
    """Model ``seen @ components``, where ``seen`` has orthonormal rows.

    Returns the square unmixing matrix, each new component's group, and the groups.
    """
    lost, rows, models = null_space(seen), [], []
    for group, model in enumerate(temporal):
        members = groups == group
        vectors, overlaps, _ = np.linalg.svd(lost[members])
        if (intact := vectors[:, np.sum(overlaps > 1e-8) :]).size:
            rows.append((seen[:, members] @ intact).T)
            models.append(model)
    mixed = null_space(np.vstack([np.empty((0, len(seen))), *rows])).T
    if len(mixed):
        mixed = _decorrelate(mixed @ seen, groups, temporal) @ mixed
        shares = (mixed @ seen) ** 2 @ np.eye(len(temporal))[groups]
        rows += list(mixed[:, None])
        models += _mixtures(shares, temporal)
    labels = np.repeat(np.arange(len(rows)), [len(part) for part in rows])
    return np.vstack(rows), labels, models


def _decorrelate(
    rows: np.ndarray, groups: np.ndarray, temporal: list[Temporal]
) -> np.ndarray:
    """Unmix orthonormal combinations of the components, keeping unit variance."""
    spectra = np.array([model.spectrum(_FREQS) for model in temporal])[groups]
    # Weak frequencies count as much in a likelihood as strong ones.
    bands = split_bands(spectra / np.median(spectra, axis=0))
    weights = np.array([band.shape[1] for band in bands]) / len(_FREQS)
    power = np.array([band.mean(axis=1) for band in bands])
    start = np.linalg.eigh(rows * (weights @ np.log(power)) @ rows.T)[1].T
    matrices = rows * power[:, None] @ rows.T
    unmixing = joint_diagonalizer(matrices, weights, start, _TOL * len(rows))
    return unmixing / np.linalg.norm(unmixing, axis=1, keepdims=True)


def _mixtures(shares: np.ndarray, temporal: list[Temporal]) -> list[Temporal]:
    """Average the groups' covariances in time, once for each row of weights."""
    lags = shares @ [model.autocovariance(MAX_ORDER + 1) for model in temporal]
    models = burg(LagProducts.expected(lags, _COUNT), np.ones(len(lags)), 0).models()
    if temporal[0].matrix is not None:
        matrices = np.tensordot(shares, np.array([t.matrix for t in temporal]), 1)
        for model, matrix in zip(models, matrices, strict=True):
            model.matrix = matrix
    return models
