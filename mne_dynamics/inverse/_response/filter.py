"""The linear filter that a learned prior makes, and the response that it finds.

For the coefficient a of an average y, in the band s, the score is p = Σ[a]⁻¹y, where
Σ[a] is the covariance of the noise and of the prior's parts r. The currents are

    x = Σ_r (the posterior mean of the part r)  +  k[a] diag(d) C' B[s] p

The parts leave the residual N[s] p. Where the data stand above the noise at the
sensors, the Wiener gain k passes that on as the diffuse currents of least norm,
with variances d. So a response that the parts miss is not lost. One filter serves all
conditions, which keeps contrasts fair.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._utils.linalg import invert, quadratic
from .._inputs.averages import Averages
from .._inputs.head import Head, Rows
from .frame import Frame


@dataclass(frozen=True, kw_only=True)
class Filter(ABC):
    """A prior and a noise model, for an average of ``count`` trials.

    Variances are those of that average times the root of its count.
    """

    head: Head
    frame: Frame
    count: float
    noise: np.ndarray  # (n_bands, m, m), N
    levels: np.ndarray  # (n_atoms,), of the noise, by which the gammas are divided
    variances: np.ndarray  # (n_parts, n_sources), g, in (A·m)²
    gammas: np.ndarray  # (n_parts, n_atoms), h, the prior variances over time
    diffuse: np.ndarray  # (n_sources,), d
    passing: np.ndarray  # (n_bands, m, m), B
    wiener_gain: np.ndarray  # (n_atoms,), k

    @property
    def m(self) -> int:
        """The number of whitened components in use."""
        return self.noise.shape[1]

    @abstractmethod
    def score(
        self, coefficients: np.ndarray, ratios: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Compute p for (n, n_atoms, m) coefficients with ``ratios`` times N."""

    @abstractmethod
    def part_rows(self, scores: np.ndarray, rows: Rows) -> np.ndarray:
        """Sum the parts' currents for (n_atoms, m) scores, shape (n_rows, n_lags)."""

    @abstractmethod
    def parts_at_sensors(self, scores: np.ndarray) -> np.ndarray:
        """Project them for (n, n_atoms, m) scores, to all whitened components."""

    @abstractmethod
    def part_sums(self, rows: Rows) -> np.ndarray:
        """Get each part's (n, m) covariance of ``rows.total`` with the data."""

    @abstractmethod
    def part_errors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Get the variances of what they miss and of their noise, (n_rows, n_atoms)."""

    def source_variances(self) -> np.ndarray:
        """Get each source's prior variance, on average over the window."""
        power = self.gammas @ (self.frame.weights * self.levels) / self.frame.n_lags
        return power @ self.variances / self.count

    def estimate(self, averages: Averages) -> "Response":
        """Find the response of every condition."""
        coefficients = self.frame.analyze(averages.means[..., : self.m])
        return Response(
            filter=self,
            scores=self.score(coefficients, self.frame.by_atom(averages.ratios())),
            counts=averages.counts,
            n_slopes=averages.n_slopes,
        )

    def misfits(self, coefficients: np.ndarray) -> np.ndarray:
        """Compute y'N⁻¹y / level for standardised (..., n_atoms, m) coefficients."""
        scores = self.frame.by_band(coefficients, invert(self.noise))
        return np.vecdot(scores, coefficients) / self.levels

    def remainder(self, scores: np.ndarray) -> np.ndarray:
        """Get what diag(d) C' multiplies, shape (..., n_lags, m)."""
        passed = self.frame.by_band(scores, self.passing.mT)
        return self.frame.synthesize(self.wiener_gain[:, None] * passed)

    def diffuse_rows(self, rows: Rows) -> np.ndarray:
        """Get some rows of diag(d) C'."""
        return self.diffuse[rows.owners, None] * rows.covariances(self.m)

    def remainder_noise(self, diffuse_rows: np.ndarray) -> np.ndarray:
        """Get the variance of the noise that it passes, shape (n_rows, n_atoms)."""
        passed = self.passing @ invert(self.noise) @ self.passing.mT
        by_band = np.array([quadratic(diffuse_rows, matrix) for matrix in passed])
        return by_band[self.frame.bands].T * self.wiener_gain**2

    def summed_noise(self, rows: Rows) -> np.ndarray:
        """Get the variance that noise gives ``rows.total``, shape (n, n_atoms)."""
        passed = (rows.total(self.diffuse_rows(rows)) @ self.passing)[self.frame.bands]
        seen = np.tensordot(self.gammas.T, self.part_sums(rows), 1)
        seen = seen + self.wiener_gain[:, None, None] * passed
        gains = self.score(seen.swapaxes(0, 1))
        return np.vecdot(self.frame.by_band(gains, self.noise), gains)

    def over_lags(self, variances: np.ndarray) -> np.ndarray:
        """Take variances from the atoms, which count as independent, to the lags."""
        return variances.clip(0) @ (self.frame.shares() * self.levels[:, None])

    def errors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Get the variances of what is missed and of the noise, (n_rows, n_lags)."""
        missed, noise = self.part_errors(rows)
        noise = noise + self.remainder_noise(self.diffuse_rows(rows))
        return self.over_lags(missed), self.over_lags(noise)


@dataclass(frozen=True, kw_only=True)
class Response:
    """What a filter finds in some averages."""

    filter: Filter
    scores: np.ndarray  # (n_conditions, n_atoms, m)
    counts: np.ndarray  # (n_conditions,), of trials
    n_slopes: int = 0  # how many of the last conditions are regressors

    def at_sensors(self) -> np.ndarray:
        """Get the response, shape (n_conditions * n_lags, n_components)."""
        fit = self.filter
        diffuse = (fit.head.gain @ fit.diffuse_rows(Rows(fit.head))).T
        passed = fit.remainder(self.scores) @ diffuse
        return np.vstack(fit.parts_at_sensors(self.scores) + passed)

    def left(self) -> np.ndarray:
        """Get the coefficients N p that the parts leave, shaped as the scores."""
        return self.filter.frame.by_band(self.scores, self.filter.noise)

    def mean(self, weights: np.ndarray, rows: Rows) -> np.ndarray:
        """Get a weighted sum of the conditions, shape (n_rows, n_lags)."""
        fit, scores = self.filter, np.tensordot(weights, self.scores, 1)
        found = fit.diffuse_rows(rows) @ fit.remainder(scores).T
        found += fit.part_rows(scores, rows)
        return found

    def combine(
        self, weights: np.ndarray, missed: np.ndarray | float, noise: np.ndarray | float
    ) -> np.ndarray:
        """Scale the filter's errors for a weighted sum of the conditions."""
        # What is missed adds up in full if the conditions share their response.
        noises = weights**2 / np.maximum(self.counts, 1e-12)
        plain = weights[: len(weights) - self.n_slopes]
        size = max(plain @ plain, plain.sum() ** 2) / self.filter.count
        return (size + noises[len(plain) :].sum()) * missed + noises.sum() * noise

    def variance(
        self, weights: np.ndarray, rows: Rows, null: bool = False
    ) -> np.ndarray:
        """Get its posterior variance, or else that which noise alone gives it."""
        missed, noise = self.filter.errors(rows)
        return self.combine(weights, 0.0 if null else missed, noise)

    def layout(self, rows: Rows, std: bool) -> Callable[[sparse.csr_array], np.ndarray]:
        """Give what lays the rows, or their variances, out over a design."""
        each = np.eye(len(self.scores))
        if std:
            errors = self.filter.errors(rows)
            values = np.vstack([self.combine(weights, *errors).T for weights in each])
        else:
            values = np.vstack([self.mean(weights, rows).T for weights in each])
        return lambda design: (design.power(1 + std) @ values).T
