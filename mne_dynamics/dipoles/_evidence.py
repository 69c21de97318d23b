"""The marginal likelihood, or evidence, of dipoles with smooth time courses.

A moment is a combination of smooth functions with standard normal weights. Gains
are scaled to unit norm in whitened space, so that no depth is favoured.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from .._ar.temporal import TemporalFilter
from .._data.subspace import sorted_eigh

_MAX_FUNCTIONS = 60  # in a basis of time courses; the cost grows as their cube
_WIDTH_RATIO = 1.6  # between the widths of the kernels that are tried
_SILENT = 2e-3  # the relative power of a direction that the sensors do not see
_CHUNK = 500_000  # values in one batch of systems, which then stays in the cache


def smooth_basis(n_times: int, width: float) -> np.ndarray:
    """Get a root of a Gaussian kernel whose width is in samples."""
    times = np.arange(n_times)
    if width < 2:
        kernel = np.exp(-0.5 * ((times[:, None] - times) / width) ** 2)
        values, vectors = sorted_eigh(kernel)
    else:
        # The kernel is a sum over Gaussians, far fewer than the samples.
        centers = np.arange(-3 * width, n_times + 3 * width, width / 2)
        gaussians = np.exp(-(((times[:, None] - centers) / width) ** 2))
        vectors, values, _ = np.linalg.svd(gaussians, full_matrices=False)
        values = values**2
    keep = values > 1e-5 * values[0]
    return vectors[:, keep] * np.sqrt(values[keep] / values[0])


def list_widths(n_times: int) -> np.ndarray:
    """List kernel widths from the finest that is affordable to the whole window."""
    finest = max(1.5 * n_times / _MAX_FUNCTIONS, 0.4)
    count = max(int(np.log(n_times / finest) / np.log(_WIDTH_RATIO)), 1)
    return finest * _WIDTH_RATIO ** np.arange(count)


class Evidence:
    """The data and the noise, projected on one basis of time courses."""

    def __init__(
        self,
        basis: np.ndarray,
        groups: np.ndarray,
        projections: np.ndarray,
        grams: np.ndarray,
    ) -> None:
        # The prior is the same in any rotation. This one makes the grams most diagonal.
        turn = np.linalg.eigh(np.tensordot(np.bincount(groups), grams, 1))[1]
        self.basis, self.projections = basis @ turn, projections @ turn
        self.grams = turn.T @ grams @ turn
        self._diagonals = np.einsum("gii->gi", self.grams)[groups]
        self.groups, self.members = groups, np.eye(len(grams))[groups]
        # How well each component sees these time courses, as a geometric mean. In
        # low-passed noise a plain one is ruled by fast waves that no signal has.
        sizes = np.sum(self.basis**2, axis=0)
        seen = np.maximum(self._diagonals / sizes, np.finfo(float).tiny)
        self.weights = np.exp(np.log(seen) @ sizes / sizes.sum())

    def unit(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Make (..., 3, n_components) gains orthonormal, and give the moments' map.

        The direction that is silent, as the radial one is to MEG, becomes zero.
        """
        values, vectors = np.linalg.eigh(gains * self.weights @ gains.swapaxes(-1, -2))
        values = np.where(values > _SILENT * values[..., -1:], values, np.inf)
        moments = vectors / np.sqrt(values)[..., None, :]
        return moments.swapaxes(-1, -2) @ gains, moments

    def _systems(self, columns: np.ndarray) -> np.ndarray:
        """Get the posterior precision of the weights, for gains that hold the prior."""
        n, n_columns, _ = columns.shape
        n_basis = self.basis.shape[1]
        pairs = (columns[:, :, None] * columns[:, None]).reshape(-1, len(self.weights))
        system = pairs @ self.members @ self.grams.reshape(len(self.grams), -1)
        system = system.reshape(n, n_columns, n_columns, n_basis, n_basis)
        size = n_columns * n_basis
        return system.swapaxes(2, 3).reshape(n, size, size) + np.eye(size)

    def solve(
        self, columns: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Get log Bayes factors and weights for (n, n_columns, n_components) gains."""
        columns = columns * std[:, None]
        n, n_columns, _ = columns.shape
        system = self._systems(columns)
        scores = (columns @ self.projections).reshape(n, -1, 1)
        weights = np.linalg.solve(system, scores)
        log_det = np.linalg.slogdet(system)[1]
        factors = (np.sum(weights * scores, axis=(1, 2)) - log_det) / 2
        return factors, weights.reshape(n, n_columns, -1) * std[:, None]

    def solve_roughly(
        self, columns: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve as if noise were independent between the functions of the basis."""
        columns = columns * std[:, None]
        n, n_columns, n_components = columns.shape
        pairs = (columns[:, :, None] * columns[:, None]).reshape(-1, n_components)
        system = (pairs @ self._diagonals).reshape(n, n_columns, n_columns, -1)
        system += np.eye(n_columns)[..., None]
        scores = columns.reshape(-1, n_components) @ self.projections
        scores = scores.reshape(n, n_columns, -1)
        # Gauss-Jordan elimination, on all the small systems at once. NumPy's solver
        # takes them in turn, and several times as long.
        weights, log_det = scores.copy(), np.zeros(n)
        for k in range(n_columns):
            pivot = system[:, k, k, None].copy()
            ratios = system[:, :, k] / pivot
            ratios[:, k] -= 1 / pivot[:, 0]
            weights -= ratios * weights[:, k, None]
            system[:, :, k:] -= ratios[:, :, None] * system[:, None, k, k:]
            log_det += np.log(pivot).sum(axis=(1, 2))
        factors = (np.sum(weights * scores, axis=(1, 2)) - log_det) / 2
        return factors, weights * std[:, None]

    def reestimate(
        self, columns: np.ndarray, std: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Get the log Bayes factor, and MacKay's update of each dipole's ``std``.

        The new variance is the energy of its weights over their effective number.
        """
        each = np.repeat(std, len(columns) // len(std))
        (factor,), weights = self.solve(columns[None], each)
        covariance = np.linalg.inv(self._systems((columns * each[:, None])[None])[0])
        count = np.sum(1 - np.diag(covariance).reshape(len(std), -1), axis=1)
        return factor, np.sqrt(np.sum(weights.reshape(len(std), -1) ** 2, 1) / count)

    def information(
        self, columns: np.ndarray, std: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        """Get Fisher's information on parameters, with time courses integrated out.

        A parameter changes the signal by one of the (n, n_components, n_basis)
        ``changes`` J. With the noise's precision P and the signal A w, the result
        is J' P J - J' P A (I + A' P A)⁻¹ A' P J.
        """
        columns = columns * std[:, None]
        weighted = (changes.swapaxes(0, 1) @ self.grams[self.groups]).swapaxes(0, 1)
        cross = (columns @ weighted).reshape(len(changes), -1)
        absorbed = cross @ np.linalg.solve(self._systems(columns[None])[0], cross.T)
        return np.tensordot(changes, weighted, ((1, 2), (1, 2))) - absorbed

    def excess(
        self,
        columns: np.ndarray,
        weights: np.ndarray,
        gains: np.ndarray,
        fitted: np.ndarray,
    ) -> tuple[float, float]:
        """Get the residual's power over the noise model's, and its degrees of freedom.

        What moves a dipole is noise with a topography like one of the (n, 3, n)
        ``gains`` and a time course like the dipole's, so only that is measured. The
        rows of ``fitted`` are the topographies in which the fit has absorbed the noise.
        """
        groups = self.groups
        left = self.projections - np.matvec(self.grams[groups], columns.T @ weights)
        std = np.sqrt(np.vecdot(weights @ self.grams, weights).sum(axis=1))[groups]
        free = null_space(fitted * std, _SILENT)
        if not (std.all() and free.size):
            return 1.0, 1.0
        probes = self.unit(gains)[0].reshape(-1, len(std)) * std @ free
        form = probes.T @ probes
        white = free.T @ (left @ weights.T / std[:, None])
        ratio = np.sum(white * (form @ white)) / np.trace(form)
        return float(ratio), float(np.trace(form) ** 2 / np.sum(form**2))

    def scan(
        self,
        gains: np.ndarray,
        others: np.ndarray,
        std: np.ndarray,
        fixed: bool,
        rough: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Try a dipole at each of (n, 3, n_components) gains, beside other columns.

        ``std`` is that of the others and then its own. Returns the log Bayes
        factors, and moments of unit gain, shape (n, 3, 1 if fixed else 3).
        """
        solve = self.solve_roughly if rough else self.solve
        each = max(self.basis.shape[1] ** (1 if rough else 2), len(self.weights))
        size = max(_CHUNK // ((len(others) + 3) ** 2 * each), 1)
        factors, found = [], []
        for start in range(0, len(gains), size):
            unit, moments = self.unit(gains[start : start + size])
            beside = np.broadcast_to(others, (len(unit), *others.shape))
            columns = np.concatenate([beside, unit], axis=1)
            factor, weights = solve(columns, np.r_[std, std[-1], std[-1]])
            if fixed:
                own = weights[:, -3:]
                power = own * self._diagonals.sum(axis=0) @ own.mT
                direction = np.linalg.eigh(power)[1][..., -1:]
                moments, unit = moments @ direction, direction.swapaxes(1, 2) @ unit
                factor = solve(np.concatenate([beside, unit], axis=1), std)[0]
            factors.append(factor)
            found.append(moments)
        return np.concatenate(factors), np.concatenate(found)


def make_evidences(
    data: np.ndarray,
    groups: np.ndarray,
    filters: Iterator[TemporalFilter],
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
