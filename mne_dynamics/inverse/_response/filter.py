"""The linear filter that a learned prior makes, and the response that it finds.

For the coefficient a of an average y, in the band s, the pull is p = Σ[a]⁻¹ y, and
source i has the current

    x_i = Σ_r h[r, a] g[r, i] C_i' p  +  keep[a] d_i C_i' B[s] p

The sum is the posterior mean of the focal parts. They leave the residual N[s] p. Where
the data stand above the noise at the sensors, the share ``keep`` of that is passed on
as the diffuse currents of least norm, with variances d. So a response that is not
focal is not lost. One filter serves all conditions, which keeps contrasts fair.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._data.spans import chunk_spans
from ..._utils.linalg import invert, quadratic
from .._data.averages import Averages
from .._data.head import Head, Rows, sensor_covariances
from .frame import Frame

_ATOMS_AT_ONCE = 64


@dataclass(frozen=True, kw_only=True)
class Filter:
    """A prior and a noise model, for an average of ``count`` trials.

    Variances are those of that average times the root of its count.
    """

    head: Head
    frame: Frame
    count: float
    noise: np.ndarray  # (n_bands, m, m), N
    levels: np.ndarray  # (n_atoms,), of the noise, by which profiles are divided
    variances: np.ndarray  # (n_parts, n_sources), g, in (A·m)²
    profiles: np.ndarray  # (n_parts, n_atoms), h
    diffuse: np.ndarray  # (n_sources,), d
    passing: np.ndarray  # (n_bands, m, m), B
    keep: np.ndarray  # (n_atoms,)

    @property
    def m(self) -> int:
        """The number of components."""
        return self.noise.shape[1]

    def source_variances(self) -> np.ndarray:
        """Get each source's focal prior variance, on average over the window."""
        power = self.profiles @ (self.frame.weights * self.levels) / self.frame.n_lags
        return power @ self.variances / self.count

    def precisions(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Give some atoms at a time, with their Σ⁻¹."""
        parts = sensor_covariances(self.head.fields(self.m), self.variances)
        for span in chunk_spans([(0, len(self.keep))], _ATOMS_AT_ONCE):
            atoms = slice(*span)
            matrices = np.tensordot(self.profiles[:, atoms].T, parts, 1)
            yield atoms, invert(matrices + self.noise[self.frame.bands[atoms]])

    def estimate(self, averages: Averages) -> "Response":
        """Find the response of every condition."""
        pulls = self.frame.analyze(averages.means[..., : self.m])
        for atoms, precisions in self.precisions():
            pulls[:, atoms] = (
                precisions @ pulls[:, atoms].transpose(1, 2, 0)
            ).transpose(2, 0, 1)
        return Response(filter=self, pulls=pulls, counts=averages.counts)

    def misfits(self, coefficients: np.ndarray) -> np.ndarray:
        """Compute y'N⁻¹y / level for standardised (..., n_atoms, m) coefficients."""
        pulls = self.frame.by_band(coefficients, invert(self.noise))
        return np.vecdot(pulls, coefficients) / self.levels

    def all_variances(self) -> np.ndarray:
        """Stack the source variances of the focal parts and of the diffuse one."""
        return np.vstack([self.variances, self.diffuse])

    def courses(self, pulls: np.ndarray) -> np.ndarray:
        """Get what each of those multiplies g C' by, shape (n_parts + 1, n_lags, m)."""
        passed = self.frame.by_band(pulls, self.passing.mT)
        parts = [*(self.profiles[..., None] * pulls), self.keep[:, None] * passed]
        return self.frame.synthesize(np.array(parts))

    def errors(
        self, seen: np.ndarray, own: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Get the variance of what the filter misses, and of the noise that it passes.

        ``seen`` and ``own`` are each part's covariance of some rows with the data,
        (n_parts + 1, n_rows, m), and with themselves. For c = Σ_r h[r, a] seen[r], the
        noise is c'P N P c, and what is missed is Σ_r h[r, a] own[r] - c'P c less that.
        Atoms count as independent, and the results are (n_rows, n_lags).
        """
        bands = self.frame.bands
        missed, noise = np.zeros((2, *own.shape[1:], len(self.keep)))
        focal = own[:-1].any(axis=0)
        support = seen[:-1, focal]
        for atoms, precisions in self.precisions() if focal.any() else ():
            for a, precision in enumerate(precisions, atoms.start):
                covariance = np.tensordot(self.profiles[:, a], support, 1)
                gain = covariance @ precision
                noise[focal, a] = quadratic(gain, self.noise[bands[a]])
                missed[focal, a] = -np.einsum("ij,ij->i", gain, covariance)
        missed = np.maximum(missed + own[:-1].T @ self.profiles - noise, 0)
        passed = self.passing @ invert(self.noise) @ self.passing.mT
        noise += (
            np.array([quadratic(seen[-1], m) for m in passed])[bands].T * self.keep**2
        )
        shares = self.frame.shares() * self.levels[:, None]
        return missed @ shares, np.maximum(noise, 0) @ shares


@dataclass(frozen=True, kw_only=True)
class Response:
    """What a filter finds in some averages."""

    filter: Filter
    pulls: np.ndarray  # (n_conditions, n_atoms, m)
    counts: np.ndarray  # (n_conditions,), of trials

    def at_sensors(self) -> np.ndarray:
        """Get the response, shape (n_conditions * n_lags, n_components)."""
        head, m = self.filter.head, self.filter.m
        fields, seen = head.fields(len(head.gain)), []
        for g in self.filter.all_variances():
            flat = fields[g > 0].reshape(-1, len(head.gain))
            seen.append(flat[:, :m].T * np.repeat(g[g > 0], fields.shape[1]) @ flat)
        return np.vstack([np.sum(self.filter.courses(p) @ seen, 0) for p in self.pulls])

    def left(self) -> np.ndarray:
        """Get the coefficients N p that the focal parts leave, shaped as the pulls."""
        return self.filter.frame.by_band(self.pulls, self.filter.noise)

    def courses(self, weights: np.ndarray) -> np.ndarray:
        """Get the parts' courses for a weighted sum of the conditions."""
        return self.filter.courses(np.tensordot(weights, self.pulls, 1))

    def mean(self, weights: np.ndarray, rows: Rows) -> np.ndarray:
        """Get a weighted sum of the conditions, shape (n_rows, n_lags)."""
        seen = rows.covariances(self.filter.m)
        found = np.zeros((len(seen), self.filter.frame.n_lags))
        variances = self.filter.all_variances()[:, rows.owners]
        for g, course in zip(variances, self.courses(weights), strict=True):
            found[g > 0] += g[g > 0, None] * (seen[g > 0] @ course.T)
        return found

    def _errors(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        variances = self.filter.all_variances()[:, rows.owners]
        seen = variances[..., None] * rows.covariances(self.filter.m)
        return self.filter.errors(seen, variances * rows.variances())

    def combine(
        self, weights: np.ndarray, missed: np.ndarray | float, noise: np.ndarray
    ) -> np.ndarray:
        """Scale the filter's errors for a weighted sum of the conditions."""
        # What is missed adds up in full if the conditions share their response.
        size = max(weights @ weights, weights.sum() ** 2) / self.filter.count
        return (
            size * missed + np.sum(weights**2 / np.maximum(self.counts, 1e-12)) * noise
        )

    def variance(
        self, weights: np.ndarray, rows: Rows, null: bool = False
    ) -> np.ndarray:
        """Get its posterior variance, or else that which noise alone gives it."""
        missed, noise = self._errors(rows)
        return self.combine(weights, 0.0 if null else missed, noise)

    def layout(self, rows: Rows, std: bool) -> Callable[[sparse.csr_array], np.ndarray]:
        """Give what lays the rows, or their variances, out over a design."""
        each = np.eye(len(self.pulls))
        if std:
            errors = self._errors(rows)
            values = np.vstack([self.combine(weights, *errors).T for weights in each])
        else:
            values = np.vstack([self.mean(weights, rows).T for weights in each])
        return lambda design: (design.power(1 + std) @ values).T
