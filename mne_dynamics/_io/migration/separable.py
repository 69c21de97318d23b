"""The response under a separable prior, which files of format version 1 hold.

Its covariance is diag(variances) ⊗ basis basis', and the coupled background is its
noise. No fit makes one. It is here so that those files give the currents that they
gave, on new data too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from ..._utils.limits import check_size
from ..._utils.linalg import quadratic
from ..._utils.log import warn

# The inverse hands these over, since nothing here imports a method.
Batch: TypeAlias = Any
Head: TypeAlias = Any
Parameters: TypeAlias = Any
Rows: TypeAlias = Any
Smoother: TypeAlias = Any

_MAX_ITER, _TOL = 200, 1e-4  # of conjugate gradients


def _covariance(fields: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Get the weights' posterior covariance from each component's information."""
    blocks = (fields.T * information[..., None, :]) @ fields
    return np.linalg.inv(blocks + np.eye(fields.shape[1]))


@dataclass(frozen=True, kw_only=True)
class SeparableResponse:
    """The response, as spatial patterns that each follow one basis function.

    Variances take the patterns of different basis functions as independent.
    """

    head: Head
    prior: np.ndarray  # (n_sources,), the variances
    fields: np.ndarray  # (n_components, n_fields), orthogonal
    basis: np.ndarray  # (n_lags, n_basis)
    weights: np.ndarray  # (n_conditions, n_basis, n_fields)
    information: np.ndarray  # (n_conditions, n_basis, n_components)

    def at_sensors(self) -> np.ndarray:
        """Get the response, shape (n_conditions * n_lags, n_components)."""
        return np.vstack(list(self.basis @ self.weights @ self.fields.T))

    def _lift(self, rows: Rows) -> np.ndarray:
        duals = self.fields / np.sum(self.fields**2, axis=0)
        return rows(self.head.cover(self.prior, self.head.gain.T @ duals))

    def _variances(self, information: np.ndarray, rows: Rows, null: bool) -> np.ndarray:
        """Get the patterns' variances, shape (n_rows, n_conditions, n_basis)."""
        lift, columns = self._lift(rows), []
        for each in np.vstack(list(information)):
            inner = _covariance(self.fields, each)
            columns.append(quadratic(lift, inner - inner @ inner if null else inner))
        found = np.maximum(columns, 0).T.reshape(len(lift), *information.shape[:2])
        unseen = self.prior[rows.owners] * rows.variances() - np.sum(lift**2, axis=1)
        return found if null else found + np.maximum(unseen, 0)[:, None, None]

    def mean(self, weights: np.ndarray, rows: Rows) -> np.ndarray:
        """Get a weighted sum of the conditions, shape (n_rows, n_lags)."""
        return (
            self._lift(rows) @ (self.basis @ np.tensordot(weights, self.weights, 1)).T
        )

    def variance(
        self, weights: np.ndarray, rows: Rows, null: bool = False
    ) -> np.ndarray:
        """Get its posterior variance, or else that which noise alone gives it."""
        used = weights != 0
        parts = self._variances(self.information[used], rows, null)
        return weights[used] ** 2 @ parts @ self.basis.T**2

    def layout(self, rows: Rows, std: bool) -> Callable[[sparse.csr_array], np.ndarray]:
        """Give what lays the rows, or their variances, out over a design."""
        if std:
            patterns = self._variances(self.information, rows, False)
            patterns = patterns.reshape(len(rows.owners), -1)
        else:
            patterns = self._lift(rows) @ np.vstack(list(self.weights)).T
        each = sparse.kron(sparse.eye_array(len(self.weights)), self.basis, "csr")
        return lambda design: patterns @ (design @ each).toarray().T ** (1 + std)


@dataclass(frozen=True, kw_only=True)
class SeparablePrior:
    """The prior, and the reduced background that is the response's noise."""

    variances: np.ndarray  # (n_sources,)
    basis: np.ndarray  # (n_lags, n_basis)
    smoother: Smoother

    def source_variances(self) -> np.ndarray:
        """Get each source's prior variance."""
        return self.variances

    def estimate(
        self, head: Head, batches: list[Batch], parameters: Parameters
    ) -> SeparableResponse:
        """Find the response of every condition."""
        values, vectors = np.linalg.eigh(head.sensor_cov(self.variances))
        keep = values > 1e-10 * values[-1]
        fields = vectors[:, keep] * np.sqrt(values[keep])
        n_conditions = batches[0].design.shape[1] // len(self.basis)
        check_size(
            "The number of conditions",
            n_conditions,
            lambda n: 3 * 8.0 * n * len(self.basis.T) * fields.size,
            remedy="Join event codes with mne.merge_events, or lower tmax.",
        )
        batches = [batch for batch in batches if batch.design.nnz]
        # The preconditioner takes the noise as stationary, with independent components.
        power = np.sum(head.root(parameters.q, head.gain.T) ** 2, axis=0)
        leverage = np.sum(fields**2, axis=1)
        n_lags, n_basis = self.basis.shape
        # Transforms of the regressors, and the precision of each component there.
        transforms, gram = [], np.zeros((n_basis, n_basis))
        for batch in batches:
            n_times, n_segments, _ = batch.data.shape
            shift = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * n_times))[:, None]
            brain = power / abs(1 - parameters.alpha[0] * shift) ** 2
            precision = 1 / (n_times * (parameters.noise + brain))
            precision[[0, -1]] /= 2
            for c in range(n_conditions):
                series = batch.design[:, c * n_lags : (c + 1) * n_lags] @ self.basis
                series = series.reshape(n_times, n_segments, n_basis)
                series = series[:, series.any(axis=(0, 2))]
                transform = np.fft.rfft(series, 2 * n_times, 0)
                transforms.append((c, transform, precision))
                weighted = transform * np.sqrt(precision @ leverage)[:, None, None]
                gram += np.tensordot(weighted.conj(), weighted, ((0, 1), (0, 1))).real
        # Rotating the basis leaves the prior as it is, and decouples the problems.
        rotation = np.linalg.eigh(gram)[1]
        basis = self.basis @ rotation
        information = np.zeros((n_conditions, n_basis, len(power)))
        for c, transform, precision in transforms:
            information[c] += np.sum(abs(transform @ rotation) ** 2, 1).T @ precision
        covariance = _covariance(fields, information)
        return SeparableResponse(
            head=head,
            prior=self.variances,
            fields=fields,
            basis=basis,
            weights=_solve(self.smoother, batches, basis, fields, covariance),
            information=information,
        )


def _solve(
    smoother: Smoother,
    batches: list[Batch],
    basis: np.ndarray,
    fields: np.ndarray,
    preconditioner: np.ndarray,
) -> np.ndarray:
    """Find the weights of ``basis @ weights[c] @ fields.T``, standard normal a priori.

    Their posterior mean solves a linear system in which the smoother applies the
    precision of the data, by conjugate gradients. SciPy's ``cg`` stops by another rule,
    so it would not give the currents that the files gave.
    """

    def score(series: list[np.ndarray]) -> np.ndarray:
        gathered = sum(
            batch.design.T @ smoother.smooth(x).u.reshape(-1, x.shape[2])
            for batch, x in zip(batches, series, strict=True)
        )
        return basis.T @ np.reshape(gathered, (-1, len(basis), len(fields))) @ fields

    gradient = score([batch.data for batch in batches])
    weights, direction, previous = 0 * gradient, 0 * gradient, 1.0
    for iteration in range(_MAX_ITER + 1):
        step = np.matvec(preconditioner, gradient)
        left = float(np.sqrt(np.sum(step**2) / (np.sum(weights**2) + 1e-300)))
        if left <= _TOL or iteration == _MAX_ITER:
            break
        size = float(np.vdot(step, gradient))
        direction, previous = step + size / previous * direction, size
        lagged = np.vstack(list(basis @ (direction @ fields.T)))
        curvature = direction + score([batch.expand(lagged) for batch in batches])
        length = size / np.vdot(direction, curvature)
        weights = weights + length * direction
        gradient = gradient - length * curvature
    if left > 100 * _TOL:
        warn(
            f"The response was solved only to a relative {left:.2g}, not to {_TOL:g}. "
            "Strictly periodic stimuli that overlap cannot be told apart: lower tmax.",
            ConvergenceWarning,
        )
    return weights
