"""The evidence for dipoles with smooth time courses, which are integrated out.

A moment is a combination of smooth functions with standard normal weights. Gains
are scaled to unit norm in whitened space, so that no depth is favoured.
"""

from collections.abc import Iterator

import numpy as np

from .._shared.subspace import sorted_eigh
from ..covariance._temporal import Filter

_MAX_FUNCTIONS = 60


def smooth_basis(n_times: int, width: float) -> np.ndarray:
    """Get a root of a Gaussian kernel whose width is in samples."""
    if width < 2:
        lags = np.arange(n_times)
        values, vectors = sorted_eigh(
            np.exp(-0.5 * ((lags[:, None] - lags) / width) ** 2)
        )
    else:
        # The kernel is a sum over bumps, far fewer than the samples.
        centers = np.arange(-3 * width, n_times + 3 * width, width / 2)
        bumps = np.exp(-(((np.arange(n_times)[:, None] - centers) / width) ** 2))
        vectors, values, _ = np.linalg.svd(bumps, full_matrices=False)
        values = values**2
    keep = values > 1e-5 * values[0]
    return vectors[:, keep] * np.sqrt(values[keep] / values[0])


def list_widths(n_times: int) -> np.ndarray:
    """List kernel widths from the finest that is affordable to the whole window."""
    finest = max(1.5 * n_times / _MAX_FUNCTIONS, 0.4)
    return finest * 1.6 ** np.arange(
        max(int(np.log(n_times / finest) / np.log(1.6)), 1)
    )


class Evidence:
    """The data and the noise, projected on one basis of time courses."""

    def __init__(
        self,
        basis: np.ndarray,
        groups: np.ndarray,
        projections: np.ndarray,
        grams: np.ndarray,
    ) -> None:
        self.basis, self.projections, self.grams = basis, projections, grams
        self.members = np.eye(len(grams))[groups]
        # How well each component sees these time courses.
        self.weights = np.einsum("gii->g", grams)[groups] / np.sum(basis**2)

    def unit(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Make (..., 3, n_components) gains orthonormal, and give the moments' map.

        The direction that is silent, as the radial one is to MEG, becomes zero.
        """
        values, vectors = np.linalg.eigh(gains * self.weights @ gains.swapaxes(-1, -2))
        values = np.where(values > 2e-3 * values[..., -1:], values, np.inf)
        moments = vectors / np.sqrt(values)[..., None, :]
        return moments.swapaxes(-1, -2) @ gains, moments

    def solve(
        self, columns: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Get log Bayes factors and weights for (n, n_columns, n_components) gains."""
        columns = columns * std[:, None]
        n, n_columns, _ = columns.shape
        n_basis = self.basis.shape[1]
        pairs = (columns[:, :, None] * columns[:, None]).reshape(-1, len(self.weights))
        system = pairs @ self.members @ self.grams.reshape(len(self.grams), -1)
        system = system.reshape(n, n_columns, n_columns, n_basis, n_basis).swapaxes(
            2, 3
        )
        system = system.reshape(n, *[n_columns * n_basis] * 2) + np.eye(
            n_columns * n_basis
        )
        pulls = (columns @ self.projections).reshape(n, -1, 1)
        weights = np.linalg.solve(system, pulls)
        log_det = np.linalg.slogdet(system)[1]
        factors = (np.sum(weights * pulls, axis=(1, 2)) - log_det) / 2
        return factors, weights.reshape(n, n_columns, n_basis) * std[:, None]

    def excess(self, columns: np.ndarray, weights: np.ndarray) -> float:
        """Compare the residual's power in these time courses with the noise model's."""
        grams = self.grams[self.members.argmax(axis=1)]
        left = self.projections - np.einsum("lij,lj->li", grams, columns.T @ weights)
        return float(np.mean(np.sum(left**2, axis=1) / np.einsum("lii->l", grams)))

    def scan(
        self, gains: np.ndarray, others: np.ndarray, std: np.ndarray, fixed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Try a dipole at each of (n, 3, n_components) gains, beside other columns.

        ``std`` is that of the others and then its own. Returns the log Bayes
        factors, and moments of unit gain, shape (n, 3, 1 if fixed else 3).
        """
        size = max(4_000_000 // ((len(others) + 3) * self.basis.shape[1]) ** 2, 1)
        factors, found = [], []
        for start in range(0, len(gains), size):
            unit, moments = self.unit(gains[start : start + size])
            beside = np.broadcast_to(others, (len(unit), *others.shape))
            columns = np.concatenate([beside, unit], axis=1)
            factor, weights = self.solve(columns, np.r_[std, std[-1], std[-1]])
            if fixed:
                own = weights[:, -3:]
                gram = np.tensordot(self.members.sum(axis=0), self.grams, 1)
                direction = np.linalg.eigh(own @ gram @ own.swapaxes(1, 2))[1][..., -1:]
                moments, unit = moments @ direction, direction.swapaxes(1, 2) @ unit
                factor = self.solve(np.concatenate([beside, unit], axis=1), std)[0]
            factors.append(factor)
            found.append(moments)
        return np.concatenate(factors), np.concatenate(found)


def make_evidences(
    data: np.ndarray,
    groups: np.ndarray,
    filters: Iterator[Filter],
    bases: list[np.ndarray],
) -> list[Evidence]:
    """Project (n_components, n_samples) data on each (n_samples, n_basis) basis."""
    stacked, edges = np.hstack(bases).T, np.cumsum([b.shape[1] for b in bases])[:-1]
    projections, grams = np.empty((len(data), len(stacked))), []
    for group, in_time in enumerate(filters):
        white = in_time.whiten(stacked)
        projections[groups == group] = in_time.whiten(data[groups == group]) @ white.T
        grams.append([part @ part.T for part in np.split(white, edges)])
    parts = zip(bases, np.split(projections, edges, axis=1), *grams, strict=True)
    return [
        Evidence(basis, groups, seen, np.array(gram)) for basis, seen, *gram in parts
    ]
