"""The posterior of the response under its prior, with the background as noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._shared.limits import check_size
from ._design import Batch
from ._limits import posterior_bytes
from ._model import Head, Parameters, Select
from ._prior import ResponsePrior
from ._smoother import Smoother


def _covariance(fields: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Get the weights' posterior covariance from each component's information."""
    blocks = (fields.T * information[..., None, :]) @ fields
    return np.linalg.inv(blocks + np.eye(fields.shape[1]))


@dataclass
class Posterior:
    """The response, as spatial patterns that each follow one basis function.

    Variances take the patterns of different basis functions as independent.
    """

    prior: np.ndarray  # (n_sources,), the variances
    fields: np.ndarray  # (n_components, n_fields), orthogonal
    basis: np.ndarray  # (n_lags, n_basis)
    weights: np.ndarray  # (n_conditions, n_basis, n_fields)
    information: np.ndarray  # (n_conditions, n_basis, n_components)

    def only(self, condition: int) -> "Posterior":
        """Keep one condition."""
        kept = slice(condition, condition + 1)
        return replace(
            self, weights=self.weights[kept], information=self.information[kept]
        )

    def at_sensors(self) -> np.ndarray:
        """Get the response, shape (n_conditions * n_lags, n_components)."""
        return np.vstack(list(self.basis @ self.weights @ self.fields.T))

    def courses(self, design: sparse.csr_array) -> np.ndarray:
        """Get the time course of every pattern at the samples of a design."""
        n_lags = len(self.basis)
        starts = range(0, design.shape[1], n_lags)
        return np.hstack([design[:, k : k + n_lags] @ self.basis for k in starts])

    def _lift(self, head: Head, select: Select) -> np.ndarray:
        duals = self.fields / np.sum(self.fields**2, axis=0)
        return select(head.cover(self.prior, head.gain.T @ duals))

    def currents(self, head: Head, select: Select) -> np.ndarray:
        """Get the patterns, shape (n_rows, n_conditions * n_basis)."""
        duals = self.fields / np.sum(self.fields**2, axis=0)
        fields = duals @ np.vstack(list(self.weights)).T
        return select(head.cover(self.prior, head.gain.T @ fields))

    def _carried(self, lift: np.ndarray, null: bool) -> np.ndarray:
        columns = []
        for information in np.vstack(list(self.information)):
            inner = _covariance(self.fields, information)
            inner = inner - inner @ inner if null else inner
            columns.append(np.einsum("ij,ij->i", lift @ inner, lift))
        return np.maximum(columns, 0).T

    def variances(self, head: Head, select: Select) -> np.ndarray:
        """Get the patterns' variances, shape (n_rows, n_conditions * n_basis)."""
        lift = self._lift(head, select)
        own = np.sum(select(head.local_roots(self.prior)) ** 2, axis=1)
        unseen = np.maximum(own - np.sum(lift**2, axis=1), 0)
        return self._carried(lift, False) + unseen[:, None]

    def null_variance(self, head: Head, select: Select) -> np.ndarray:
        """Get the most that noise alone makes each row vary, at any lag."""
        parts = self._carried(self._lift(head, select), True)
        parts = parts.reshape(len(parts), len(self.weights), -1).mean(axis=1)
        return np.max(parts @ self.basis.T**2, axis=1)


class Response:
    """The response of every condition in a set of batches.

    At the sensors it is ``basis @ weights[c] @ fields.T`` for condition c, and
    the weights are standard normal a priori. Their posterior mean solves a linear
    system in which the smoother applies the precision of the data, by conjugate
    gradients. The preconditioner takes the noise as stationary and the components
    as independent.
    """

    def __init__(
        self,
        head: Head,
        prior: ResponsePrior,
        batches: list[Batch],
        parameters: Parameters,
    ) -> None:
        self.head, self.variances = head, prior.variances
        self.batches = [batch for batch in batches if batch.design.nnz]
        values, vectors = np.linalg.eigh(head.sensor_cov(prior.variances))
        keep = values > 1e-10 * values[-1]
        self.fields = vectors[:, keep] * np.sqrt(values[keep])
        self.n_conditions = batches[0].design.shape[1] // len(prior.basis)
        self.basis = prior.basis
        check_size(
            "The number of conditions",
            self.n_conditions,
            lambda n: posterior_bytes(n, len(prior.basis.T), self.fields.size),
            remedy="Join event codes with mne.merge_events, or lower tmax.",
        )
        self.weights = np.zeros((self.n_conditions, len(self.basis.T), keep.sum()))
        self.prepare(parameters)

    def prepare(self, parameters: Parameters) -> None:
        """Approximate the posterior covariance for a background model."""
        power = np.sum(self.head.root(parameters.q, self.head.gain.T) ** 2, axis=0)
        leverage = np.sum(self.fields**2, axis=1)
        n_lags, n_basis = self.basis.shape
        # Transforms of the regressors, and the precision of each component there.
        transforms = []
        for batch in self.batches:
            n_times, n_segments, _ = batch.data.shape
            shift = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * n_times))[:, None]
            spectra = (
                parameters.noise + power / abs(1 - parameters.alpha[0] * shift) ** 2
            )
            precision = 1 / (n_times * spectra)
            precision[[0, -1]] /= 2
            for c in range(self.n_conditions):
                series = batch.design[:, c * n_lags : (c + 1) * n_lags] @ self.basis
                series = series.reshape(n_times, n_segments, n_basis)
                series = series[:, series.any(axis=(0, 2))]
                transforms.append((c, np.fft.rfft(series, 2 * n_times, 0), precision))
        # Rotating the basis leaves the prior as it is, and decouples the problems.
        gram = np.zeros((n_basis, n_basis))
        for _, transform, precision in transforms:
            weighted = transform * np.sqrt(precision @ leverage)[:, None, None]
            flat = weighted.reshape(-1, n_basis)
            gram += (flat.conj().T @ flat).real
        rotation = np.linalg.eigh(gram)[1]
        self.basis, self.weights = self.basis @ rotation, rotation.T @ self.weights
        information = np.zeros((self.n_conditions, n_basis, len(power)))
        for c, transform, precision in transforms:
            information[c] += np.sum(abs(transform @ rotation) ** 2, 1).T @ precision
        self.information = information
        self.covariance = _covariance(self.fields, information)

    def at_sensors(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Get the response, shape (n_conditions * n_lags, n_components)."""
        fields = (self.weights if weights is None else weights) @ self.fields.T
        return (self.basis @ fields).reshape(-1, len(self.fields))

    def log_prior(self) -> float:
        """Get the log prior density of the weights, less its constant."""
        return -0.5 * float(np.sum(self.weights**2))

    def _project(self, gathered: np.ndarray) -> np.ndarray:
        gathered = gathered.reshape(self.n_conditions, len(self.basis), -1)
        return self.basis.T @ gathered @ self.fields

    def gradient(self, gathered: np.ndarray) -> np.ndarray:
        """Turn the gathered smoothing errors into the gradient of the posterior."""
        return self._project(gathered) - self.weights

    def solve(
        self,
        smoother: Smoother,
        gradient: np.ndarray,
        max_iter: int,
        tol: float,
    ) -> float:
        """Improve the weights, and return the relative size of what is left."""
        direction, previous = np.zeros_like(gradient), 1.0
        for iteration in range(max_iter + 1):
            step = (self.covariance @ gradient[..., None])[..., 0]
            left = float(np.sqrt(np.sum(step**2) / (np.sum(self.weights**2) + 1e-300)))
            if left <= tol or iteration == max_iter:
                break
            size = float(np.vdot(step, gradient))
            direction, previous = step + size / previous * direction, size
            lagged = self.at_sensors(direction)
            gathered = sum(
                batch.gather(smoother.smooth(batch.expand(lagged)).u)
                for batch in self.batches
            )
            curvature = direction + self._project(np.asarray(gathered))
            length = size / np.vdot(direction, curvature)
            self.weights = self.weights + length * direction
            gradient = gradient - length * curvature
        return left

    def refine(self, smoother: Smoother, max_iter: int, tol: float = 1e-3) -> float:
        """Solve for the weights under a background, starting from the present ones."""
        lagged = self.at_sensors()
        gathered = np.zeros_like(lagged)
        for batch in self.batches:
            gathered += batch.gather(smoother.smooth(batch.less(lagged).data).u)
        return self.solve(smoother, self.gradient(gathered), max_iter, tol)

    def posterior(self) -> Posterior:
        """Keep what describes the response without the data."""
        return Posterior(
            self.variances, self.fields, self.basis, self.weights, self.information
        )
