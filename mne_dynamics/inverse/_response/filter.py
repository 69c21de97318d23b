"""The linear filter that a learned prior makes, and the response that it finds.

For the coefficient a of an average y, in the band s, the score is p = Σ[a]⁻¹y, where
Σ[a] is the covariance of the noise and of the prior's parts r. The currents are

    x = Σ_r (the posterior mean of the part r)  +  k[a] diag(d) C' B[s] p

The parts leave the residual N[s] p. Where the data stand above the noise at the
sensors, the Wiener gain k passes that on as the diffuse currents of least norm,
with variances d. So a response that the parts miss is not lost. One filter serves all
conditions, which keeps contrasts fair.

For one recording, the parts are topographies with a time course each:

    Σ[a] = N[s] + F' diag(h[a]) F        b = diag(h[a]) F p        x = J'b

F holds the components' topographies, and J their currents, which are means over the
locations that their sources could have.

In a group, and in format version 2, the parts are independent sources:

    Σ[a] = N[s] + Σ_r h[r, a] C diag(g[r]) C'        x = Σ_r h[r, a] diag(g[r]) C' p
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._utils.linalg import invert, quadratic
from .._inputs.averages import Averages
from .._inputs.head import Head, Rows, sensor_covariances
from .foci import Foci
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


@dataclass(frozen=True, kw_only=True)
class ComponentFilter(Filter):
    """Each part has one pattern of currents."""

    topographies: np.ndarray  # (n_parts, m), F
    currents: np.ndarray  # (n_parts, n_states), J, in A·m
    foci: Foci

    @cached_property
    def _duals(self) -> np.ndarray:
        """F N⁻¹ for each atom."""
        return (self.topographies @ invert(self.noise))[self.frame.bands]

    def _posterior(self, ratios: np.ndarray | float = 1.0) -> np.ndarray:
        """Get the covariance of b for each atom, S = (F N⁻¹F' + ratio / h)⁻¹."""
        root = np.sqrt(self.gammas.T / np.asarray(ratios)[..., None])
        outer = root[..., None, :] * root[..., None]
        inner = self._duals @ self.topographies.T * outer + np.eye(len(self.gammas))
        return np.linalg.inv(inner) * outer

    def score(
        self, coefficients: np.ndarray, ratios: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Compute p for (n, n_atoms, m) coefficients with ``ratios`` times N."""
        b = np.matvec(self._posterior(ratios), np.matvec(self._duals, coefficients))
        left = coefficients - b @ self.topographies
        scores = self.frame.by_band(left, invert(self.noise))
        return scores / np.asarray(ratios)[..., None]

    def time_courses(self, scores: np.ndarray) -> np.ndarray:
        """Get b, shape (..., n_lags, n_parts)."""
        return self.frame.synthesize(scores @ self.topographies.T * self.gammas.T)

    def part_rows(self, scores: np.ndarray, rows: Rows) -> np.ndarray:
        """Sum the parts' currents for (n_atoms, m) scores, shape (n_rows, n_lags)."""
        return rows(self.currents.T) @ self.time_courses(scores).T

    def parts_at_sensors(self, scores: np.ndarray) -> np.ndarray:
        """Project them for (n, n_atoms, m) scores, to all whitened components."""
        return self.time_courses(scores) @ (self.currents @ self.head.gain.T)

    def part_sums(self, rows: Rows) -> np.ndarray:
        """Get each part's covariance of the summed rows with the data."""
        totals = rows.total(rows(self.currents.T))
        return totals.T[..., None] * self.topographies[:, None]

    def time_course_errors(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the variance of (n, n_parts) sums of b into missed and noise."""
        whole = self._posterior()
        noise = whole @ self._duals @ self.topographies.T @ whole
        size = len(self.topographies) ** 2
        pairs = (patterns[:, None] * patterns[..., None]).reshape(len(patterns), size)
        missed, noise = (x.reshape(len(x), size).T for x in (whole - noise, noise))
        return pairs @ missed, pairs @ noise

    def part_errors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Get the variances of what they miss and of their noise, (n_rows, n_atoms).

        What is missed includes the uncertainty of the locations.
        """
        patterns = rows(self.currents.T)
        missed, noise = self.time_course_errors(patterns)
        second = (self.variances[:, rows.owners] * rows.variances()).T
        return missed + (second - patterns**2).clip(0) @ self.gammas, noise


@dataclass(frozen=True, kw_only=True)
class SpreadFilter(Filter):
    """Each part has a variance at every source, and leaves their time courses free."""

    def covariances(self) -> Iterator[np.ndarray]:
        """Give the Σ of one atom after another."""
        parts = sensor_covariances(self.head.fields(self.m), self.variances)
        for h, band in zip(self.gammas.T, self.frame.bands, strict=True):
            yield np.tensordot(h, parts, 1) + self.noise[band]

    def score(
        self, coefficients: np.ndarray, ratios: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Compute p for (n, n_atoms, m) coefficients. Their ratios are all 1."""
        columns = coefficients.transpose(1, 2, 0)
        scores = list(map(np.linalg.solve, self.covariances(), columns))
        return np.transpose(scores, (2, 0, 1))

    def part_rows(self, scores: np.ndarray, rows: Rows) -> np.ndarray:
        """Sum the parts' currents for (n_atoms, m) scores, shape (n_rows, n_lags)."""
        seen = rows.covariances(self.m)
        found = np.zeros((len(seen), self.frame.atoms.shape[1]))
        for g, h in zip(self.variances[:, rows.owners], self.gammas, strict=True):
            cosines = self.frame.to_cosines(h[:, None] * scores)
            found[g > 0] += g[g > 0, None] * (seen[g > 0] @ cosines.T)
        return self.frame.from_cosines(found.T).T

    def parts_at_sensors(self, scores: np.ndarray) -> np.ndarray:
        """Project them for (n, n_atoms, m) scores, to all whitened components."""
        size = len(self.head.gain)
        parts = sensor_covariances(self.head.fields(size), self.variances)
        found = np.zeros((*scores.shape[:2], size))
        for part, h in zip(parts, self.gammas, strict=True):
            found += h[:, None] * scores @ part[: self.m]
        return self.frame.synthesize(found)

    def part_sums(self, rows: Rows) -> np.ndarray:
        """Get each part's covariance of the summed rows with the data."""
        seen = rows.covariances(self.m)
        sums = [rows.total(g[rows.owners, None] * seen) for g in self.variances]
        return np.reshape(sums, (len(sums), *rows.total(seen).shape))

    def part_errors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Get the variances of what they miss and of their noise, (n_rows, n_atoms).

        For a row's covariance c with the data, the noise is c'Σ⁻¹NΣ⁻¹c. What is missed
        is the prior variance less c'Σ⁻¹c, less that noise.
        """
        g = self.variances[:, rows.owners]
        missed = (g * rows.variances()).T @ self.gammas
        noise, used = np.zeros_like(missed), g.any(axis=0)
        seen, g = rows.covariances(self.m)[used], g[:, used]
        for a, precision in enumerate(map(invert, self.covariances())):
            covariance = (self.gammas[:, a] @ g)[:, None] * seen
            gain = covariance @ precision
            noise[used, a] = quadratic(gain, self.noise[self.frame.bands[a]])
            missed[used, a] -= np.vecdot(gain, covariance)
        return missed - noise, noise
